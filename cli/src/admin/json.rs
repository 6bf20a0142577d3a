//! The output of `--json`: one JSON object on each line.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    io::{self, Write},
    time::SystemTime,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Serialize;
use serde_json::{Serializer, ser::Formatter};
use wirecall::{
    DeadLetter, Message, Reason,
    admin::{BlockedKey, MessageState, WaitingMessage},
};

use crate::{soap, terminal::is_unsafe};

/// A message or a dead letter. Bytes that are not UTF-8 go to a `_base64` field.
#[derive(Serialize)]
pub(super) struct JsonLine<'a> {
    id: Option<&'a str>,
    op: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<String>,
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    #[serde(flatten)]
    fault: Option<Fault<'a>>,
    #[serde(flatten)]
    progress: Option<Progress<'a>>,
    content_type: Option<&'a str>,
    headers: BTreeMap<&'a str, &'a str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers_base64: BTreeMap<&'a str, String>,
    #[serde(flatten)]
    body: Body<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_xml: Option<String>,
}

#[derive(Serialize)]
struct Fault<'a> {
    reason: Reason,
    error: &'a str,
    attempts: u32,
    at: Option<String>,
    source: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    blocks_key: bool,
}

#[derive(Serialize)]
struct Progress<'a> {
    state: MessageState,
    attempts: Option<u32>,
    due: Option<String>,
    error: Option<&'a str>,
}

/// A blocked key.
#[derive(Serialize)]
pub(super) struct KeyLine<'a> {
    key: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
    id: Option<&'a str>,
    waiting: Option<u64>,
    attempts: u32,
    due: Option<String>,
    error: Option<&'a str>,
    dead_lettered: bool,
}

#[derive(Serialize)]
enum Body<'a> {
    #[serde(rename = "body")]
    Text(&'a str),
    #[serde(rename = "body_base64")]
    Binary(String),
}

impl<'a> From<&'a Message> for JsonLine<'a> {
    fn from(message: &'a Message) -> Self {
        let (mut headers, mut headers_base64) = (BTreeMap::new(), BTreeMap::new());
        for (name, value) in message.headers() {
            match text_or_base64(value) {
                Ok(text) => _ = headers.insert(name, text),
                Err(base64) => _ = headers_base64.insert(name, base64),
            }
        }
        Self {
            id: message.id(),
            op: soap::op(message),
            action: soap::action(message),
            key: message.key(),
            key_base64: message.key_bytes().and_then(|key| text_or_base64(key).err()),
            fault: None,
            progress: None,
            content_type: message.content_type(),
            headers,
            headers_base64,
            body: text_or_base64(message.body()).map_or_else(Body::Binary, Body::Text),
            body_xml: soap::xml(message),
        }
    }
}

impl<'a> From<&'a DeadLetter> for JsonLine<'a> {
    fn from(letter: &'a DeadLetter) -> Self {
        let fault = Fault {
            reason: letter.reason(),
            error: letter.error(),
            attempts: letter.attempts(),
            at: letter.at().map(rfc3339),
            source: Some(letter.source()).filter(|source| !source.is_empty()),
            blocks_key: letter.blocks_key(),
        };
        Self { fault: Some(fault), ..letter.message().into() }
    }
}

impl<'a> From<&'a WaitingMessage> for JsonLine<'a> {
    fn from(waiting: &'a WaitingMessage) -> Self {
        let progress = Progress {
            state: waiting.state,
            attempts: waiting.attempts,
            due: waiting.due.map(rfc3339),
            error: waiting.error.as_deref(),
        };
        Self { progress: Some(progress), ..(&waiting.message).into() }
    }
}

impl<'a> From<&'a BlockedKey> for KeyLine<'a> {
    fn from(blocked: &'a BlockedKey) -> Self {
        Self {
            key: str::from_utf8(&blocked.key).ok(),
            key_base64: text_or_base64(&blocked.key).err(),
            id: blocked.id.as_deref(),
            waiting: blocked.waiting,
            attempts: blocked.attempts,
            due: blocked.due.map(rfc3339),
            error: blocked.error.as_deref(),
            dead_lettered: blocked.dead_lettered,
        }
    }
}

fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

fn text_or_base64(bytes: &[u8]) -> Result<&str, String> {
    str::from_utf8(bytes).map_err(|_| BASE64_STANDARD.encode(bytes))
}

/// Appends `value` to `lines`, as one line of JSON.
pub(super) fn push(lines: &mut Vec<u8>, value: &impl Serialize) {
    let written =
        value.serialize(&mut Serializer::with_formatter(&mut *lines, TerminalSafeFormatter));
    written.expect("text and numbers always serialize");
    lines.push(b'\n');
}

/// Also escapes the characters that JSON allows in a string but that a terminal would interpret.
struct TerminalSafeFormatter;

impl Formatter for TerminalSafeFormatter {
    fn write_string_fragment<W>(&mut self, out: &mut W, text: &str) -> io::Result<()>
    where
        W: Write + ?Sized,
    {
        let mut written = 0;
        for (at, c) in text.char_indices().filter(|&(_, c)| is_unsafe(c)) {
            // Every unsafe character is a single UTF-16 unit, so one escape is enough.
            write!(out, "{}\\u{:04x}", &text[written..at], u32::from(c))?;
            written = at + c.len_utf8();
        }
        out.write_all(&text.as_bytes()[written..])
    }
}
