//! How a message maps to a record.

use std::{collections::HashMap, str::FromStr, sync::Arc};

use rdkafka::{
    Message as _,
    message::{BorrowedMessage, Header, OwnedHeaders},
};
use wirecall_core::{
    Bytes, Message,
    transport::{Progress, header},
};

use crate::{
    native,
    record::{Headers, Record},
};

// On a retry or a dead letter, where its first record is.
const TOPIC: &str = "wirecall-topic";
const PARTITION: &str = "wirecall-partition";
const OFFSET: &str = "wirecall-offset";
const TIMESTAMP: &str = "wirecall-timestamp";
/// How many of a record's headers the message itself has. [`Record::headers`] has them all.
const MAX_HEADERS: usize = 256;

/// A record as it comes off the wire.
pub(crate) struct Incoming {
    pub(crate) offset: i64,
    pub(crate) message: Arc<Message>,
    pub(crate) progress: Progress,
    pub(crate) size: usize,
}

/// A record on its way out.
pub(crate) struct Outgoing {
    pub(crate) key: Option<Bytes>,
    pub(crate) value: Option<Bytes>,
    pub(crate) headers: Option<OwnedHeaders>,
}

fn is_ours(name: &str) -> bool {
    let fields = [header::ID, header::OP, header::ATTEMPTS, header::DUE, header::FAULT];
    fields.contains(&name)
        || [TOPIC, PARTITION, OFFSET, TIMESTAMP].contains(&name)
        || name.eq_ignore_ascii_case(header::CONTENT_TYPE)
}

/// `is_copy` says that it is a retry or a dead letter, and stands for another record.
pub(crate) fn decode(raw: &BorrowedMessage<'_>, topic: Arc<str>, is_copy: bool) -> Incoming {
    let mut message = Message::new(Bytes::copy_from_slice(raw.payload().unwrap_or_default()));
    let mut progress = Progress::default();
    let mut record = Record {
        topic,
        partition: raw.partition(),
        offset: raw.offset(),
        timestamp: raw.timestamp().to_millis(),
        tombstone: raw.payload().is_none(),
        empty_key: raw.key().is_some_and(<[u8]>::is_empty),
        headers: Headers::default(),
    };
    for (name, value) in native::headers(raw) {
        record.headers.push(name, value);
        let value = value.unwrap_or_default();
        match &*String::from_utf8_lossy(name) {
            header::ID => message = message.with_header(header::ID, value),
            header::OP => message = message.with_header(header::OP, value),
            header::CONTENT_TYPE if value == b"application/json" => {
                message = message.with_content_type("application/json");
            }
            header::DUE => progress.due = number(value).unwrap_or(0),
            header::ATTEMPTS if is_copy => progress.attempts = number(value).unwrap_or(0),
            TOPIC if is_copy => record.topic = String::from_utf8_lossy(value).into(),
            PARTITION if is_copy => record.partition = number(value).unwrap_or(-1),
            OFFSET if is_copy => record.offset = number(value).unwrap_or(-1),
            TIMESTAMP if is_copy => record.timestamp = number(value),
            header::ATTEMPTS | header::KEY | TOPIC | PARTITION | OFFSET | TIMESTAMP => {}
            name if message.headers().len() < MAX_HEADERS || is_ours(name) => {
                message = message.with_header(name.to_owned(), value);
            }
            _ => {}
        }
    }
    let size = raw.payload_len() + raw.key_len() + record.headers.size();
    let message = message.with_key(raw.key().unwrap_or_default()).with_properties(record);
    Incoming { offset: raw.offset(), message: Arc::new(message), progress, size }
}

fn number<T: FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value).ok()?.parse().ok()
}

/// `is_copy` asks for the headers that say where the message came from.
pub(crate) fn encode(message: &Message, progress: Progress, is_copy: bool) -> Outgoing {
    let record = message.properties::<Record>();
    let mut headers = Some(OwnedHeaders::new_with_capacity(4 + message.headers().len()));
    let mut add = |key: &str, value: Option<&[u8]>| {
        headers = headers.take().map(|headers| headers.insert(Header { key, value }));
    };
    match record {
        Some(record) => carry_over(message, record, &mut add),
        None => message.headers().for_each(|(name, value)| add(name, Some(value))),
    }

    let fields = [message.id(), message.op(), message.content_type()];
    for (name, value) in [header::ID, header::OP, header::CONTENT_TYPE].into_iter().zip(fields) {
        value.inspect(|value| add(name, Some(value.as_bytes())));
    }
    let mut add_text = |name, value: &dyn ToString| add(name, Some(value.to_string().as_bytes()));
    for (name, value) in [(header::ATTEMPTS, progress.attempts.into()), (header::DUE, progress.due)]
    {
        if value > 0 {
            add_text(name, &value);
        }
    }
    if let Some(record) = record.filter(|_| is_copy) {
        add_text(TOPIC, &record.topic);
        add_text(PARTITION, &record.partition);
        add_text(OFFSET, &record.offset);
        add_text(TIMESTAMP, &record.timestamp.unwrap_or(-1));
    }

    let is_null = message.body().is_empty() && record.is_some_and(Record::is_tombstone);
    let value = (!is_null).then(|| message.body().clone());
    let empty_key = || record.filter(|record| record.empty_key).map(|_| Bytes::new());
    Outgoing { key: message.key_bytes().cloned().or_else(empty_key), value, headers }
}

/// Writes the headers of a message that came from Kafka. Those that it has not changed stay as they
/// were, with their order, their repeats and their nulls.
fn carry_over(message: &Message, record: &Record, add: &mut impl FnMut(&str, Option<&[u8]>)) {
    let original = || record.headers().map(|(name, value)| (String::from_utf8_lossy(name), value));
    let last: HashMap<_, _> =
        original().map(|(name, value)| (name, value.unwrap_or_default())).collect();
    let current: HashMap<_, _> =
        message.headers().map(|(name, value)| (name, &value[..])).collect();
    let is_unchanged = |name: &str| match current.get(name) {
        Some(value) => last.get(name) == Some(value),
        // It was removed, unless the message never had it.
        None => !is_ours(name) && (last.len() > MAX_HEADERS || name == header::KEY),
    };
    original().filter(|(name, _)| is_unchanged(name)).for_each(|(name, value)| add(&name, value));
    let changed = message.headers().filter(|(name, _)| !is_unchanged(name));
    changed.for_each(|(name, value)| add(name, Some(value)));
}
