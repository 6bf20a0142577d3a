//! Removing records from a log, which is finishing them in their group's checkpoint. It blocks.
//!
//! A commit says only that records are finished which are. So if two admins overwrite each other's,
//! or one dies, a record can come back but none is lost.

use std::{ops::Range, sync::Arc};

use futures_util::future::try_join_all;
use rdkafka::{Offset, TopicPartitionList};
use tokio::runtime::Handle;
use wirecall_core::{Result, transport::Progress};

use super::{onlooker::Onlooker, reader::Reader, survey::Backlog};
use crate::{config, error::failed, publisher::Publisher, topology, wire};

const BATCH: usize = 4096;
const BATCH_BYTES: usize = 8 << 20;

/// Adds `spans` to the group's latest checkpoint. Returns the room that is left in it, or `None` if
/// they do not fit, and nothing is committed.
pub(super) fn commit(
    onlooker: &Onlooker,
    backlog: &Backlog,
    spans: impl IntoIterator<Item = Range<i64>>,
) -> Result<Option<usize>> {
    onlooker.wake();
    let Backlog { group, place, mut checkpoint, .. } = backlog.refreshed(onlooker)?;
    spans.into_iter().for_each(|span| checkpoint.remove(span));
    if checkpoint.room().is_some() {
        onlooker.commit(&group, &place, &checkpoint)?;
    }
    Ok(checkpoint.room())
}

/// The last resort, for more scattered removals than a checkpoint holds: copies the records that
/// stay to the back of their partition, so that all before them can be finished.
pub(super) struct Requeuer(Publisher);

impl Requeuer {
    pub(super) fn connect(onlooker: &Onlooker) -> Result<Self> {
        let settings = &onlooker.settings;
        Handle::current().block_on(Publisher::connect(settings, config::copier(settings))).map(Self)
    }

    /// Finishes every record before `end`, and first copies those that are not in `removed`.
    pub(super) fn clear(
        &self,
        onlooker: &Onlooker,
        backlog: &Backlog,
        end: i64,
        removed: &[Range<i64>],
    ) -> Result<()> {
        let mut kept = backlog.refreshed(onlooker)?;
        removed.iter().for_each(|span| kept.checkpoint.remove(span.clone()));
        kept.log.end = end;
        let (mut reader, (topic, index)) = (Reader::new(kept, true), &backlog.place);
        while reader.position < end {
            let batch = reader.batch(onlooker, BATCH, BATCH_BYTES)?;
            Handle::current().block_on(try_join_all(batch.iter().map(|read| {
                let copy = wire::encode(&read.message, Progress::default(), true);
                self.0.publish(Arc::clone(topic), Some(*index), copy)
            })))?;
            commit(onlooker, backlog, Some(0..reader.position))?;
        }
        commit(onlooker, backlog, Some(0..reader.position.max(end)))?;
        reader.pause(onlooker)
    }
}

/// Deletes the records before each lowest unfinished one, which would otherwise be back once the
/// group's offsets expire.
pub(super) fn delete_finished(onlooker: &Onlooker, backlogs: &[Backlog]) -> Result<()> {
    let (mut before, failed) = (TopicPartitionList::new(), failed("delete records"));
    for backlog in backlogs {
        let Backlog { place: (topic, index), log, checkpoint, .. } = backlog.refreshed(onlooker)?;
        let offset = checkpoint.offset().min(log.end);
        if offset > log.start {
            before.add_partition_offset(&topic, index, Offset::Offset(offset)).map_err(&failed)?;
        }
    }
    if before.count() == 0 {
        return Ok(());
    }
    topology::delete_records(&onlooker.settings, &before).map_err(failed)
}
