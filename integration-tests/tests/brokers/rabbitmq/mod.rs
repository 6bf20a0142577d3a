//! RabbitMQ's own behaviour, beyond the conformance suite. Every test runs on each version.

use lapin::types::{AMQPValue, FieldTable};
use wirecall::{Message, admin::Queue};

use self::fixture::QueueFixture;
use crate::harness::numbered;

/// Makes a test for each RabbitMQ version from each named `async fn(Version)`.
macro_rules! on_each_version {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use wirecall_integration_tests::Version;

            #[tokio::test]
            async fn v3_10() {
                super::$test(Version::V3_10).await;
            }

            #[tokio::test]
            async fn v4_0() {
                super::$test(Version::V4_0).await;
            }
        }
    )*};
}

mod blocked_keys;
mod conformance;
mod connecting;
mod consuming;
mod fixture;
mod outages;
mod partitions;
mod publishing;
mod redrive_and_move;
mod retries;
mod samples;
mod stats_and_peek;
mod topology;

fn keyed(count: usize) -> impl Iterator<Item = Message> {
    (0..count).map(|n| numbered(n).with_key(format!("key-{}", n % 3)))
}

fn numbers<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<usize> {
    messages.into_iter().map(|message| message.id().unwrap().parse().unwrap()).collect()
}

/// The numbers of the queue's dead letters.
async fn dead_letter_numbers(queue: &Queue) -> Vec<usize> {
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    numbers(letters.iter().map(|letter| letter.message()))
}

fn table(entries: &[(&str, AMQPValue)]) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in entries {
        table.insert((*name).into(), value.clone());
    }
    table
}

fn long_string(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}
