//! Kafka's own behaviour, beyond the conformance suite.

mod blocked_keys;
mod conformance;
mod fixture;
mod lag;
mod offsets;
mod outages;
mod producing;
mod rebalances;
mod records;
mod redrive_and_move;
mod retries;
mod samples;
mod security;
mod stats_and_peek;

use std::time::Duration;

use wirecall::{Context, Message, kafka::Record};

use self::fixture::TopicFixture;
use crate::harness::{TIMEOUT, numbered};

const SECOND: Duration = Duration::from_secs(1);
/// Address options with which a consumer group notices changes quickly.
const FAST_HEARTBEAT: &str = "session.timeout.ms=6000&heartbeat.interval.ms=200";

/// Numbered messages that take turns among `keys` keys.
fn keyed(numbers: std::ops::Range<usize>, keys: usize) -> impl Iterator<Item = Message> {
    numbers.map(move |n| numbered(n).with_key(format!("key-{}", n % keys)))
}

/// The ids of the messages with these numbers.
fn ids(numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers.into_iter().map(|n| n.to_string()).collect()
}

fn record(cx: &Context) -> &Record {
    cx.get().unwrap()
}
