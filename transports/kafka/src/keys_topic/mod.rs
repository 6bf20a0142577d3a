//! A group's *keys topic*: a compacted topic with one partition, for all that is known of blocked
//! keys and does not fit in the commit metadata.
//!
//! It holds each partition's table of parked keys, the errors of the records that wait in a worker,
//! and the operator's commands. It holds no message.
//!
//! The group fences a commit, but nothing fences a write to this topic. So a table counts only as
//! far as a commit points to it, a piece is never overwritten, each owner of a partition writes
//! tables with new ids, and a record gets its tombstone only after a commit that no longer needs
//! it. A worker that has lost its partition can then add garbage, but damage nothing.

mod contents;
mod record;

use std::{ops::Range, sync::Arc};

use futures_util::future::try_join_all;
use wirecall_core::Result;

pub(crate) use self::{
    contents::Contents,
    record::{Command, Errors, KeysRecord, RecordId, encode_errors, random_id},
};
use crate::{
    address::Settings,
    client::{Fetcher, config},
    sender::Publisher,
    topology::{self, TopicKind, TopicPartition},
    wire::OutgoingRecord,
};

/// Writes to a keys topic that exists.
pub(crate) struct KeysWriter {
    topic: Arc<str>,
    publisher: Publisher,
}

impl KeysWriter {
    /// Creates the topic if it is missing, and checks that it can be written to.
    pub(crate) async fn connect(settings: &Settings) -> Result<Self> {
        let publisher = Publisher::connect(settings, config::keys_writer(settings)).await?;
        let writer = Self { topic: settings.keys_topic().into(), publisher };
        topology::ensure(&writer.publisher, settings, &writer.topic, TopicKind::Keys).await?;
        // This tombstone also gives a reader a record with which to check its own permission.
        let partition = (Arc::clone(&writer.topic), 0);
        writer.write(&[KeysRecord { partition, id: RecordId::Errors, value: None }]).await?;
        Ok(writer)
    }

    /// Stores `records` in order.
    pub(crate) async fn write(&self, records: &[KeysRecord]) -> Result<()> {
        let publish = |record: &KeysRecord| {
            let (key, value) = (Some(record.key().into()), record.value.clone());
            let record = OutgoingRecord { key, value, headers: None };
            self.publisher.publish(Arc::clone(&self.topic), Some(0), record)
        };
        try_join_all(records.iter().map(publish)).await.map(drop)
    }
}

/// The one partition of the address's keys topic.
pub(crate) fn partition(settings: &Settings) -> TopicPartition {
    (settings.keys_topic().into(), 0)
}

/// Passes each of the keys topic's records at `offsets` to `each`. This blocks.
pub(crate) fn read(
    fetcher: &mut Fetcher,
    partition: &TopicPartition,
    offsets: Range<i64>,
    mut each: impl FnMut(KeysRecord),
) -> Result<()> {
    let read = fetcher.read(partition, offsets, |raw| {
        let value = raw.clone().split().1;
        raw.key().and_then(|key| KeysRecord::decode(key, value)).into_iter().for_each(&mut each);
        true
    });
    fetcher.idle();
    read.map(drop)
}
