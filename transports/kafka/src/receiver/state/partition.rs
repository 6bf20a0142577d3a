//! One partition, from its assignment to its removal: its buffer, its offsets and its commits.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Progress, Receipt},
};

use super::{AssignmentId, Clock};
use crate::{
    offsets::{Admission, Checkpoint, CrashGuardState, OffsetTracker, SUSPECT_WINDOW},
    record::{RawRecord, Record},
    topology::{Role, TopicPartition},
    wire,
};

/// A record that is fetched and not in flight.
pub(in crate::receiver) struct FetchedRecord {
    raw: RawRecord,
    /// The record is not delivered before this is due.
    not_before: Progress,
    /// Whether the core has released the record, so that the checkpoint lists it already.
    requeued: bool,
}

impl FetchedRecord {
    pub(in crate::receiver) fn new(raw: RawRecord, not_before: Progress) -> Self {
        Self { raw, not_before, requeued: false }
    }
}

/// What a partition can deliver next.
pub(super) enum Next {
    /// This record, with the retry state that the checkpoint has for it.
    Record(RawRecord, Progress),
    /// Nothing, until more records are fetched or finished.
    Nothing,
    /// Nothing, until this much time has passed.
    DueIn(Duration),
}

/// A snapshot of a partition's checkpoint, ready to be committed.
pub(in crate::receiver) struct PendingCommit {
    pub(in crate::receiver) partition: TopicPartition,
    pub(in crate::receiver) offset: i64,
    pub(in crate::receiver) metadata: String,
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
    pub(super) fn assignment(&self) -> AssignmentId {
        self.assignment
    }

    pub(super) fn is_committed(&self) -> bool {
        self.committed_version.load(Ordering::Acquire) >= self.version
    }
}

pub(in crate::receiver) struct Partition {
    role: Role,
    topic: Arc<str>,
    index: i32,
    offsets: OffsetTracker,
    /// The crash guard's state as the last owner committed it.
    inherited: CrashGuardState,
    /// If the last owner died, it may have been handling any record below this offset.
    suspect_below: i64,
    /// The version that says that this worker owns the partition. [`Self::claim`] sets it.
    claim_version: Option<u64>,
    /// The fetched records in offset order. Requeued records are therefore at the front.
    buffer: VecDeque<FetchedRecord>,
    buffered_bytes: usize,
    in_flight: usize,
    paused: bool,
    revoked: bool,
    /// Counts the changes to the checkpoint that are worth a commit.
    version: u64,
    /// The last version that is committed. Tickets share it, since they can outlive the partition.
    committed_version: Arc<AtomicU64>,
}

impl Partition {
    /// `log_end` narrows down which records are suspects. It matters only if the last owner died.
    pub(in crate::receiver) fn new(
        role: Role,
        (topic, index): TopicPartition,
        checkpoint: Checkpoint,
        log_end: Option<i64>,
    ) -> Self {
        let window_end = checkpoint.next_offset.saturating_add(SUSPECT_WINDOW);
        let suspect_below = match checkpoint.crash_guard.is_owned {
            true => window_end.min(log_end.unwrap_or(i64::MAX)),
            false => 0,
        };
        Self {
            role,
            topic,
            index,
            inherited: checkpoint.crash_guard.clone(),
            suspect_below,
            claim_version: None,
            offsets: OffsetTracker::new(checkpoint),
            buffer: VecDeque::new(),
            buffered_bytes: 0,
            in_flight: 0,
            paused: false,
            revoked: false,
            version: 0,
            committed_version: Arc::default(),
        }
    }

    pub(super) fn role(&self) -> Role {
        self.role
    }

    pub(in crate::receiver) fn topic(&self) -> &str {
        &self.topic
    }

    pub(in crate::receiver) fn index(&self) -> i32 {
        self.index
    }

    pub(super) fn topic_partition(&self) -> TopicPartition {
        (Arc::clone(&self.topic), self.index)
    }

    pub(super) fn is(&self, topic: &str, index: i32) -> bool {
        self.index == index && *self.topic == *topic
    }

    pub(in crate::receiver) fn is_paused(&self) -> bool {
        self.paused
    }

    pub(super) fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked
    }

    pub(super) fn revoke(&mut self) {
        self.revoked = true;
    }

    pub(super) fn has_in_flight(&self) -> bool {
        self.in_flight > 0
    }

    pub(super) fn buffered(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }
}

// Delivering and settling.
impl Partition {
    pub(super) fn push(&mut self, record: FetchedRecord) {
        self.buffered_bytes += record.raw.size();
        self.buffer.push_back(record);
    }

    /// Takes the next unfinished record from the buffer, and counts it as in flight.
    pub(super) fn take_next(&mut self, clock: &impl Clock) -> Result<Next> {
        while let Some(next) = self.buffer.front().filter(|_| !self.revoked) {
            let (offset, wait) = (next.raw.offset, clock.time_until(next.not_before));
            if !wait.is_zero() {
                return Ok(Next::DueIn(wait));
            }
            let unfinished = &self.offsets.checkpoint().unfinished;
            let admission = match next.requeued.then(|| unfinished.get(&offset)).flatten() {
                Some(&retry_state) => Admission::Deliver(retry_state),
                None => self.offsets.admit(offset),
            };
            let retry_state = match admission {
                Admission::Deliver(retry_state) => Some(retry_state),
                Admission::Skip => {
                    // The checkpoint may have changed: reaching this record may have passed a
                    // listed record that was since deleted, or a gap before a removed range.
                    self.version += 1;
                    None
                }
                Admission::Full => break,
                Admission::Rewound => {
                    self.reset_to(offset)?;
                    continue;
                }
            };
            let Some(FetchedRecord { raw, .. }) = self.buffer.pop_front() else { break };
            self.buffered_bytes -= raw.size();
            if let Some(retry_state) = retry_state {
                self.in_flight += 1;
                return Ok(Next::Record(raw, retry_state));
            }
        }
        Ok(Next::Nothing)
    }

    /// Forgets the checkpoint after the log has gone back, since its offsets name other records.
    /// This fails if records are in flight, as their settlements would finish the wrong records.
    fn reset_to(&mut self, offset: i64) -> Result<()> {
        let text =
            format!("the log of `{}` [{}] has gone back to {offset}", self.topic, self.index);
        if self.in_flight > 0 {
            return Err(Error::new(ErrorKind::Connection, text));
        }
        tracing::warn!("{text}");
        self.offsets = OffsetTracker::new(Checkpoint::at(offset));
        self.offsets.crash_guard_mut().is_owned = self.claim_version.is_some();
        (self.inherited, self.suspect_below) = (CrashGuardState::default(), 0);
        Ok(())
    }

    /// Decodes a record. Its attempts and due time come from the checkpoint's `retry_state` or from
    /// its own headers, whichever has more attempts.
    pub(super) fn delivery(
        &self,
        receipt: Receipt,
        raw: RawRecord,
        retry_state: Progress,
        clock: &impl Clock,
    ) -> Delivery {
        let is_copy = self.role == Role::Delay;
        let crashes = self.inherited.count(raw.offset, self.suspect_below);
        let in_headers = wire::progress(&raw, is_copy);
        let progress =
            if retry_state.attempts > in_headers.attempts { retry_state } else { in_headers };
        let message = wire::decode(raw, Arc::clone(&self.topic), self.index, is_copy);
        let sent_at = message.properties().and_then(Record::timestamp);

        let mut delivery = Delivery::new(receipt, message);
        (delivery.attempts, delivery.wait) = (progress.attempts, clock.time_until(progress));
        (delivery.sent_at, delivery.crashes) = (sent_at, crashes);
        // Kafka cannot tell whether a record was delivered before, so any record may have been.
        delivery.redelivered = true;
        delivery
    }

    pub(super) fn finish(&mut self, offset: i64) {
        self.offsets.finish(offset);
        self.in_flight -= 1;
        self.version += 1;
    }

    pub(super) fn set_retry_state(&mut self, offset: i64, progress: Progress) {
        self.offsets.set_retry_state(offset, progress);
        self.version += 1;
    }

    /// Puts a released record back in the buffer, in offset order.
    pub(super) fn requeue(&mut self, raw: RawRecord) {
        self.in_flight -= 1;
        self.buffered_bytes += raw.size();
        let at = self.buffer.partition_point(|next| next.requeued && next.raw.offset < raw.offset);
        let record = FetchedRecord { raw, not_before: Progress::default(), requeued: true };
        self.buffer.insert(at, record);
    }
}

// The crash guard.
impl Partition {
    /// Records in the checkpoint that this worker owns the partition, once there is a record to
    /// deliver. Returns `false` while deliveries must wait for that to be committed.
    pub(super) fn claim(&mut self) -> bool {
        let Some(first) = self.buffer.front().filter(|_| !self.revoked) else { return true };
        if self.claim_version.is_none() {
            // With no commit yet, the checkpoint is at zero, which may be before the log's start.
            if *self.offsets.checkpoint() == Checkpoint::default() {
                self.offsets = OffsetTracker::new(Checkpoint::at(first.raw.offset));
            }
            let was_owned = std::mem::replace(&mut self.offsets.crash_guard_mut().is_owned, true);
            self.version += u64::from(!was_owned);
        }
        let claim_version = *self.claim_version.get_or_insert(self.version);
        self.committed_version.load(Ordering::Acquire) >= claim_version
    }

    /// Undoes [`Self::claim`], so that the next owner does not assume a crash.
    pub(super) fn disown(&mut self) {
        if self.claim_version.is_some() {
            self.offsets.crash_guard_mut().disown(&self.inherited);
            self.version += 1;
        }
    }

    pub(super) fn set_crash_count(&mut self, offset: i64, count: u32) {
        self.offsets.crash_guard_mut().mark(offset, count);
        self.version += 1;
    }
}

// Commits and lag.
impl Partition {
    /// Takes a snapshot of the checkpoint, if it has changed since the last confirmed commit.
    pub(super) fn pending_commit(&self) -> Option<PendingCommit> {
        let checkpoint = self.offsets.checkpoint();
        (self.version > self.committed_version.load(Ordering::Acquire)).then(|| PendingCommit {
            partition: self.topic_partition(),
            offset: checkpoint.offset(),
            metadata: checkpoint.encode(),
            version: self.version,
            committed_version: Arc::clone(&self.committed_version),
        })
    }

    /// Returns a ticket for all changes so far.
    pub(super) fn commit_ticket(&self, assignment: AssignmentId) -> CommitTicket {
        let committed_version = Arc::clone(&self.committed_version);
        CommitTicket { assignment, version: self.version, committed_version }
    }

    /// Counts the unfinished records of `log`, given that the consumer has read up to `position`.
    pub(super) fn lag(&self, log: Range<i64>, position: i64) -> u64 {
        let checkpoint = self.offsets.checkpoint();
        // The offsets from `next_offset` to the first buffered record, or to `position`, are gaps
        // such as transaction markers.
        let unread = self.buffer.front().map_or(position, |next| next.raw.offset);
        let unread = unread.max(checkpoint.next_offset).max(log.start);
        checkpoint.count_unfinished(log.start..checkpoint.next_offset)
            + checkpoint.count_unfinished(unread..log.end)
    }
}
