//! Which parts of the log must be read again for the parked keys that are due.

use std::{collections::BTreeMap, ops::Range};

use wirecall_core::{Error, Result};

use super::{AssignmentId, ConsumerState, Partition, Usage};
use crate::{record::RawRecord, topology::TopicPartition};

/// The most records of one read. Few are read after a seek, which is often made for one record.
const READ_RECORDS: usize = 4096;
const READ_RECORDS_AFTER_SEEK: usize = 512;
/// The partitions with parked keys share these bytes for their reads, within the next two limits. A
/// partition keeps up to two reads in memory.
const TOTAL_READ_BYTES: usize = 8 << 20;
const MIN_READ_BYTES: usize = 128 << 10;
const MAX_READ_BYTES: usize = 1 << 20;
/// After a failed read a partition waits for this many milliseconds, which double with each further
/// failure. One thread makes all reads, and a read can take the whole timeout to fail.
const MIN_BACKOFF: u64 = 1000;
const MAX_BACKOFF: u64 = 60_000;

#[derive(Default)]
pub(super) struct CatchUp {
    /// The partition that was read last.
    last_read: AssignmentId,
    /// The partitions whose last reads failed.
    failures: BTreeMap<AssignmentId, ReadFailure>,
    /// Since when parked keys have been due, with no room for any of their records in the core.
    pub(super) full_since: Option<u64>,
}

struct ReadFailure {
    error: Error,
    at: u64,
    backoff: u64,
}

impl CatchUp {
    /// The read that a partition wants, unless it is backing off.
    fn due_read(&self, id: AssignmentId, it: &Partition, now: u64) -> Option<(Range<i64>, bool)> {
        let is_backing_off = |failure: &ReadFailure| now < failure.at + failure.backoff;
        it.wanted_read().filter(|_| !self.failures.get(&id).is_some_and(is_backing_off))
    }
}

/// A request to read a partition from the start of `offsets`, until their end or `limit`.
pub(in crate::receiver) struct ReadRequest {
    assignment: AssignmentId,
    pub(in crate::receiver) partition: TopicPartition,
    pub(in crate::receiver) offsets: Range<i64>,
    pub(in crate::receiver) limit: Usage,
}

impl ConsumerState {
    pub(in crate::receiver) fn wants_read(&self, now: u64) -> bool {
        self.partitions.iter().any(|(&id, it)| self.catch_up.due_read(id, it, now).is_some())
    }

    /// Returns the next read. The partitions take turns.
    pub(in crate::receiver) fn next_read(&mut self, now: u64) -> Option<ReadRequest> {
        let next = self.catch_up.last_read + 1;
        let mut in_turn = self.partitions.range(next..).chain(self.partitions.range(..next));
        let (assignment, partition, (offsets, seeks)) =
            in_turn.find_map(|(&id, it)| Some((id, it, self.catch_up.due_read(id, it, now)?)))?;
        self.catch_up.last_read = assignment;
        let sharing = self.partitions.values().filter(|partition| partition.has_parked()).count();
        let limit = Usage {
            records: if seeks { READ_RECORDS_AFTER_SEEK } else { READ_RECORDS },
            bytes: (TOTAL_READ_BYTES / sharing).clamp(MIN_READ_BYTES, MAX_READ_BYTES),
        };
        Some(ReadRequest { assignment, partition: partition.topic_partition(), offsets, limit })
    }

    /// Takes in all the records from the start of the request's offsets up to some offset.
    pub(in crate::receiver) fn end_read(
        &mut self,
        request: &ReadRequest,
        result: Result<(Vec<RawRecord>, i64)>,
        now: u64,
    ) {
        let failures = &mut self.catch_up.failures;
        let before = failures.remove(&request.assignment);
        failures.retain(|id, _| self.partitions.contains_key(id));
        let Some(partition) = self.partitions.get_mut(&request.assignment) else { return };
        match result {
            Ok((records, end)) => {
                let keep = Usage { records: READ_RECORDS, ..request.limit };
                partition.add_read(request.offsets.start..end, records, keep, now);
            }
            Err(error) => {
                let backoff = before.map_or(MIN_BACKOFF, |it| (2 * it.backoff).min(MAX_BACKOFF));
                failures.insert(request.assignment, ReadFailure { error, at: now, backoff });
            }
        }
    }

    /// Why a partition's last read failed, if it still waits for one.
    pub(super) fn read_error(&self, id: AssignmentId) -> Option<&Error> {
        let failure = self.catch_up.failures.get(&id)?;
        self.partitions.get(&id)?.wanted_read().map(|_| &failure.error)
    }

    /// The partitions for which [`Self::log_starts_at`] should be called from time to time. One
    /// that cannot be read is left out, since it could make the request fail for all.
    pub(in crate::receiver) fn parked_partitions(&self) -> Vec<TopicPartition> {
        let parked = self.partitions.iter().filter(|(_, partition)| partition.has_parked());
        let readable = parked.filter(|(id, _)| self.read_error(**id).is_none());
        readable.map(|(_, partition)| partition.topic_partition()).collect()
    }

    /// Drops and reports the parked records that retention has deleted.
    pub(in crate::receiver) fn log_starts_at(&mut self, name: &TopicPartition, at: i64, now: u64) {
        if let Some(partition) = self.partitions.values_mut().find(|it| it.is(&name.0, name.1)) {
            partition.log_starts_at(at, now);
        }
    }
}
