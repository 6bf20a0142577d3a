//! Shares the [`ConsumerState`] between threads. All locking, waiting and waking for it is here.

mod parking;

use std::{
    ops::Range,
    thread,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::{
    sync::{Notify, SetOnce},
    time::timeout,
};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Intent, Mark, Progress, Receipt, Room, Settlement},
};

use super::state::{
    Clock, CommitTicket, ConsumerState, FetchedBatch, Partition, PauseChanges, PendingCommit,
    SettleOutcome,
};
use crate::{
    error::stopped,
    topology::{Role, TopicPartition},
};

/// A pause discards all that librdkafka has prefetched, so the poll thread first waits this long
/// for a full buffer to drain.
const DRAIN_WAIT: Duration = Duration::from_secs(1);
/// How often that wait checks whether the buffer is stuck, in which case it ends early.
const DRAIN_CHECK: Duration = Duration::from_millis(50);

/// Threads wait on the condition variables, and the core's task waits on the notifiers.
pub(super) struct SharedState {
    state: Mutex<ConsumerState>,
    /// Wakes a poll thread when its full buffers have drained.
    drained: Condvar,
    /// Wakes a revocation when records were settled.
    settled: Condvar,
    /// Wakes the commit threads when a caller waits for a commit.
    commit_requested: Condvar,
    /// Wakes the threads that work at intervals when the receiver closes.
    closed: Condvar,
    /// Wakes the catch-up thread when a parked key needs the log to be read.
    read_wanted: Condvar,
    /// Starts the I/O for blocked keys.
    parking_needed: SetOnce<()>,
    /// Wakes `receive` when there may be a record to deliver.
    deliverable: Notify,
    /// Wakes `recalled` when records are revoked or parked, or the receiver has failed.
    revoked: Notify,
    /// Wakes `settle` and `mark` when a commit has ended or partitions were removed.
    committed: Notify,
}

struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
    }

    fn time_until(&self, progress: Progress) -> Duration {
        progress.wait()
    }

    fn due_after(&self, attempts: u32, wait: Duration) -> Progress {
        Progress::after(attempts, wait)
    }
}

// Starting and stopping.
impl SharedState {
    pub(super) fn new(intent: &Intent) -> Self {
        Self {
            state: Mutex::new(ConsumerState::new(intent)),
            drained: Condvar::new(),
            settled: Condvar::new(),
            commit_requested: Condvar::new(),
            closed: Condvar::new(),
            read_wanted: Condvar::new(),
            parking_needed: SetOnce::new(),
            deliverable: Notify::new(),
            revoked: Notify::new(),
            committed: Notify::new(),
        }
    }

    /// Closes the receiver with an error. Only the first error is kept.
    pub(super) fn fail(&self, error: Error) {
        self.state.lock().fail(error);
        self.close();
    }

    /// Runs a thread's work, and fails the receiver if that panics, so that the receiver is never
    /// silently idle.
    pub(super) fn fail_on_panic(&self, work: impl FnOnce()) {
        struct Guard<'a>(&'a SharedState);

        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                if thread::panicking() {
                    self.0.fail(stopped("go on consuming"));
                }
            }
        }

        let _guard = Guard(self);
        work();
    }

    /// Closes the receiver so that its last commits show a clean shutdown, and not a crash.
    pub(super) fn close_cleanly(&self) {
        self.state.lock().disown_all();
        self.close();
    }

    /// Tells every thread to stop.
    pub(super) fn close(&self) {
        self.state.lock().close();
        self.drained.notify_all();
        self.settled.notify_all();
        self.commit_requested.notify_all();
        self.closed.notify_all();
        self.read_wanted.notify_all();
        for notify in [&self.deliverable, &self.revoked, &self.committed] {
            notify.notify_waiters();
        }
    }

    pub(super) fn is_closing(&self) -> bool {
        self.state.lock().is_closing()
    }

    fn wake_committers(&self, state: &ConsumerState) {
        if state.is_commit_requested(Role::Main) || state.is_commit_requested(Role::Delay) {
            self.commit_requested.notify_all();
        }
    }
}

// What the core's task calls. Each wait creates its `notified` future before it reads the state, so
// that it cannot miss a wake-up.
impl SharedState {
    /// Waits until there is at least one delivery.
    pub(super) async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        loop {
            let deliverable = self.deliverable.notified();
            let (deliveries, next_due) = {
                let mut state = self.state.lock();
                let delivered = state.deliver(room, &SystemClock)?;
                self.wake_committers(&state);
                self.wake_parking(&state);
                if state.can_end_drain_wait() {
                    self.drained.notify_all();
                }
                delivered
            };
            match next_due {
                _ if !deliveries.is_empty() => return Ok(deliveries),
                Some(wait) => _ = timeout(wait, deliverable).await,
                None => deliverable.await,
            }
        }
    }

    /// Waits until records in flight are parked or revoked, and returns their receipts.
    pub(super) async fn recalled(&self) -> Result<Vec<Receipt>> {
        loop {
            let revoked = self.revoked.notified();
            let receipts = self.state.lock().recall(&SystemClock)?;
            if !receipts.is_empty() {
                return Ok(receipts);
            }
            revoked.await;
        }
    }

    /// Leaves out the settlements whose receipts are stale. Returns the others and their indexes.
    pub(super) fn without_stale<'a>(
        &self,
        settlements: impl Iterator<Item = (usize, &'a Settlement)>,
    ) -> (Vec<usize>, Vec<&'a Settlement>) {
        let state = self.state.lock();
        let is_live = |receipt| state.is_live(receipt);
        settlements.filter(|(_, settlement)| settlement.receipt().is_none_or(is_live)).unzip()
    }

    /// Applies each settlement whose result is still `Ok`, and waits for the commits that they
    /// need.
    pub(super) async fn settle(&self, batch: &[Settlement], results: &mut [Result<()>]) {
        let mut waiting = Vec::new();
        {
            let mut state = self.state.lock();
            for (index, (settlement, result)) in batch.iter().zip(&mut *results).enumerate() {
                let (Some(receipt), Ok(())) = (settlement.receipt(), &result) else { continue };
                match state.settle(receipt, settlement, &SystemClock) {
                    SettleOutcome::Applied => {}
                    SettleOutcome::NeedsCommit(ticket) => waiting.push((index, receipt, ticket)),
                    SettleOutcome::Stale => *result = Err(stale()),
                }
            }
            if state.needs_keys_topic() {
                state.review(SystemClock.now());
                self.wake_parking(&state);
            }
        }
        self.settled.notify_all();
        self.deliverable.notify_waiters();
        if !waiting.is_empty() {
            self.commit_requested.notify_all();
        }
        for (index, receipt, ticket) in waiting {
            if !self.wait_for_commit(&ticket).await {
                self.state.lock().forget(receipt);
                results[index] = Err(stale());
            }
        }
    }

    /// Stores the crash guard's counts, and waits for their commit.
    pub(super) async fn mark(&self, marks: &[Mark]) {
        let tickets: Vec<_> = {
            let mut state = self.state.lock();
            marks.iter().filter_map(|mark| state.mark(mark.receipt, mark.crashes)).collect()
        };
        self.commit_requested.notify_all();
        for ticket in tickets {
            self.wait_for_commit(&ticket).await;
        }
    }

    /// Returns `false` if the partition was removed before the change was committed.
    async fn wait_for_commit(&self, ticket: &CommitTicket) -> bool {
        loop {
            let committed = self.committed.notified();
            if let Some(is_committed) = self.state.lock().is_committed(ticket) {
                return is_committed;
            }
            committed.await;
        }
    }
}

// What a poll thread calls.
impl SharedState {
    /// Buffers the records of one poll, and gives full buffers some time to drain. Returns the
    /// partitions to pause and to resume, or `None` if the receiver is closing.
    pub(super) fn buffer(&self, role: Role, batches: Vec<FetchedBatch>) -> Option<PauseChanges> {
        let mut state = self.state.lock();
        if state.is_closing() {
            return None;
        }
        if !batches.is_empty() {
            batches.into_iter().for_each(|batch| state.buffer(role, batch));
            self.deliverable.notify_waiters();
        }
        if state.begin_drain_wait(role) {
            self.wait_for_drain(&mut state, role);
        }
        Some(state.apply_backpressure(role))
    }

    fn wait_for_drain(&self, state: &mut MutexGuard<'_, ConsumerState>, role: Role) {
        let deadline = Instant::now() + DRAIN_WAIT;
        loop {
            let before = state.undrained(role);
            let is_undrained =
                |state: &mut ConsumerState| !state.is_closing() && state.undrained(role) > 0;
            let waited = self.drained.wait_while_for(state, is_undrained, DRAIN_CHECK);
            // If the core wants records and got none of these, they cannot be delivered for now.
            let is_stuck = state.is_receiver_waiting() && state.undrained(role) == before;
            if !waited.timed_out() || is_stuck || Instant::now() >= deadline {
                return;
            }
        }
    }

    pub(super) fn assign(&self, partition: Partition) {
        self.update(|state, _| state.assign(partition));
    }

    /// Stops deliveries from the partitions that `is_revoked` selects, and waits up to `timeout`
    /// for their records in flight to be settled. It does not wait if the partitions are `lost`.
    pub(super) fn revoke(
        &self,
        role: Role,
        is_revoked: impl Fn(&str, i32) -> bool,
        lost: bool,
        timeout: Duration,
    ) {
        let mut state = self.state.lock();
        state.revoke(role, is_revoked);
        self.revoked.notify_waiters();
        let deadline = Instant::now() + timeout;
        let is_busy = |state: &mut ConsumerState| {
            !lost && !state.is_closing() && state.has_revoked_in_flight(role)
        };
        if self.settled.wait_while_until(&mut state, is_busy, deadline).timed_out() {
            tracing::warn!("handlers outlasted `revoke-timeout`; their messages will run again");
        }
        state.disown_revoked(role);
    }

    /// Removes the revoked partitions, and returns them so that they are dropped outside the lock.
    pub(super) fn remove_revoked(&self, role: Role) -> Vec<Partition> {
        self.state.lock().remove_revoked(role)
    }
}

// What a thread calls to commit.
impl SharedState {
    /// Waits until a commit is requested or `interval` has passed. Returns `false` if the receiver
    /// is closing.
    pub(super) fn wait_until_commit_due(&self, role: Role, interval: Duration) -> bool {
        let mut state = self.state.lock();
        let is_idle =
            |state: &mut ConsumerState| !state.is_closing() && !state.is_commit_requested(role);
        self.commit_requested.wait_while_for(&mut state, is_idle, interval);
        if state.is_closing() {
            return false;
        }
        state.clear_commit_request(role);
        true
    }

    /// Makes the next [`Self::wait_until_commit_due`] return at once.
    pub(super) fn request_commit(&self, role: Role) {
        self.state.lock().request_commit(role);
    }

    pub(super) fn pending_commits(&self, role: Role) -> Vec<PendingCommit> {
        self.state.lock().pending_commits(role)
    }

    /// Wakes the callers that wait for a commit.
    pub(super) fn notify_commit_ended(&self) {
        self.committed.notify_waiters();
        // With a crash guard, a partition delivers nothing before its first commit.
        self.deliverable.notify_waiters();
    }
}

// What the lag thread calls.
impl SharedState {
    /// Waits for `interval`, and returns the main consumer's partitions. Returns `None` as soon as
    /// the receiver is closing.
    pub(super) fn main_partitions_after(&self, interval: Duration) -> Option<Vec<TopicPartition>> {
        self.is_open_after(interval).then(|| self.state.lock().assigned(Role::Main))
    }

    /// See [`ConsumerState::lags`].
    pub(super) fn lags(
        &self,
        offsets: impl Fn(&TopicPartition) -> Option<(Range<i64>, i64)>,
    ) -> Vec<(TopicPartition, u64)> {
        self.state.lock().lags(offsets)
    }
}

fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the partition has gone to another worker")
}
