//! A layer that logs each message.

use std::{
    borrow::Cow,
    task::{self, Poll},
};

use encoding_rs::{DecoderResult, UTF_8};
use tower::{Layer, Service};

use super::Context;
use crate::message::Message;

/// The most bytes that are logged of each field but the body.
const MAX_FIELD: usize = 256;

/// A layer that logs each message before its attempt, at `INFO` with the target
/// `wirecall::message`.
///
/// It logs the id, operation, key, content type, size, attempt and the names of the headers. A
/// header's value is never logged, and the body only if you ask.
///
/// ```
/// # use wirecall_core::{Endpoint, MessageLog};
/// let endpoint = Endpoint::new("net.amqp://localhost/orders").layer(MessageLog::new().bodies(1024));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MessageLog {
    max_body: Option<usize>,
}

impl MessageLog {
    /// A layer that logs no body.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also logs the first `max_bytes` of each body: text as `body`, and anything else as
    /// `body_escaped`, in which a byte that is not printable ASCII is written like `\xff`.
    pub fn bodies(self, max_bytes: usize) -> Self {
        Self { max_body: Some(max_bytes) }
    }

    fn log(&self, cx: &Context) {
        let message = cx.message();
        let size = message.body().len();
        let head = self.max_body.map(|max| &message.body()[..max.min(size)]);
        let text = head.and_then(|head| as_text(head, head.len() == size));
        let escaped = head.filter(|_| text.is_none()).map(|head| head.escape_ascii().to_string());
        tracing::info!(
            target: "wirecall::message",
            id = truncate(cx.id()),
            op = message.op().map(truncate),
            key = message.key_bytes().map(|key| key_text(key)).as_deref(),
            content_type = message.content_type().map(truncate),
            headers = header_names(message),
            attempt = cx.attempt(),
            size,
            body = text,
            body_escaped = escaped,
            truncated = head.map(|head| head.len() < size),
            "received",
        );
    }
}

impl<S> Layer<S> for MessageLog {
    type Service = Logged<S>;

    fn layer(&self, inner: S) -> Logged<S> {
        Logged { log: self.clone(), inner }
    }
}

/// The service that [`MessageLog`] makes.
#[derive(Clone, Debug)]
pub struct Logged<S> {
    log: MessageLog,
    inner: S,
}

impl<S: Service<Context>> Service<Context> for Logged<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, cx: Context) -> S::Future {
        self.log.log(&cx);
        self.inner.call(cx)
    }
}

/// Decodes UTF-8, or the encoding that a byte-order mark names. A last character that the size
/// limit has split is left out.
fn as_text(head: &[u8], is_whole: bool) -> Option<String> {
    let mut decoder = UTF_8.new_decoder();
    let capacity = decoder.max_utf8_buffer_length_without_replacement(head.len())?;
    let mut text = String::with_capacity(capacity);
    let (result, _) = decoder.decode_to_string_without_replacement(head, &mut text, is_whole);
    (result == DecoderResult::InputEmpty).then_some(text)
}

fn key_text(key: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(key) {
        Ok(text) => truncate(text).into(),
        Err(_) => key.escape_ascii().take(MAX_FIELD).map(char::from).collect(),
    }
}

fn header_names(message: &Message) -> String {
    let names: Vec<_> = message.headers().map(|(name, _)| truncate(name)).take(MAX_FIELD).collect();
    truncate(&names.join(",")).to_owned()
}

fn truncate(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_FIELD)]
}
