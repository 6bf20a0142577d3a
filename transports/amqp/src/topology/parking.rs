//! The queues that hold the messages and the state of blocked keys.

use lapin::types::AMQPValue;
use wirecall_core::{Error, ErrorKind, Result};

use super::{QueueCounts, QueueRole};
use crate::{address::Settings, connection::AmqpConnection};

/// How many parking groups a queue has. Each is a pair of queues.
pub(crate) const GROUPS: usize = 4;
/// The key stream keeps about this many bytes of its newest records.
pub(crate) const KEY_STREAM_BYTES: usize = 256 << 20;
/// The most bytes in the names of a queue and its vhost together. The broker names the key stream's
/// folder after both, adds 21 bytes of its own, and cannot create a longer name than 255 bytes.
const MAX_NAMES: usize = 255 - 21 - ".wirecall.keys".len();

/// One of the queues that parking uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ParkingQueue {
    /// The stream that holds the table of blocked keys.
    Keys,
    /// An empty queue. The worker that is its only consumer owns the other queues.
    Lock,
    /// The messages that other workers have handed to the owner.
    Inbox,
    /// One queue of a group's pair. `side` is 0 or 1.
    Parked { group: usize, side: usize },
}

impl ParkingQueue {
    /// The queues that `wirecall provision` creates.
    pub(crate) fn all(settings: &Settings) -> Vec<Self> {
        if !settings.journal || Self::check_name(settings).is_err() {
            return Vec::new();
        }
        Self::with_messages().chain([Self::Keys, Self::Lock]).collect()
    }

    /// The queues that can hold parked messages.
    pub(crate) fn with_messages() -> impl Iterator<Item = Self> {
        (0..GROUPS).flat_map(Self::pair).chain([Self::Inbox])
    }

    pub(crate) fn pair(group: usize) -> [Self; 2] {
        [0, 1].map(|side| Self::Parked { group, side })
    }

    /// Fails if the names of the parking queues would be too long. They must not be used then.
    pub(crate) fn check_name(settings: &Settings) -> Result<()> {
        if settings.queue.len() + settings.vhost.len() <= MAX_NAMES {
            return Ok(());
        }
        let text = format!(
            "the queue's name is too long; with the vhost's it can have at most {MAX_NAMES} bytes"
        );
        Err(Error::new(ErrorKind::Config, text))
    }

    pub(crate) fn name(self, settings: &Settings) -> String {
        let main = &settings.queue;
        match self {
            Self::Keys => format!("{main}.wirecall.keys"),
            Self::Lock => format!("{main}.wirecall.lock"),
            Self::Inbox => format!("{main}.wirecall.inbox"),
            Self::Parked { group, side } => {
                format!("{main}.wirecall.parked.{group}{}", ["a", "b"][side])
            }
        }
    }

    pub(crate) fn arguments(self, settings: &Settings) -> Vec<(&'static str, AMQPValue)> {
        let queue_type = |name: &str| ("x-queue-type", AMQPValue::LongString(name.into()));
        let bytes = |count: usize| AMQPValue::LongLongInt(count as i64);
        match self {
            Self::Keys => vec![
                queue_type("stream"),
                ("x-max-length-bytes", bytes(KEY_STREAM_BYTES)),
                ("x-stream-max-segment-size-bytes", bytes(KEY_STREAM_BYTES / 64)),
            ],
            // The limit is there for the same reasons as the main queue's.
            _ if settings.quorum => {
                vec![queue_type("quorum"), ("x-delivery-limit", AMQPValue::LongInt(i32::MAX))]
            }
            _ => vec![queue_type("classic")],
        }
    }

    pub(crate) fn role(self) -> QueueRole {
        QueueRole::Parking(self)
    }

    /// Counts the queue's messages and consumers, or returns `None` if it does not exist.
    pub(crate) async fn count(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<Option<QueueCounts>> {
        if Self::check_name(settings).is_err() {
            return Ok(None);
        }
        match self.role().count(connection, settings).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            counts => counts.map(Some),
        }
    }
}
