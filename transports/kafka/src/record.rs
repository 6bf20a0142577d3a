use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;

use crate::raw;

/// What Kafka knows of a message. A handler finds it with `cx.get::<Record>()`.
///
/// On a retry, the place and the time are still those of the first record.
#[derive(Clone)]
pub struct Record {
    pub(crate) topic: Arc<str>,
    pub(crate) partition: i32,
    pub(crate) offset: i64,
    /// Unix milliseconds.
    pub(crate) timestamp: Option<i64>,
    pub(crate) tombstone: bool,
    /// Whether the key is there, and empty. The message then has none.
    pub(crate) empty_key: bool,
    /// Packed, since few handlers look at them.
    pub(crate) headers: Bytes,
}

impl Record {
    /// The topic.
    pub fn topic(&self) -> &str {
        &self.topic
    }

    /// The partition.
    pub fn partition(&self) -> i32 {
        self.partition
    }

    /// The offset.
    pub fn offset(&self) -> i64 {
        self.offset
    }

    /// The time that its producer or the broker gave it.
    pub fn timestamp(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(self.timestamp?.try_into().ok()?))
    }

    /// Whether the value is null, and not just empty.
    pub fn is_tombstone(&self) -> bool {
        self.tombstone
    }

    /// Every header as Kafka has it: in order, with names repeated and values null.
    pub fn headers(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        raw::headers(&self.headers)
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Record")
            .field("topic", &self.topic)
            .field("partition", &self.partition)
            .field("offset", &self.offset)
            .finish_non_exhaustive()
    }
}
