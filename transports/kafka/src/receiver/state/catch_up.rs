//! Which parts of the log must be read again for the parked keys that are due.

use std::ops::Range;

use wirecall_core::Error;

use super::{AssignmentId, ConsumerState, Usage};
use crate::{record::RawRecord, topology::TopicPartition};

/// The most records of one read. Few are read after a seek, which is often made for one record.
const READ_RECORDS: usize = 4096;
const READ_RECORDS_AFTER_SEEK: usize = 512;
/// The partitions with parked keys share these bytes for their reads, within the next two limits. A
/// partition keeps up to two reads in memory.
const TOTAL_READ_BYTES: usize = 8 << 20;
const MIN_READ_BYTES: usize = 128 << 10;
const MAX_READ_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct CatchUp {
    /// The partition that was read last.
    last_read: AssignmentId,
    /// Why the last request failed, if it did.
    pub(super) error: Option<Error>,
    /// Since when parked keys have been due, with no room for any of their records in the core.
    pub(super) full_since: Option<u64>,
}

/// A request to read a partition from the start of `offsets`, until their end or `limit`.
pub(in crate::receiver) struct ReadRequest {
    assignment: AssignmentId,
    pub(in crate::receiver) partition: TopicPartition,
    pub(in crate::receiver) offsets: Range<i64>,
    pub(in crate::receiver) limit: Usage,
}

impl ConsumerState {
    pub(in crate::receiver) fn wants_read(&self) -> bool {
        self.partitions.values().any(|partition| partition.wanted_read().is_some())
    }

    /// Returns the next read. The partitions take turns.
    pub(in crate::receiver) fn next_read(&mut self) -> Option<ReadRequest> {
        let next = self.catch_up.last_read + 1;
        let mut in_turn = self.partitions.range(next..).chain(self.partitions.range(..next));
        let (&assignment, partition, (offsets, seeks)) =
            in_turn.find_map(|(id, partition)| Some((id, partition, partition.wanted_read()?)))?;
        self.catch_up.last_read = assignment;
        let sharing = self.partitions.values().filter(|partition| partition.has_parked()).count();
        let limit = Usage {
            records: if seeks { READ_RECORDS_AFTER_SEEK } else { READ_RECORDS },
            bytes: (TOTAL_READ_BYTES / sharing).clamp(MIN_READ_BYTES, MAX_READ_BYTES),
        };
        Some(ReadRequest { assignment, partition: partition.topic_partition(), offsets, limit })
    }

    /// Takes in all the `records` from the start of the request's offsets up to `end`.
    pub(in crate::receiver) fn end_read(
        &mut self,
        request: &ReadRequest,
        (records, end): (Vec<RawRecord>, i64),
        now: u64,
    ) {
        if let Some(partition) = self.partitions.get_mut(&request.assignment) {
            let keep = Usage { records: READ_RECORDS, ..request.limit };
            partition.add_read(request.offsets.start..end, records, keep, now);
        }
    }

    pub(in crate::receiver) fn set_read_error(&mut self, error: Option<Error>) {
        self.catch_up.error = error;
    }

    /// The partitions for which [`Self::log_starts_at`] should be called from time to time.
    pub(in crate::receiver) fn parked_partitions(&self) -> Vec<TopicPartition> {
        let parked = self.partitions.values().filter(|partition| partition.has_parked());
        parked.map(|partition| partition.topic_partition()).collect()
    }

    /// Drops and reports the parked records that retention has deleted.
    pub(in crate::receiver) fn log_starts_at(&mut self, name: &TopicPartition, at: i64, now: u64) {
        if let Some(partition) = self.partitions.values_mut().find(|it| it.is(&name.0, name.1)) {
            partition.log_starts_at(at, now);
        }
    }
}
