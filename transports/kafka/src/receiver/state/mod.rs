//! The consumer's state: its partitions, their buffered records, and the records in flight.
//!
//! Nothing here does I/O, takes a lock or reads the time, so the `simulation` test can drive it
//! through any order of events.

mod backpressure;
mod in_flight;
mod partition;
#[cfg(test)]
mod simulation;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use wirecall_core::{
    Error, Result,
    transport::{Delivery, Intent, Progress, Receipt, Room, Settlement},
};

pub(super) use self::{
    backpressure::PauseChanges,
    partition::{CommitTicket, FetchedRecord, Partition, PendingCommit},
};
use self::{in_flight::InFlightTable, partition::Next};
use crate::topology::{Role, TopicPartition};

/// Identifies one assignment of a partition. A partition that is assigned again gets a new id, so a
/// late settlement from one assignment never changes a later one.
type AssignmentId = u64;

/// Converts between due times and waits.
pub(super) trait Clock {
    /// How long it is until `progress` is due.
    fn time_until(&self, progress: Progress) -> Duration;
    /// The retry state of a record that has failed `attempts` times and is due after `wait`.
    fn due_after(&self, attempts: u32, wait: Duration) -> Progress;
}

/// Consecutive fetched records of one partition.
pub(super) struct FetchedBatch {
    pub(super) topic: String,
    pub(super) index: i32,
    pub(super) records: Vec<FetchedRecord>,
}

/// The result of [`ConsumerState::settle`].
pub(super) enum SettleOutcome {
    /// The settlement is applied, and the next periodic commit will store any change.
    Applied,
    /// The settlement is applied, but it has succeeded only once this ticket is committed.
    NeedsCommit(CommitTicket),
    /// The receipt was settled before, or its partition was removed. No record was settled.
    Stale,
}

/// The state of both consumers of a receiver.
#[derive(Default)]
pub(super) struct ConsumerState {
    partitions: BTreeMap<AssignmentId, Partition>,
    last_assignment: AssignmentId,
    /// The partition at which the next round of deliveries starts.
    round_robin_start: AssignmentId,
    in_flight: InFlightTable,
    /// Whether the last call to `deliver` had nothing to return, so that the core is waiting.
    receiver_waiting: bool,
    /// For each role, whether a caller waits for a commit.
    commit_requested: [bool; 2],
    /// For each role, whether its poll thread waits for full buffers to drain.
    waiting_for_drain: [bool; 2],
    has_crash_guard: bool,
    at_most_once: bool,
    closing: bool,
    failure: Option<Error>,
}

// Starting and stopping.
impl ConsumerState {
    pub(super) fn new(intent: &Intent) -> Self {
        Self {
            has_crash_guard: intent.guards,
            at_most_once: intent.at_most_once,
            ..Self::default()
        }
    }

    /// Makes `deliver` and `recall` return `error`, unless there was an earlier failure.
    pub(super) fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(error);
    }

    pub(super) fn close(&mut self) {
        self.closing = true;
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing
    }

    /// Records in every checkpoint that this worker has shut down cleanly.
    pub(super) fn disown_all(&mut self) {
        self.partitions.values_mut().for_each(Partition::disown);
    }

    fn check_failure(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

// Assignment and revocation. A revocation calls `revoke`, waits while `has_revoked_in_flight`,
// calls `disown_revoked`, commits, and calls `remove_revoked`.
impl ConsumerState {
    pub(super) fn assign(&mut self, partition: Partition) {
        self.last_assignment += 1;
        self.partitions.insert(self.last_assignment, partition);
    }

    pub(super) fn assigned(&self, role: Role) -> Vec<TopicPartition> {
        self.partitions_of(role).map(Partition::topic_partition).collect()
    }

    /// Stops deliveries from each partition for whose topic and index `is_revoked` is true.
    pub(super) fn revoke(&mut self, role: Role, is_revoked: impl Fn(&str, i32) -> bool) {
        for partition in self.partitions_of_mut(role) {
            if is_revoked(partition.topic(), partition.index()) {
                partition.revoke();
            }
        }
    }

    /// Returns the receipts of revoked or removed partitions that no earlier call has returned.
    pub(super) fn recall(&mut self) -> Result<Vec<Receipt>> {
        self.check_failure()?;
        Ok(self.in_flight.recall(|id| self.partitions.get(&id).is_none_or(Partition::is_revoked)))
    }

    pub(super) fn has_revoked_in_flight(&self, role: Role) -> bool {
        self.partitions_of(role)
            .any(|partition| partition.is_revoked() && partition.has_in_flight())
    }

    /// Records in the checkpoint of each revoked partition that this worker gave it up cleanly.
    ///
    /// While the receiver is closing this does nothing. A clean shutdown has recorded the same
    /// already, and any other must look like a crash to the next owner.
    pub(super) fn disown_revoked(&mut self, role: Role) {
        if !self.closing {
            let revoked = self.partitions_of_mut(role).filter(|partition| partition.is_revoked());
            revoked.for_each(Partition::disown);
        }
    }

    /// Removes the revoked partitions. The receipts of their records in flight become stale.
    pub(super) fn remove_revoked(&mut self, role: Role) -> Vec<Partition> {
        let revoked = self
            .partitions
            .extract_if(.., |_, partition| partition.role() == role && partition.is_revoked());
        revoked.map(|(_, partition)| partition).collect()
    }

    fn partitions_of(&self, role: Role) -> impl Iterator<Item = &Partition> {
        self.partitions.values().filter(move |partition| partition.role() == role)
    }

    fn partitions_of_mut(&mut self, role: Role) -> impl Iterator<Item = &mut Partition> {
        self.partitions.values_mut().filter(move |partition| partition.role() == role)
    }
}

// Fetching, delivering and settling.
impl ConsumerState {
    /// Adds records to their partition's buffer, or drops them if it has just been removed.
    pub(super) fn buffer(&mut self, role: Role, batch: FetchedBatch) {
        let FetchedBatch { topic, index, records } = batch;
        let mut partitions = self.partitions_of_mut(role);
        if let Some(partition) = partitions.find(|partition| partition.is(&topic, index)) {
            records.into_iter().for_each(|record| partition.push(record));
        }
    }

    /// Takes as many buffered records as fit in `room`, from each partition in turn. Also returns
    /// how long it is until the next record of the delay topic is due.
    pub(super) fn deliver(
        &mut self,
        room: Room,
        clock: &impl Clock,
    ) -> Result<(Vec<Delivery>, Option<Duration>)> {
        self.check_failure()?;
        let buffered: usize = self.partitions.values().map(Partition::buffered).sum();
        let mut deliveries = Vec::with_capacity(buffered.min(room.messages));
        let (mut bytes, mut next_due) = (0, None::<Duration>);
        let start = self.round_robin_start;
        let in_turn = self.partitions.range(start..).chain(self.partitions.range(..start));
        let ids: Vec<_> = in_turn.map(|(id, _)| *id).collect();
        for id in ids {
            let Some(partition) = self.partitions.get_mut(&id) else { continue };
            if self.has_crash_guard && !partition.claim() {
                self.commit_requested[partition.role() as usize] = true;
                continue;
            }
            while deliveries.len() < room.messages && bytes < room.bytes {
                let (raw, retry_state) = match partition.take_next(clock)? {
                    Next::Record(raw, retry_state) => (raw, retry_state),
                    Next::Nothing => break,
                    Next::DueIn(wait) => {
                        next_due = Some(next_due.map_or(wait, |earlier| earlier.min(wait)));
                        break;
                    }
                };
                bytes += raw.size();
                let receipt = self.in_flight.insert(id, raw.clone());
                deliveries.push(partition.delivery(receipt, raw, retry_state, clock));
                self.round_robin_start = id + 1;
            }
        }
        self.receiver_waiting = deliveries.is_empty();
        Ok((deliveries, next_due))
    }

    pub(super) fn is_receiver_waiting(&self) -> bool {
        self.receiver_waiting
    }

    /// Whether a receipt can still be settled.
    pub(super) fn is_live(&self, receipt: Receipt) -> bool {
        self.in_flight.get(receipt).is_some_and(|(id, _)| self.partitions.contains_key(&id))
    }

    /// Applies a settlement. The copy of a retry or a dead letter must be stored already.
    pub(super) fn settle(
        &mut self,
        receipt: Receipt,
        settlement: &Settlement,
        clock: &impl Clock,
    ) -> SettleOutcome {
        let Some((id, offset)) = self.in_flight.get(receipt) else { return SettleOutcome::Stale };
        let Some(partition) = self.partitions.get_mut(&id) else {
            self.in_flight.remove(receipt);
            return SettleOutcome::Stale;
        };
        let needs_commit = match settlement {
            Settlement::Done(_) => {
                self.in_flight.remove(receipt);
                partition.finish(offset);
                // Under at least once an ack need not wait. If its commit is lost, so are those of
                // all later records of its partition, so they run again in order.
                self.at_most_once
            }
            Settlement::Retry { .. } | Settlement::DeadLetter { .. } => {
                self.in_flight.remove(receipt);
                partition.finish(offset);
                true
            }
            Settlement::Hold { attempts, wait, .. } => {
                // A wait of zero would give the due time zero. The metadata counts due times from
                // the earliest, so all the others would then take many more bytes.
                let wait = (*wait).max(Duration::from_nanos(1));
                partition.set_retry_state(offset, clock.due_after(*attempts, wait));
                true
            }
            Settlement::Release(_) => {
                partition.requeue(self.in_flight.remove(receipt));
                false
            }
        };
        if !needs_commit {
            return SettleOutcome::Applied;
        }
        self.commit_requested[partition.role() as usize] = true;
        SettleOutcome::NeedsCommit(partition.commit_ticket(id))
    }

    /// Sets a record's crash count and requests a commit. Returns `None` if the receipt is stale.
    pub(super) fn mark(&mut self, receipt: Receipt, crashes: u32) -> Option<CommitTicket> {
        let (id, offset) = self.in_flight.get(receipt)?;
        let partition = self.partitions.get_mut(&id)?;
        partition.set_crash_count(offset, crashes);
        self.commit_requested[partition.role() as usize] = true;
        Some(partition.commit_ticket(id))
    }

    /// Drops a record in flight after the core was told that its receipt is stale.
    pub(super) fn forget(&mut self, receipt: Receipt) {
        if self.in_flight.get(receipt).is_some() {
            self.in_flight.remove(receipt);
        }
    }
}

// Commits and lag.
impl ConsumerState {
    pub(super) fn request_commit(&mut self, role: Role) {
        self.commit_requested[role as usize] = true;
    }

    pub(super) fn is_commit_requested(&self, role: Role) -> bool {
        self.commit_requested[role as usize]
    }

    pub(super) fn clear_commit_request(&mut self, role: Role) {
        self.commit_requested[role as usize] = false;
    }

    /// Takes a snapshot of each checkpoint that has changed since its last confirmed commit.
    pub(super) fn pending_commits(&self, role: Role) -> Vec<PendingCommit> {
        self.partitions_of(role).filter_map(Partition::pending_commit).collect()
    }

    /// Whether the changes that `ticket` stands for are committed. Returns `None` while they are
    /// not but still may be, and `Some(false)` once the partition was removed without them.
    pub(super) fn is_committed(&self, ticket: &CommitTicket) -> Option<bool> {
        let is_committed = ticket.is_committed();
        let is_final = is_committed || !self.partitions.contains_key(&ticket.assignment());
        is_final.then_some(is_committed)
    }

    /// Counts the unfinished records of each partition of the main consumer. `offsets` gives a
    /// partition's log range and the consumer's position in it, or `None` to leave it out.
    pub(super) fn lags(
        &self,
        offsets: impl Fn(&TopicPartition) -> Option<(Range<i64>, i64)>,
    ) -> Vec<(TopicPartition, u64)> {
        let lag = |partition: &Partition| {
            let name = partition.topic_partition();
            let (log, position) = offsets(&name)?;
            Some((name, partition.lag(log, position)))
        };
        self.partitions_of(Role::Main).filter_map(lag).collect()
    }
}
