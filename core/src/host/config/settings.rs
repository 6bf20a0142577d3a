//! What each key of an entry does to an endpoint.

use super::{names::unknown, source::in_file_order, value::Value};
use crate::endpoint::Endpoint;

/// Applies one setting, with its value, to an endpoint.
pub(super) type Change = Box<dyn Fn(&mut Endpoint) + Send + Sync>;

type Reader = fn(Value<'_>) -> Result<Change, String>;

const SETTINGS: &[(&str, Reader)] = &[
    ("address", |v| set(v.address()?, |e, address| e.address = address)),
    ("concurrency", |v| set(v.number()?, |e, handlers| e.limits.concurrency = handlers)),
    ("attempts", |v| set(v.number()?, |e, attempts| e.retries.attempts = attempts)),
    ("crashes", |v| set(v.number()?, |e, crashes| e.retries.crashes = crashes)),
    ("backoff", |v| {
        set(v.range()?, |e, range| (e.retries.min_backoff, e.retries.max_backoff) = range)
    }),
    ("timeout", |v| set(v.or_off(Value::duration)?, |e, timeout| e.timeout = timeout)),
    ("drain", |v| set(v.duration()?, |e, deadline| e.drain = deadline)),
    ("at-most-once", |v| set(v.flag()?, |e, on| e.retries.at_most_once = on)),
    ("discard", |v| {
        set(v.flag()?, |e, on| {
            e.retries.discard = on;
            e.dead_letter_address.take_if(|_| on);
        })
    }),
    ("block-key-on-dead-letter", |v| {
        set(v.flag()?, |e, on| e.retries.block_key_on_dead_letter = on)
    }),
    ("dead-letter-to", |v| {
        set(v.or_off(Value::address)?, |e, address| {
            e.retries.discard &= address.is_none();
            e.dead_letter_address = address;
        })
    }),
    ("report-to", |v| set(v.or_off(Value::address)?, |e, address| e.report_address = address)),
    ("reveal-errors", |v| set(v.flag()?, |e, on| e.hooks.reveals_errors = on)),
    ("buffer", buffer),
    ("max-message-size", |v| set(v.size()?, |e, bytes| e.max_message_size = bytes)),
    ("rate-limit", |v| set(v.or_off(Value::rate)?, |e, rate| e.rate_limit = rate)),
    ("circuit-breaker", |v| set(v.or_off(Value::rate)?, |e, rate| e.circuit_breaker = rate)),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> + Clone {
    SETTINGS.iter().map(|(name, _)| *name)
}

pub(super) fn reader(key: &str) -> Option<Reader> {
    SETTINGS.iter().find(|(name, _)| *name == key).map(|(_, read)| *read)
}

fn set<T>(value: T, assign: fn(&mut Endpoint, T)) -> Result<Change, String>
where
    T: Clone + Send + Sync + 'static,
{
    Ok(Box::new(move |endpoint| assign(endpoint, value.clone())))
}

fn buffer(value: Value<'_>) -> Result<Change, String> {
    let table = value.toml.as_table().ok_or(r#"write { messages = 4096, bytes = "32MiB" }"#)?;
    let (mut messages, mut bytes) = (None, None);
    for (key, _, toml) in in_file_order(table) {
        let (value, wrong) = (Value { toml, ..value }, |why| format!("`{key}`: {why}"));
        match key {
            "messages" => messages = Some(value.number().map_err(wrong)?),
            "bytes" => bytes = Some(value.size().map_err(wrong)?),
            _ => return Err(unknown("limit", key, ["messages", "bytes"].into_iter())),
        }
    }
    set((messages, bytes), |Endpoint { limits, .. }, (messages, bytes)| {
        limits.messages = messages.unwrap_or(limits.messages);
        limits.bytes = bytes.unwrap_or(limits.bytes);
    })
}
