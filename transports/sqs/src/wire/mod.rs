//! How a message maps to a body, attributes and a message group.

mod attributes;
pub(crate) mod properties;
mod sns;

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

use self::{attributes::Attributes, properties::Properties, sns::Notification};
use crate::limits::{MAX_DELAY, as_group, as_text, seconds};

/// The attribute that says how to decode a body which is not the payload itself.
const ENCODING: &str = "wirecall-encoding";
const BASE64: &[u8] = b"base64";
/// The encoding of an empty payload. SQS rejects an empty body, so a placeholder is sent.
const EMPTY: &[u8] = b"empty";
/// The encoding of a copy whose body is an SNS notification. A copy has a wirecall id, so without
/// this it would not be unwrapped.
const SNS: &[u8] = b"sns";

/// The prefix of the unique group of a FIFO message that has no key. Every FIFO message needs a
/// group.
const NO_KEY_PREFIX: &str = "wirecall-none-";
/// The prefix of the group for a key that is not a valid group id. The key's hash follows, and the
/// key itself goes in an attribute.
const HASHED_KEY_PREFIX: &str = "wirecall-key-";

/// Headers that other tools look for. They are the first to get attributes of their own.
const PRIORITY_HEADERS: [&str; 4] = [header::FORMAT, header::FAULT, "traceparent", "tracestate"];
/// The most headers that a received message can have. Packed headers that would exceed it stay
/// packed, as one header.
const MAX_HEADERS: usize = 4096;

/// A message that is encoded for sending.
#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    body: String,
    attributes: Attributes,
    group: Option<String>,
    /// The deduplication id, which stays the same when this message is resent.
    pub(crate) deduplication_id: Option<String>,
    /// With `None`, the queue's own delay applies.
    delay: Option<Duration>,
    trace: Option<String>,
    /// The ordering key. Messages with the same key are sent in order.
    pub(crate) key: Option<Bytes>,
}

impl Outgoing {
    /// Encodes `message`. `attempts` is the number of failed attempts that it will be delivered
    /// with. `delay` is ignored on a FIFO queue, which cannot delay one message.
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
            None => (Some(format!("{NO_KEY_PREFIX}{}", Uuid::now_v7())), None),
            Some(key) => match as_group(key).filter(|group| !is_generated_group(group)) {
                Some(group) => (Some(group.to_owned()), None),
                None => (Some(hashed_group(key)), Some(key)),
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
        headers.sort_by_key(|(name, _)| !PRIORITY_HEADERS.contains(name));
        let original = origin.map(|it| &it.attributes);
        Self {
            body,
            attributes: match is_newer_format(message) {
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

    /// Replaces the body and the attributes with those that SQS delivered, which are known to fit.
    pub(crate) fn into_delivered(self, origin: &Properties) -> Self {
        let body = String::from_utf8_lossy(&origin.body).into_owned();
        Self { body, attributes: origin.attributes.clone(), ..self }
    }

    pub(crate) fn size(&self) -> usize {
        self.body.len() + attributes::size(&self.attributes)
    }

    pub(crate) fn entry(&self, index: usize) -> SendMessageBatchRequestEntry {
        let trace = self.trace.as_ref().map(|trace| {
            let value = MessageSystemAttributeValue::builder().data_type("String");
            let value = value.string_value(trace).build().expect("it has a data type");
            HashMap::from([(SystemName::AwsTraceHeader, value)])
        });
        SendMessageBatchRequestEntry::builder()
            .id(index.to_string())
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

/// Returns the body to send, and the value of the [`ENCODING`] attribute if it needs one.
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

/// Whether `message` is in a newer format, with packed headers or an encoding that this version
/// could not decode. Packing those headers again would hide them from the version that can.
fn is_newer_format(message: &Message) -> bool {
    let has = |name| message.headers().any(|(other, _)| other == name);
    has(header::FORMAT) && (has(ENCODING) || has(attributes::PACK))
}

fn is_generated_group(group: &str) -> bool {
    group.starts_with(NO_KEY_PREFIX) || group.starts_with(HASHED_KEY_PREFIX)
}

fn hashed_group(key: &[u8]) -> String {
    Sha256::digest(key).iter().fold(HASHED_KEY_PREFIX.to_owned(), |mut group, byte| {
        _ = write!(group, "{byte:02x}");
        group
    })
}

/// A received and decoded message.
pub(crate) struct Incoming {
    /// The receipt handle.
    pub(crate) handle: String,
    pub(crate) message: Arc<Message>,
    /// The attempts and due time in the message's attributes. The receive count is not included.
    pub(crate) progress: Progress,
    pub(crate) size: usize,
    /// The crash guard's count.
    pub(crate) crashes: u32,
}

impl Incoming {
    /// Decodes `raw`. Returns `None` if it has no receipt handle, because it could never be
    /// settled.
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
        let mut decoder = Decoder::new(id.unwrap_or_else(|| message_id.clone()));
        for (name, value) in sns.iter_mut().flat_map(Notification::take_attributes) {
            decoder.attribute(name, &value);
        }
        let mut names: Vec<_> = attributes.keys().collect();
        names.sort();
        for name in
            names.into_iter().filter(|&name| !(name == ENCODING && is_copy && sns.is_some()))
        {
            decoder.attribute(name.clone(), attributes::bytes(&attributes[name]));
        }
        let is_wrapped = sns.is_some();
        let (mut message, progress) =
            decoder.finish(sns.map_or(body.clone(), |it| it.message.into()));

        let unwrapped = is_wrapped.then(|| message.body().clone());
        let system = raw.attributes.unwrap_or_default();
        let properties = Properties { message_id, system, body, attributes, unwrapped };
        match properties.group_id().filter(|_| fifo) {
            Some(group) if group.starts_with(NO_KEY_PREFIX) => message = message.with_key(""),
            Some(group) if !(is_generated_group(group) && message.key_bytes().is_some()) => {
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

/// Builds a message from attributes. An attribute that it cannot interpret becomes an ordinary
/// header.
struct Decoder {
    message: Message,
    progress: Progress,
    encoding: Option<Vec<u8>>,
}

impl Decoder {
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
