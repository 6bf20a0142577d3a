//! Removes records from a queue, by marking them as finished in their group's checkpoint. Every
//! call blocks.
//!
//! A commit never marks a record as finished unless it is. So if two admins overwrite each other's
//! commits, or an admin dies, a record can come back but no record is lost.

use std::{ops::Range, sync::Arc};

use futures_util::future::try_join_all;
use rdkafka::{Offset, TopicPartitionList};
use tokio::runtime::Handle;
use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use super::{inspector::Inspector, partitions::Backlog, reader::PartitionReader};
use crate::{client::config, error::failed, sender::Publisher, topology, wire};

const BATCH: usize = 4096;
const BATCH_BYTES: usize = 8 << 20;

/// Removes `ranges` in the group's latest checkpoint, and commits it. Returns the bytes that the
/// checkpoint has left for removals. If the ranges do not fit, commits nothing and returns `None`.
pub(super) fn commit(
    inspector: &Inspector,
    backlog: &Backlog,
    ranges: impl IntoIterator<Item = Range<i64>>,
) -> Result<Option<usize>> {
    inspector.poll_idle_clients();
    let Backlog { group, partition, mut checkpoint, .. } = backlog.reload(inspector)?;
    if checkpoint.parked.is_some() {
        let (topic, index) = &partition;
        let text = format!(
            "cannot remove messages from `{topic}` [{index}] while the group `{group}` has parked \
             keys there; let a worker finish them, or use `wirecall move`"
        );
        return Err(Error::new(ErrorKind::Refused, text));
    }
    ranges.into_iter().for_each(|range| checkpoint.remove(range));
    if checkpoint.spare_bytes().is_some() {
        inspector.commit(&group, &partition, &checkpoint)?;
    }
    Ok(checkpoint.spare_bytes())
}

/// The fallback for when there are more separate removed ranges than a checkpoint holds. It copies
/// the records that stay to the end of their partition, so that all earlier offsets can be
/// finished.
pub(super) struct Requeuer(Publisher);

impl Requeuer {
    pub(super) fn connect(inspector: &Inspector) -> Result<Self> {
        let settings = &inspector.settings;
        Handle::current()
            .block_on(Publisher::connect(settings, config::republisher(settings)))
            .map(Self)
    }

    /// Finishes every record before `end`, after copying those that are not in `removed`.
    pub(super) fn requeue_before(
        &self,
        inspector: &Inspector,
        backlog: &Backlog,
        end: i64,
        removed: &[Range<i64>],
    ) -> Result<()> {
        let mut kept = backlog.reload(inspector)?;
        removed.iter().for_each(|range| kept.checkpoint.remove(range.clone()));
        kept.log.end = end;
        let (mut reader, (topic, index)) = (PartitionReader::new(kept, true), &backlog.partition);
        while reader.position < end {
            let batch = reader.batch(inspector, BATCH, BATCH_BYTES)?;
            Handle::current().block_on(try_join_all(batch.iter().map(|record| {
                let copy = wire::encode(&record.message, Progress::default(), true);
                self.0.publish(Arc::clone(topic), Some(*index), copy)
            })))?;
            commit(inspector, backlog, Some(0..reader.position))?;
        }
        commit(inspector, backlog, Some(0..reader.position.max(end)))?;
        reader.pause(inspector)
    }
}

/// Deletes the records before each partition's lowest unfinished offset. They would otherwise come
/// back when the group's offsets expire.
pub(super) fn delete_finished(inspector: &Inspector, backlogs: &[Backlog]) -> Result<()> {
    let (mut before, failed) = (TopicPartitionList::new(), failed("delete records"));
    for backlog in backlogs {
        let Backlog { partition: (topic, index), log, checkpoint, .. } =
            backlog.reload(inspector)?;
        let offset = checkpoint.offset().min(log.end);
        if offset > log.start {
            before.add_partition_offset(&topic, index, Offset::Offset(offset)).map_err(&failed)?;
        }
    }
    if before.count() == 0 {
        return Ok(());
    }
    topology::delete_records(&inspector.settings, &before).map_err(failed)
}
