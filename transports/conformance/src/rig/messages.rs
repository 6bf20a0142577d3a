//! Making messages, and comparing them.

use std::{collections::BTreeMap, iter};

use wirecall_core::{Bytes, DeadLetter, Message, transport::header};

/// The header in which a message of a [`chain`] names the one before it.
pub(super) const AFTER: &str = "after";

pub(crate) fn message(id: &str) -> Message {
    Message::new(format!("the body of {id}")).with_id(id.to_owned())
}

pub(crate) fn keyed(id: &str, key: &str) -> Message {
    message(id).with_key(key)
}

/// `PREFIX-0`, `PREFIX-1` and so on, with no key.
pub(crate) fn numbered(prefix: &str, count: usize) -> Vec<Message> {
    (0..count).map(|n| message(&format!("{prefix}-{n}"))).collect()
}

/// `KEY-0`, `KEY-1` and so on, whose order the journal can check.
pub(crate) fn chain(key: &str, length: usize) -> Vec<Message> {
    (0..length).map(|n| link(key, n)).collect()
}

/// The chains of the keys `k0`, `k1` and so on, interleaved.
pub(crate) fn chains(keys: usize, length: usize) -> Vec<Message> {
    (0..length).flat_map(|n| (0..keys).map(move |key| link(&format!("k{key}"), n))).collect()
}

/// A chain of two, of which [`fail_once`](super::fail_once) fails the first.
pub(crate) fn failing_and_follower() -> Vec<Message> {
    vec![keyed("failing", "key"), keyed("follower", "key").with_header(AFTER, "failing")]
}

fn link(key: &str, n: usize) -> Message {
    let message = keyed(&format!("{key}-{n}"), key);
    match n.checked_sub(1) {
        Some(previous) => message.with_header(AFTER, format!("{key}-{previous}")),
        None => message,
    }
}

/// A message with something awkward in every field but the key.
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
pub(crate) fn noise(length: usize) -> Bytes {
    let mut rng = fastrand::Rng::with_seed(1);
    iter::repeat_with(|| rng.u64(..).to_le_bytes()).flatten().take(length).collect()
}

pub(crate) fn ids<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<&'a str> {
    messages.into_iter().map(|message| message.id().unwrap_or_default()).collect()
}

/// A dead letter without its record, which should leave the message that was sent.
pub(crate) fn original(letter: &DeadLetter) -> Message {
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
