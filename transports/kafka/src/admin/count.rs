//! Counts the records that a group has not finished. Every call blocks.
//!
//! Counting offsets would include gaps, and would not tell which records are due. So the first
//! records from the checkpoint's `next_offset` on are read, and only the rest of a long backlog is
//! counted by its offsets.

use std::{slice, sync::Arc, time::SystemTime};

use rdkafka::Offset;
use wirecall_core::{Result, transport::Progress};

use super::{inspector::Inspector, partitions::Backlog, reader::PartitionReader};
use crate::{
    client::watermarks,
    topology::{self, Role},
};

/// The most records, and roughly the most bytes, that are read from one partition.
const SAMPLE: usize = 1000;
const SAMPLE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Counts {
    pub(super) ready: u64,
    pub(super) delayed: u64,
}

impl Counts {
    pub(super) fn total(&self) -> u64 {
        self.ready + self.delayed
    }

    fn add(&mut self, progress: Progress) {
        *if progress.wait().is_zero() { &mut self.ready } else { &mut self.delayed } += 1;
    }
}

pub(super) fn unfinished(inspector: &Inspector, backlogs: &[Backlog]) -> Result<Counts> {
    let mut counts = Counts::default();
    for backlog in backlogs.iter().filter(|backlog| backlog.size() > 0) {
        let Backlog { checkpoint, log, parked, .. } = backlog;
        checkpoint
            .unfinished
            .range(..log.end)
            .for_each(|(_, &retry_state)| counts.add(retry_state));
        counts.ready += parked.count() - parked.waits().count() as u64;
        parked.waits().for_each(|progress| counts.add(progress));

        let is_waiting_tier = backlog.role == Role::Delay && backlog.partition.1 > 0;
        let mut unlisted = Backlog { parked: Arc::default(), ..backlog.clone() };
        unlisted.checkpoint.unfinished.clear();
        unlisted.checkpoint.parked = None;
        let mut reader = PartitionReader::new(unlisted, false);
        let sample = reader.batch(inspector, SAMPLE, SAMPLE_BYTES);
        reader.pause(inspector)?;
        for record in sample? {
            // Outside the waiting tiers even a delayed send counts as ready, since a worker must
            // first move it to its tier.
            counts.add(if is_waiting_tier { record.progress } else { Progress::default() });
        }

        let rest = reader.position..log.end;
        let due = if is_waiting_tier && !rest.is_empty() {
            due_before(inspector, backlog)?
        } else {
            rest.end
        };
        let due = due.max(rest.start).min(rest.end);
        counts.ready += checkpoint.count_unfinished(rest.start..due);
        counts.delayed += checkpoint.count_unfinished(due..rest.end);
    }
    Ok(counts)
}

/// Returns the offset before which all records of a delay tier are old enough to be due.
fn due_before(inspector: &Inspector, Backlog { partition, log, .. }: &Backlog) -> Result<i64> {
    let Some(wait) = topology::tier_wait_limit(partition.1) else { return Ok(log.start) };
    let cutoff = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(wait);
    let (cutoff, timeout) =
        (Offset::Offset(cutoff.as_millis() as i64), inspector.settings.connect_timeout);
    let younger = watermarks::offsets_at(
        &*inspector.consumer()?,
        slice::from_ref(partition),
        cutoff,
        timeout,
    );
    let younger = younger.map_err(inspector.failed("look up an offset by its time"))?;
    Ok(younger.get(partition).copied().unwrap_or(log.end))
}
