//! Converts between wirecall messages and Kafka records.
//!
//! A retry or a dead letter is a *copy*: a new record that stands for the original one. `is_copy`
//! says that a record is such a copy. Only a copy carries a count of attempts and the position of
//! its original.

use std::{borrow::Cow, collections::HashMap, str::FromStr, sync::Arc};

use rdkafka::message::{Header, OwnedHeaders};
use wirecall_core::{
    Bytes, Message,
    transport::{Progress, header},
};

use crate::record::{RawRecord, Record};

// On a copy, these headers give the position and the timestamp of the original record.
const TOPIC: &str = "wirecall-topic";
const PARTITION: &str = "wirecall-partition";
const OFFSET: &str = "wirecall-offset";
const TIMESTAMP: &str = "wirecall-timestamp";
/// The most headers of a record that its message gets. [`Record::headers`] has them all.
const MAX_HEADERS: usize = 256;

/// A record that is ready to be produced.
pub(crate) struct OutgoingRecord {
    pub(crate) key: Option<Bytes>,
    pub(crate) value: Option<Bytes>,
    pub(crate) headers: Option<OwnedHeaders>,
}

/// Whether wirecall itself reads or writes the header `name`.
fn is_wirecall_header(name: &str) -> bool {
    let fields =
        [header::ID, header::OP, header::ATTEMPTS, header::DUE, header::FAULT, header::FORMAT];
    fields.contains(&name)
        || [TOPIC, PARTITION, OFFSET, TIMESTAMP].contains(&name)
        || name.eq_ignore_ascii_case(header::CONTENT_TYPE)
}

/// Reads a record's due time, and its count of failed attempts if it is a copy.
pub(crate) fn progress(raw: &RawRecord, is_copy: bool) -> Progress {
    let mut progress = Progress::default();
    for (name, value) in raw.headers() {
        if name == header::DUE.as_bytes() {
            progress.due = value.and_then(parse_number).unwrap_or(0);
        } else if is_copy && name == header::ATTEMPTS.as_bytes() {
            progress.attempts = value.and_then(parse_number).unwrap_or(0);
        }
    }
    progress
}

/// Reads the id of a record's message.
pub(crate) fn id(raw: &RawRecord) -> Option<&str> {
    let (_, id) = raw.headers().filter(|(name, _)| *name == header::ID.as_bytes()).last()?;
    str::from_utf8(id?).ok()
}

/// Makes a message of a record. The [`Record`] of a copy gives the position of the original.
pub(crate) fn decode(
    raw: RawRecord,
    mut topic: Arc<str>,
    mut partition: i32,
    is_copy: bool,
) -> Message {
    let RawRecord { mut offset, mut timestamp, .. } = raw;
    let mut message = Message::default().with_key(raw.key().unwrap_or_default());
    for (name, value) in raw.headers() {
        let value = value.unwrap_or_default();
        match &*str::from_utf8(name).map_or_else(|_| String::from_utf8_lossy(name), Cow::from) {
            header::ID => message = message.with_header(header::ID, value),
            header::OP => message = message.with_header(header::OP, value),
            header::CONTENT_TYPE if value == b"application/json" => {
                message = message.with_content_type("application/json");
            }
            TOPIC if is_copy => topic = String::from_utf8_lossy(value).into(),
            PARTITION if is_copy => partition = parse_number(value).unwrap_or(-1),
            OFFSET if is_copy => offset = parse_number(value).unwrap_or(-1),
            TIMESTAMP if is_copy => timestamp = parse_number(value),
            header::DUE | header::ATTEMPTS | header::KEY => {}
            TOPIC | PARTITION | OFFSET | TIMESTAMP => {}
            name if message.headers().len() < MAX_HEADERS || is_wirecall_header(name) => {
                message = message.with_header(name.to_owned(), value);
            }
            _ => {}
        }
    }
    let empty_key = raw.key().is_some_and(<[u8]>::is_empty);
    let (headers, value) = raw.split();
    let tombstone = value.is_none();
    let record = Record { topic, partition, offset, timestamp, tombstone, empty_key, headers };
    message.with_body(value.unwrap_or_default()).with_properties(record)
}

fn parse_number<T: FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value).ok()?.parse().ok()
}

/// Makes a record of a message. A copy gets the headers that give the position of the original.
pub(crate) fn encode(message: &Message, progress: Progress, is_copy: bool) -> OutgoingRecord {
    let record = message.properties::<Record>();
    let mut headers = Some(OwnedHeaders::new_with_capacity(4 + message.headers().len()));
    let mut add = |key: &str, value: Option<&[u8]>| {
        headers = headers.take().map(|headers| headers.insert(Header { key, value }));
    };
    match record {
        Some(record) => copy_headers(message, record, &mut add),
        None => message.headers().for_each(|(name, value)| add(name, Some(value))),
    }

    let fields = [message.id(), message.op(), message.content_type()];
    for (name, value) in [header::ID, header::OP, header::CONTENT_TYPE].into_iter().zip(fields) {
        value.inspect(|value| add(name, Some(value.as_bytes())));
    }
    let mut add_text = |name, value: &dyn ToString| add(name, Some(value.to_string().as_bytes()));
    progress.headers().for_each(|(name, value)| add_text(name, &value));
    if let Some(record) = record.filter(|_| is_copy) {
        add_text(TOPIC, &record.topic);
        add_text(PARTITION, &record.partition);
        add_text(OFFSET, &record.offset);
        add_text(TIMESTAMP, &record.timestamp.unwrap_or(-1));
    }

    let is_null = message.body().is_empty() && record.is_some_and(Record::is_tombstone);
    let value = (!is_null).then(|| message.body().clone());
    let empty_key = || record.filter(|record| record.empty_key).map(|_| Bytes::new());
    OutgoingRecord { key: message.key_bytes().cloned().or_else(empty_key), value, headers }
}

/// Writes the headers of a message that came from Kafka. Headers that were not changed on the
/// message keep their order, their repeats and their null values.
fn copy_headers(message: &Message, record: &Record, add: &mut impl FnMut(&str, Option<&[u8]>)) {
    let original = || record.headers().map(|(name, value)| (String::from_utf8_lossy(name), value));
    let last: HashMap<_, _> =
        original().map(|(name, value)| (name, value.unwrap_or_default())).collect();
    let current: HashMap<_, _> =
        message.headers().map(|(name, value)| (name, &value[..])).collect();
    let is_unchanged = |name: &str| match current.get(name) {
        Some(value) => last.get(name) == Some(value),
        // The header was removed from the message, unless `decode` left it out.
        None => !is_wirecall_header(name) && (last.len() > MAX_HEADERS || name == header::KEY),
    };
    original().filter(|(name, _)| is_unchanged(name)).for_each(|(name, value)| add(&name, value));
    let changed = message.headers().filter(|(name, _)| !is_unchanged(name));
    changed.for_each(|(name, value)| add(name, Some(value)));
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*, sample::select};
    use rdkafka::message::Headers;

    use super::*;
    use crate::record::Packer;

    fn raw(record: &OutgoingRecord) -> RawRecord {
        let headers = Vec::from_iter(record.headers.iter().flat_map(Headers::iter));
        let headers = headers.iter().map(|header| (header.key.as_bytes(), header.value));
        Packer::default().pack(headers, record.key.as_deref(), record.value.as_deref())
    }

    /// Everything that a handler sees except the `Record`. The order of headers is ignored.
    fn handler_view(message: &Message) -> impl PartialEq + std::fmt::Debug {
        let mut headers = Vec::from_iter(message.headers());
        headers.sort();
        let fields = [message.id(), message.op(), message.content_type()];
        (fields, message.key_bytes(), headers, message.body())
    }

    fn header() -> impl Strategy<Value = (Vec<u8>, Option<Vec<u8>>)> {
        let ours = &[
            header::ID,
            header::OP,
            header::KEY,
            header::CONTENT_TYPE,
            "Content-Type",
            header::ATTEMPTS,
            header::DUE,
            header::FAULT,
            TOPIC,
            PARTITION,
            OFFSET,
            TIMESTAMP,
        ];
        // librdkafka ends a name at its first NUL.
        let name = prop_oneof![select(ours).prop_map(Vec::from), vec(select(b"ab\xc3\xff"), 0..3)];
        let value = prop_oneof!["-?[0-9]{0,22}".prop_map(Vec::from), vec(any::<u8>(), 0..6)];
        (name, option::of(value))
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_message_reads_back(
            (id, op, content_type) in ("\\PC{0,9}", "\\PC{0,9}", "\\PC{0,9}|application/json"),
            (key, body) in any::<(Vec<u8>, Vec<u8>)>(),
            headers in vec(("\\PC{1,4}", any::<Vec<u8>>()), 0..6),
            (attempts, due) in any::<(u32, u64)>(),
        ) {
            let message = Message::new(body).with_id(id).with_op(op).with_key(key);
            let add = |message: Message, (name, value)| message.with_header(name, value);
            let sent = headers.into_iter().fold(message.with_content_type(content_type), add);
            let raw = raw(&encode(&sent, Progress::new(attempts, due), true));
            prop_assert_eq!(progress(&raw, true), Progress::new(attempts, due));
            let read = decode(raw, "t".into(), 0, true);
            prop_assert_eq!(handler_view(&read), handler_view(&sent));
        }

        #[test]
        fn any_record_is_read_and_its_copy_is_the_same_message_from_the_same_place(
            headers in vec(header(), 0..10),
            (key, value) in any::<(Option<Vec<u8>>, Option<Vec<u8>>)>(),
            is_copy: bool,
        ) {
            let headers = headers.iter().map(|(name, value)| (&name[..], value.as_deref()));
            let fetched = Packer::default().pack(headers, key.as_deref(), value.as_deref());
            let retry_state = progress(&fetched, is_copy);
            let first = decode(fetched, "orders".into(), 3, is_copy);

            let copy = raw(&encode(&first, retry_state, true));
            prop_assert_eq!((copy.key(), progress(&copy, true)), (key.as_deref(), retry_state));
            let second = decode(copy, "orders.delay".into(), 0, true);
            prop_assert_eq!(handler_view(&second), handler_view(&first));
            let [first, second] = [&first, &second].map(|message| {
                let it = message.properties::<Record>().unwrap();
                (it.topic(), it.partition(), it.offset(), it.timestamp(), it.is_tombstone())
            });
            prop_assert_eq!(second, first);
        }
    }
}
