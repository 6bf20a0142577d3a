//! How a message maps to a body, attributes and a message group.

use std::{collections::HashMap, fmt::Write, str::FromStr, sync::Arc, time::Duration};

use aws_sdk_sqs::types::{
    self, MessageSystemAttributeNameForSends as SystemName, MessageSystemAttributeValue,
    SendMessageBatchRequestEntry,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};
use uuid::Uuid;
use wirecall_core::{
    Bytes, Message,
    transport::{Progress, header},
};

use crate::{
    attributes::{self, Attributes},
    limits::{MAX_DELAY, as_group, as_text, seconds},
    properties::Properties,
    sns::Notification,
};

/// The attribute that says how to read a body which is not the payload itself.
const ENCODING: &str = "wirecall-encoding";
const BASE64: &[u8] = b"base64";
/// SQS takes no empty body, so a placeholder stands in.
const EMPTY: &[u8] = b"empty";
/// On a copy, which has an id and so would not be taken for SNS's own message.
const SNS: &[u8] = b"sns";

/// A FIFO message must have a group, so one without a key gets a group to itself.
const NO_KEY: &str = "wirecall-none-";
/// The group of a key that cannot be a group's name. The key itself is in an attribute.
const HASHED_KEY: &str = "wirecall-key-";

/// Headers that other tools look for, and that get attributes of their own before the rest do.
const FIRST: [&str; 4] = [header::FORMAT, header::FAULT, "traceparent", "tracestate"];
/// How many headers a received message can have. A pack with more stays packed, as one header.
const MAX_HEADERS: usize = 4096;

/// A message on its way out.
#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    body: String,
    attributes: Attributes,
    group: Option<String>,
    /// Stays the same for as long as this is sent again.
    pub(crate) deduplication_id: Option<String>,
    /// `None` leaves it to the queue's own delay.
    delay: Option<Duration>,
    trace: Option<String>,
    /// Messages with one key are stored in order.
    pub(crate) key: Option<Bytes>,
}

impl Outgoing {
    /// `attempts` is the count that it arrives with. A FIFO queue takes no `delay`.
    pub(crate) fn new(
        message: &Message,
        fifo: bool,
        attempts: u32,
        delay: Option<Duration>,
    ) -> Self {
        let origin = message.properties::<Properties>();
        let (body, encoding) = body(message, origin);
        let (group, key) = match message.key_bytes() {
            key if !fifo => (origin.and_then(Properties::group_id).map(str::to_owned), key),
            None => (Some(format!("{NO_KEY}{}", Uuid::now_v7())), None),
            Some(key) => match as_group(key).filter(|group| !is_made_up(group)) {
                Some(group) => (Some(group.to_owned()), None),
                None => (Some(hashed(key)), Some(key)),
            },
        };
        let attempts = (attempts > 0).then(|| attempts.to_string());
        let too_long = delay.filter(|&delay| delay > MAX_DELAY);
        let due = too_long.map(|delay| Progress::after(0, delay).due.to_string());
        let own = [
            (header::ID, message.id().map(str::as_bytes)),
            (header::OP, message.op().map(str::as_bytes)),
            (header::CONTENT_TYPE, message.content_type().map(str::as_bytes)),
            (header::KEY, key.map(|key| &key[..])),
            (header::ATTEMPTS, attempts.as_ref().map(String::as_bytes)),
            (header::DUE, due.as_ref().map(String::as_bytes)),
            (ENCODING, encoding),
        ];
        let own: Vec<_> =
            own.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        let mut headers: Vec<_> =
            message.headers().map(|(name, value)| (name, &value[..])).collect();
        headers.retain(|(name, _)| ![header::ATTEMPTS, header::DUE].contains(name));
        headers.sort_by_key(|(name, _)| !FIRST.contains(name));
        let original = origin.map(|it| &it.attributes);
        Self {
            body,
            attributes: match is_newer(message) {
                true => attributes::write_unpacked(&own, &headers, original),
                false => attributes::write(&own, &headers, ENCODING, original),
            },
            group,
            deduplication_id: fifo.then(|| Uuid::now_v7().to_string()),
            delay: delay.filter(|_| !fifo).map(|delay| delay.min(MAX_DELAY)),
            trace: origin.and_then(Properties::trace).map(str::to_owned),
            key: message.key_bytes().cloned(),
        }
    }

    /// This with the body and the attributes that SQS delivered, which are sure to have fitted.
    pub(crate) fn into_delivered(self, origin: &Properties) -> Self {
        let body = String::from_utf8_lossy(&origin.body).into_owned();
        Self { body, attributes: origin.attributes.clone(), ..self }
    }

    pub(crate) fn size(&self) -> usize {
        self.body.len() + attributes::size(&self.attributes)
    }

    pub(crate) fn entry(&self, place: usize) -> SendMessageBatchRequestEntry {
        let trace = self.trace.as_ref().map(|trace| {
            let value = MessageSystemAttributeValue::builder().data_type("String");
            let value = value.string_value(trace).build().expect("it has a data type");
            HashMap::from([(SystemName::AwsTraceHeader, value)])
        });
        SendMessageBatchRequestEntry::builder()
            .id(place.to_string())
            .message_body(&self.body)
            .set_message_attributes(Some(self.attributes.clone()).filter(|all| !all.is_empty()))
            .set_message_system_attributes(trace)
            .set_message_group_id(self.group.clone())
            .set_message_deduplication_id(self.deduplication_id.clone())
            .set_delay_seconds(self.delay.map(seconds))
            .build()
            .expect("it has an id and a body")
    }
}

fn body(message: &Message, origin: Option<&Properties>) -> (String, Option<&'static [u8]>) {
    let body = message.body();
    let unchanged = origin.filter(|origin| origin.unwrapped.as_ref() == Some(body));
    match (unchanged.and_then(Properties::notification), as_text(body)) {
        (Some(wrapper), _) => (wrapper.to_owned(), Some(SNS)),
        (_, Some(text)) => (text.to_owned(), None),
        _ if body.is_empty() => ("-".to_owned(), Some(EMPTY)),
        _ => (BASE64_STANDARD.encode(body), Some(BASE64)),
    }
}

/// Whether it is of a newer format, with a pack or an encoding that this version could not undo.
/// To pack those anew would hide them from the version that can.
fn is_newer(message: &Message) -> bool {
    let has = |name| message.headers().any(|(other, _)| other == name);
    has(header::FORMAT) && (has(ENCODING) || has(attributes::PACK))
}

fn is_made_up(group: &str) -> bool {
    group.starts_with(NO_KEY) || group.starts_with(HASHED_KEY)
}

fn hashed(key: &[u8]) -> String {
    Sha256::digest(key).iter().fold(HASHED_KEY.to_owned(), |mut group, byte| {
        _ = write!(group, "{byte:02x}");
        group
    })
}

/// A message as it comes off the wire.
pub(crate) struct Incoming {
    pub(crate) handle: String,
    pub(crate) message: Arc<Message>,
    /// What its attributes say, without its receives.
    pub(crate) progress: Progress,
    pub(crate) size: usize,
    /// The crash guard's count.
    pub(crate) crashes: u32,
}

impl Incoming {
    /// `None` if it has no receipt handle, without which nothing could settle it.
    pub(crate) fn new(raw: types::Message, fifo: bool) -> Option<Self> {
        let (handle, body) = (raw.receipt_handle?, raw.body.unwrap_or_default());
        let attributes = raw.message_attributes.unwrap_or_default();
        let size = body.len() + attributes::size(&attributes);
        let outer = |name| attributes.get(name).map(attributes::bytes);
        let is_copy = outer(ENCODING) == Some(SNS);
        let is_foreign = outer(header::ID).is_none() && outer(ENCODING).is_none();
        let sns = (is_copy || is_foreign).then(|| Notification::parse(&body));
        let (body, mut sns) = (Bytes::from(body), sns.flatten());

        let message_id = raw.message_id.unwrap_or_default();
        let id = sns.as_mut().and_then(|sns| sns.message_id.take());
        let mut reader = Reader::new(id.unwrap_or_else(|| message_id.clone()));
        for (name, value) in sns.iter_mut().flat_map(Notification::take_attributes) {
            reader.attribute(name, &value);
        }
        let mut names: Vec<_> = attributes.keys().collect();
        names.sort();
        for name in
            names.into_iter().filter(|&name| !(name == ENCODING && is_copy && sns.is_some()))
        {
            reader.attribute(name.clone(), attributes::bytes(&attributes[name]));
        }
        let is_wrapped = sns.is_some();
        let (mut message, progress) =
            reader.finish(sns.map_or(body.clone(), |it| it.message.into()));

        let unwrapped = is_wrapped.then(|| message.body().clone());
        let system = raw.attributes.unwrap_or_default();
        let properties = Properties { message_id, system, body, attributes, unwrapped };
        match properties.group_id().filter(|_| fifo) {
            Some(group) if group.starts_with(NO_KEY) => message = message.with_key(""),
            Some(group) if !(is_made_up(group) && message.key_bytes().is_some()) => {
                message = message.with_key(group);
            }
            _ => {}
        }
        Some(Self {
            handle,
            message: Arc::new(message.with_properties(properties)),
            progress,
            size,
            crashes: 0,
        })
    }
}

/// Gathers a message from attributes. What it cannot make sense of stays as an ordinary header.
struct Reader {
    message: Message,
    progress: Progress,
    encoding: Option<Vec<u8>>,
}

impl Reader {
    fn new(id: String) -> Self {
        Self {
            message: Message::default().with_id(id),
            progress: Progress::default(),
            encoding: None,
        }
    }

    fn attribute(&mut self, name: String, value: &[u8]) {
        let room = MAX_HEADERS.saturating_sub(self.message.headers().len());
        match (&*name, attributes::unpack(&name, value)) {
            (_, Some(packed)) if packed.len() <= room => {
                packed.into_iter().for_each(|(name, value)| self.header(name, &value));
            }
            (header::ATTEMPTS, _) => self.progress.attempts = number(value).unwrap_or(0),
            (header::DUE, _) => self.progress.due = number(value).unwrap_or(0),
            (ENCODING, _) => self.encoding = Some(value.to_vec()),
            _ if room > 0 => self.header(name, value),
            _ => {}
        }
    }

    fn header(&mut self, name: String, value: &[u8]) {
        self.message = std::mem::take(&mut self.message).with_header(name, value);
    }

    fn finish(self, body: Bytes) -> (Message, Progress) {
        let decoded = match self.encoding.as_deref() {
            None => Some(body.clone()),
            Some(EMPTY) if body == "-" => Some(Bytes::new()),
            Some(BASE64) => BASE64_STANDARD.decode(&body).ok().map(Bytes::from),
            Some(_) => None,
        };
        let message = match (decoded, self.encoding) {
            (None, Some(unknown)) => self.message.with_body(body).with_header(ENCODING, unknown),
            (decoded, _) => self.message.with_body(decoded.unwrap_or(body)),
        };
        (message, self.progress)
    }
}

fn number<T: FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value).ok()?.parse().ok()
}

#[cfg(test)]
mod tests;
