//! A partition's commits, its lag, and its part in the crash guard.

use std::{
    borrow::Cow,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use super::Partition;
use crate::{
    keys_topic::KeysRecord,
    offsets::{Checkpoint, LIST_BYTES, OffsetTracker},
    receiver::state::AssignmentId,
    topology::TopicPartition,
};

/// A snapshot of a partition's checkpoint, ready to be committed.
pub(in crate::receiver) struct PendingCommit {
    pub(in crate::receiver) partition: TopicPartition,
    pub(in crate::receiver) offset: i64,
    pub(in crate::receiver) metadata: String,
    /// The pieces of the table that must be in the keys topic before this is committed. If they
    /// cannot be written, the state must be told before the next snapshot.
    pub(in crate::receiver) pieces: Vec<KeysRecord>,
    version: u64,
    committed_version: Arc<AtomicU64>,
}

impl PendingCommit {
    /// Records that the broker has stored this commit. A partition's commits must be confirmed in
    /// the order of their snapshots.
    pub(in crate::receiver) fn confirm(self) {
        self.committed_version.store(self.version, Ordering::Release);
    }
}

/// Lets a caller find out when a partition's changes up to some moment are committed.
pub(in crate::receiver) struct CommitTicket {
    assignment: AssignmentId,
    version: u64,
    committed_version: Arc<AtomicU64>,
}

impl CommitTicket {
    pub(in crate::receiver::state) fn assignment(&self) -> AssignmentId {
        self.assignment
    }

    pub(in crate::receiver::state) fn is_committed(&self) -> bool {
        self.committed_version.load(Ordering::Acquire) >= self.version
    }
}

// The crash guard.
impl Partition {
    /// Records in the checkpoint that this worker owns the partition, once there is a record to
    /// deliver. Returns `false` while deliveries must wait for that to be committed.
    pub(in crate::receiver::state) fn claim(&mut self) -> bool {
        let first = self.buffer.front().map(|next| next.raw.offset).or(self.parked.first_offset());
        let Some(first) = first.filter(|_| !self.revoked) else { return true };
        if self.claim_version.is_none() {
            // With no commit yet, the checkpoint is at zero, which may be before the log's start.
            if *self.offsets.checkpoint() == Checkpoint::default() {
                self.offsets = OffsetTracker::new(Checkpoint::at(first));
            }
            let was_owned = std::mem::replace(&mut self.offsets.crash_guard_mut().is_owned, true);
            self.version += u64::from(!was_owned);
        }
        let claim_version = *self.claim_version.get_or_insert(self.version);
        self.committed_version.load(Ordering::Acquire) >= claim_version
    }

    /// Undoes [`Self::claim`], so that the next owner does not assume a crash.
    pub(in crate::receiver::state) fn disown(&mut self) {
        if self.claim_version.is_some() {
            self.offsets.crash_guard_mut().disown(&self.inherited);
            self.version += 1;
        }
    }

    pub(in crate::receiver::state) fn set_crash_count(&mut self, offset: i64, count: u32) {
        self.offsets.crash_guard_mut().mark(offset, count);
        self.version += 1;
    }
}

// Commits and lag.
impl Partition {
    /// Takes a snapshot of the checkpoint, if it has changed since the last confirmed commit.
    pub(in crate::receiver::state) fn pending_commit(&mut self) -> Option<PendingCommit> {
        if self.is_loading {
            return None;
        }
        let pieces = self.write_table();
        if !self.has_uncommitted() {
            return None;
        }
        let mut checkpoint = Cow::Borrowed(self.offsets.checkpoint());
        if let Some(parked) = self.table.pointer().zip(self.parked.first_offset()) {
            checkpoint.to_mut().parked = Some(parked);
        }
        Some(PendingCommit {
            partition: self.topic_partition(),
            offset: checkpoint.offset(),
            metadata: checkpoint.encode(),
            pieces,
            version: self.version,
            committed_version: Arc::clone(&self.committed_version),
        })
    }

    pub(in crate::receiver::state) fn has_uncommitted(&self) -> bool {
        self.version > self.committed_version.load(Ordering::Acquire)
    }

    /// Whether the commit metadata surely has room for every retry state.
    pub(in crate::receiver::state) fn fits_retry_states(&self) -> bool {
        self.offsets.checkpoint().list_sizes().1 <= LIST_BYTES
    }

    /// Has the next periodic commit include the partition.
    pub(in crate::receiver::state) fn touch(&mut self) {
        self.version += 1;
    }

    /// Returns a ticket for all changes so far.
    pub(in crate::receiver::state) fn commit_ticket(
        &self,
        assignment: AssignmentId,
    ) -> CommitTicket {
        let committed_version = Arc::clone(&self.committed_version);
        CommitTicket { assignment, version: self.version, committed_version }
    }

    /// Counts the unfinished records of `log`, given that the consumer has read up to `position`.
    pub(in crate::receiver::state) fn lag(&self, log: Range<i64>, position: i64) -> u64 {
        let checkpoint = self.offsets.checkpoint();
        // The offsets from `next_offset` to the first buffered record, or to `position`, are gaps
        // such as transaction markers.
        let unread = self.buffer.front().map_or(position, |next| next.raw.offset);
        let unread = unread.max(checkpoint.next_offset).max(log.start);
        let parked = self.parked.totals();
        parked.keyed
            + parked.delayed
            + checkpoint.count_unfinished(log.start..checkpoint.next_offset)
            + checkpoint.count_unfinished(unread..log.end)
    }
}
