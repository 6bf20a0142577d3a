//! Builds test messages, and compares them.

use std::{collections::BTreeMap, iter, ops::Range};

use wirecall_core::{Bytes, DeadLetter, Message, transport::header};

/// The header in which a message of a [`key_sequence`] names the id of the previous message.
pub(super) const PREVIOUS_HEADER: &str = "after";

pub(crate) fn message(id: &str) -> Message {
    Message::new(format!("the body of {id}")).with_id(id.to_owned())
}

pub(crate) fn keyed(id: &str, key: &str) -> Message {
    message(id).with_key(key)
}

/// Messages with the ids `PREFIX-0`, `PREFIX-1` and so on, and no key.
pub(crate) fn numbered(prefix: &str, count: usize) -> Vec<Message> {
    (0..count).map(|n| message(&format!("{prefix}-{n}"))).collect()
}

/// Messages of one key, with the ids `KEY-0`, `KEY-1` and so on. The history can check their order.
pub(crate) fn key_sequence(key: &str, length: usize) -> Vec<Message> {
    key_range(key, 0..length)
}

/// A part of a [`key_sequence`].
pub(crate) fn key_range(key: &str, range: Range<usize>) -> Vec<Message> {
    range.map(|n| sequence_message(key, n)).collect()
}

/// A [`key_sequence`] for each of the keys `k0`, `k1` and so on, interleaved.
pub(crate) fn key_sequences(keys: usize, length: usize) -> Vec<Message> {
    (0..length)
        .flat_map(|n| (0..keys).map(move |key| sequence_message(&format!("k{key}"), n)))
        .collect()
}

/// Two messages of one key. The handler [`fail_once`](super::fail_once) fails the first of them.
pub(crate) fn failing_and_follower() -> Vec<Message> {
    vec![keyed("failing", "key"), keyed("follower", "key").with_header(PREVIOUS_HEADER, "failing")]
}

fn sequence_message(key: &str, n: usize) -> Message {
    let message = keyed(&format!("{key}-{n}"), key);
    match n.checked_sub(1) {
        Some(previous) => message.with_header(PREVIOUS_HEADER, format!("{key}-{previous}")),
        None => message,
    }
}

/// A message with no key, and with a value that is hard to encode in every other field.
pub(crate) fn with_every_field(id: &str) -> Message {
    message(id)
        .with_op("Orders.place")
        .with_content_type("application/x-Order; v=2")
        .with_header("Tenant", "Åsa & söner ")
        .with_header("number", "007")
        .with_header("binary", b"\x00\xff\xfe\n")
        .with_header("empty", "")
        .with_body(Vec::from_iter(0..=u8::MAX))
}

/// Bytes that do not compress, and are the same on every run.
pub(crate) fn random_bytes(length: usize) -> Bytes {
    let mut rng = fastrand::Rng::with_seed(1);
    iter::repeat_with(|| rng.u64(..).to_le_bytes()).flatten().take(length).collect()
}

pub(crate) fn ids<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<&'a str> {
    messages.into_iter().map(|message| message.id().unwrap_or_default()).collect()
}

/// A dead letter's message without its fault header. It should equal the message that was sent.
pub(crate) fn without_fault_header(letter: &DeadLetter) -> Message {
    letter.message().clone().without_header(header::FAULT)
}

/// Asserts that two messages differ in nothing but the order of their headers.
#[track_caller]
pub(crate) fn assert_same(found: &Message, sent: &Message) {
    let id = sent.id().unwrap_or_default();
    assert_eq!(found.id(), sent.id(), "the id has changed");
    assert_eq!(found.op(), sent.op(), "the operation of `{id}` has changed");
    assert_eq!(found.key_bytes(), sent.key_bytes(), "the key of `{id}` has changed");
    assert_eq!(found.content_type(), sent.content_type(), "the type of `{id}` has changed");
    let headers = [found, sent].map(|message| BTreeMap::from_iter(message.headers()));
    assert_eq!(headers[0], headers[1], "the headers of `{id}` have changed");
    let (found, sent) = (found.body(), sent.body());
    assert!(
        found == sent,
        "the body of `{id}` has changed: {} bytes were sent, and {} arrived",
        sent.len(),
        found.len()
    );
}
