//! The keys that stay blocked for most of a run, and the operator who frees them.
//!
//! The first message of each such key fails, and asks for its retry in [`RETRY_WAIT`], until the
//! suite creates a file. These messages have the ids that follow those of the ordinary messages.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use wirecall::admin::Queue;
use wirecall::{BoxError, Producer};

use super::history::{EventKind, HistoryWriter};
use super::workload;

/// No run lasts this long, so only an operator's command can end the wait.
pub(super) const RETRY_WAIT: Duration = Duration::from_secs(24 * 3600);
/// Blocked keys are numbered from here, above the keys of the ordinary messages.
const FIRST_KEY: u32 = 1_000_000;
/// How many sends are under way at once.
const SEND_BATCH: usize = 1000;

/// How many keys a run blocks, and how many messages each of them has.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct BlockedKeys {
    /// How many keys are blocked. It must be at least `deep_keys`.
    pub keys: u32,
    /// How many messages each key has, at least.
    pub length: u32,
    /// How many of the keys have a deep backlog too. It must be at least 1.
    pub deep_keys: u32,
    /// How many more messages each of those keys has.
    pub backlog: u32,
}

impl BlockedKeys {
    /// The keys alone overflow a worker's default buffer, and so does the backlog alone.
    pub const SHORT_RUN: Self = Self { keys: 4500, length: 2, deep_keys: 1, backlog: 5000 };
    /// The sizes of the long run.
    pub const LONG_RUN: Self = Self { keys: 10_000, length: 4, deep_keys: 4, backlog: 50_000 };

    /// How many messages these keys have in all.
    pub fn messages(self) -> u32 {
        self.keys * self.length + self.deep_keys * self.backlog
    }

    /// The key of the message at `index`. The keys take turns, so the first messages of all keys
    /// come first.
    pub(super) fn key_of(self, index: u32) -> u32 {
        let deep_index = index.checked_sub(self.keys * self.length);
        FIRST_KEY + deep_index.map_or(index % self.keys, |index| index % self.deep_keys)
    }

    /// The indexes of the messages in the burst `number`, of `bursts` in all. The first burst has
    /// half of the messages, so that the keys are blocked for long.
    pub(super) fn burst(self, number: usize, bursts: usize) -> Range<u32> {
        let all = u64::from(self.messages());
        let start = |number: usize| match number {
            0 => 0,
            _ if number >= bursts => all,
            _ => all / 2 + all / 2 * (number as u64 - 1) / (bursts as u64 - 1),
        };
        start(number) as u32..start(number + 1) as u32
    }
}

/// Sends the messages of the blocked keys, lists those keys and frees them.
pub(super) struct Operator {
    pub(super) blocked: BlockedKeys,
    pub(super) first_id: u32,
    /// The queue's address, through proxies that no network fault hits.
    pub(super) address: String,
    pub(super) recovery_file: PathBuf,
    pub(super) history: HistoryWriter,
}

impl Operator {
    /// Sends the messages at `indexes`. It fails only if it cannot connect, and has then sent none.
    ///
    /// Many messages of a key are under way at once. So one whose send fails is not sent again,
    /// which would put it out of order.
    pub(super) async fn send(&self, indexes: Range<u32>) -> Result<(), BoxError> {
        let producer = Producer::connect(&self.address).await?;
        let send = async |index: u32| {
            let (id, key) = (self.first_id + index, Some(self.blocked.key_of(index)));
            let sent = producer.send(workload::message(id, key)).await;
            let kind = if sent.is_ok() { EventKind::Accepted } else { EventKind::InDoubt };
            self.history.record(kind, id, key);
        };
        for batch in Vec::from_iter(indexes).chunks(SEND_BATCH) {
            join_all(batch.iter().copied().map(send)).await;
        }
        Ok(())
    }

    /// Returns those of the suite's blocked keys that wirecall lists. An ordinary key is blocked
    /// too, for a moment, after one of its messages has failed.
    pub(super) async fn list(&self) -> Result<Vec<String>, BoxError> {
        let listed = Queue::connect(&self.address).await?.blocked_keys().await?;
        let keys = listed.iter().filter_map(|it| str::from_utf8(&it.key).ok()?.parse().ok());
        Ok(keys.filter(|&key: &u32| key >= FIRST_KEY).map(|key| key.to_string()).collect())
    }

    /// Lets the failing messages succeed from now on, and asks for a retry of each key that is
    /// still blocked.
    pub(super) async fn free(&self) -> Result<(), BoxError> {
        fs::write(&self.recovery_file, "")?;
        let keys = self.list().await?;
        Queue::connect(&self.address).await?.retry_keys(keys).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bursts_have_each_message_once_and_in_order() {
        let blocked = BlockedKeys { keys: 5, length: 2, deep_keys: 2, backlog: 4 };
        for bursts in [1, 2, 7, 66] {
            let indexes = (0..bursts).flat_map(|number| blocked.burst(number, bursts));
            assert_eq!(Vec::from_iter(indexes), Vec::from_iter(0..18), "in {bursts} bursts");
        }
        let keys = Vec::from_iter((0..18).map(|index| blocked.key_of(index) - FIRST_KEY));
        assert_eq!(keys, [0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 0, 1, 0, 1, 0, 1, 0, 1]);
    }
}
