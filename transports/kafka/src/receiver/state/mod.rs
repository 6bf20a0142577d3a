//! The consumer's state: its partitions, their buffered records, and the records in flight.
//!
//! Nothing here does I/O, takes a lock or reads the time, so the `simulation` test can drive it
//! through any order of events.

mod backpressure;
mod catch_up;
mod deliveries;
mod in_flight;
mod keys_topic;
mod parked;
mod parking;
mod partition;
#[cfg(test)]
mod simulation;
mod status;
mod usage;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use wirecall_core::{
    Error, Result,
    transport::{Intent, Progress, Receipt},
};

pub(super) use self::{
    backpressure::PauseChanges,
    catch_up::ReadRequest,
    deliveries::SettleOutcome,
    keys_topic::Loads,
    partition::{CommitTicket, FetchedRecord, Partition, PendingCommit},
    usage::Usage,
};
use self::{
    catch_up::CatchUp,
    in_flight::InFlightTable,
    keys_topic::KeysTopic,
    parking::{MAX_TABLE_BYTES, Parking},
};
use crate::topology::{Role, TopicPartition};

/// Identifies one assignment of a partition. A partition that is assigned again gets a new id, so a
/// late settlement from one assignment never changes a later one.
type AssignmentId = u64;

/// Converts between due times and waits.
pub(super) trait Clock {
    /// The time in Unix milliseconds.
    fn now(&self) -> u64;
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

/// The state of both consumers of a receiver.
#[derive(Default)]
pub(super) struct ConsumerState {
    partitions: BTreeMap<AssignmentId, Partition>,
    last_assignment: AssignmentId,
    /// The partition at which the next round of deliveries starts.
    round_robin_start: AssignmentId,
    in_flight: InFlightTable,
    parking: Parking,
    keys_topic: KeysTopic,
    catch_up: CatchUp,
    /// About how much memory the tables of parked keys may take.
    max_table_bytes: usize,
    /// Whether the last call to `deliver` had nothing to return, so that the core is waiting.
    receiver_waiting: bool,
    /// For each role, whether a caller waits for a commit.
    commit_requested: [bool; 2],
    /// For each role, whether its poll thread waits for full buffers to drain.
    waiting_for_drain: [bool; 2],
    has_crash_guard: bool,
    at_most_once: bool,
    has_reported_status: bool,
    closing: bool,
    failure: Option<Error>,
}

// Starting and stopping.
impl ConsumerState {
    pub(super) fn new(intent: &Intent) -> Self {
        Self {
            has_crash_guard: intent.guards,
            at_most_once: intent.at_most_once,
            parking: Parking::new(intent),
            max_table_bytes: MAX_TABLE_BYTES,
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

    pub(super) fn check_failure(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

// Assignment and revocation. A revocation calls `revoke`, waits while `has_revoked_in_flight`,
// calls `disown_revoked`, commits, and calls `remove_revoked`.
impl ConsumerState {
    pub(super) fn assign(&mut self, mut partition: Partition) {
        partition.set_catch_up_limits(self.parking.catch_up_limits());
        self.keys_topic.is_needed |= partition.is_loading();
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

    /// Returns the receipts that the core must give back, and that no earlier call has returned.
    pub(super) fn recall(&mut self, clock: &impl Clock) -> Result<Vec<Receipt>> {
        self.check_failure()?;
        Ok(self.recall_records(clock.now()))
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
        let mut removed = Vec::from_iter(revoked.map(|(_, partition)| partition));
        removed.iter_mut().for_each(|partition| self.keys_topic.take_over_writes(partition));
        removed
    }

    fn partitions_of(&self, role: Role) -> impl Iterator<Item = &Partition> {
        self.partitions.values().filter(move |partition| partition.role() == role)
    }

    fn partitions_of_mut(&mut self, role: Role) -> impl Iterator<Item = &mut Partition> {
        self.partitions.values_mut().filter(move |partition| partition.role() == role)
    }
}

// Fetching.
impl ConsumerState {
    /// Adds records to their partition's buffer, or drops them if it has just been removed.
    pub(super) fn buffer(&mut self, role: Role, batch: FetchedBatch) {
        let FetchedBatch { topic, index, records } = batch;
        let mut partitions = self.partitions_of_mut(role);
        if let Some(partition) = partitions.find(|partition| partition.is(&topic, index)) {
            records.into_iter().for_each(|record| partition.push(record));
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

    /// Returns a test of whether a partition's commit must wait for the keys topic.
    fn commit_must_wait(&self) -> impl Fn(&Partition) -> bool + use<> {
        let can_write = self.keys_topic.is_writable();
        // The first burst of failures comes before the topic is connected. A commit would then
        // confirm holds whose retry states it has no room for.
        let parks_soon =
            self.parking.is_overdue && self.keys_topic.is_connecting() && !self.closing;
        move |partition| {
            (!can_write && partition.needs_write())
                || (parks_soon && !partition.is_revoked() && !partition.fits_retry_states())
        }
    }

    /// Takes a snapshot of each checkpoint that has changed since its last confirmed commit. It
    /// leaves out a partition that must wait for the keys topic.
    pub(super) fn pending_commits(&mut self, role: Role) -> Vec<PendingCommit> {
        let must_wait = self.commit_must_wait();
        let partitions = self.partitions_of_mut(role).filter(|partition| !must_wait(partition));
        partitions.filter_map(Partition::pending_commit).collect()
    }

    /// Fails if a commit has left out a partition that gets no later one, because the partition is
    /// revoked or the receiver is closing.
    pub(super) fn check_final_commit(&self, role: Role) -> Result<()> {
        let mut ending = self.partitions_of(role).filter(|it| self.closing || it.is_revoked());
        let Some(partition) = ending.find(|it| it.needs_write() && it.has_uncommitted()) else {
            return Ok(());
        };
        Err(self.keys_topic.cannot_commit(partition, "its finished records will run again"))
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
        self.partitions_of(Role::Main).filter(|it| !it.is_loading()).filter_map(lag).collect()
    }
}
