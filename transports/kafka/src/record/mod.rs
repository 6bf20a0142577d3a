//! A fetched record: the public [`Record`] that a handler sees, and the packed [`RawRecord`].

mod raw;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;

pub(crate) use self::raw::{Packer, RawRecord};

/// The Kafka record that a message came from. A handler gets it with `cx.get::<Record>()`.
///
/// On a retry, the topic, partition, offset and timestamp are still those of the original record.
#[derive(Clone)]
pub struct Record {
    pub(crate) topic: Arc<str>,
    pub(crate) partition: i32,
    pub(crate) offset: i64,
    /// The time in Unix milliseconds.
    pub(crate) timestamp: Option<i64>,
    pub(crate) tombstone: bool,
    /// Whether the record has a key that is empty. The message then has no key.
    pub(crate) empty_key: bool,
    /// The headers stay packed, since few handlers read them.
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

    /// The timestamp that the producer or the broker gave the record.
    pub fn timestamp(&self) -> Option<SystemTime> {
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(self.timestamp?.try_into().ok()?))
    }

    /// Whether the value is null, and not just empty.
    pub fn is_tombstone(&self) -> bool {
        self.tombstone
    }

    /// Every header as Kafka stores it: in order, including repeated names and null values.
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
