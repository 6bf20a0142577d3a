//! The steps of the commit threads, the callers that wait for a commit, and the lag.

use wirecall_core::transport::Receipt;

use super::{Simulation, polls::PollPhase};
use crate::{
    receiver::state::{CommitTicket, PendingCommit},
    topology::{Role, TopicPartition},
};

/// A commit request. Each entry has the partition's index in the model, and the count of its
/// assignment's changes at the snapshot.
pub(super) struct Commit(Vec<(PendingCommit, usize, usize)>);

/// A call to `settle` or `mark` that waits for a commit.
pub(super) struct CommitWaiter {
    pub(super) ticket: CommitTicket,
    /// The receipt to forget if the commit never comes. A mark has none.
    pub(super) receipt: Option<Receipt>,
    pub(super) partition: usize,
    pub(super) assignment: usize,
    /// How many of the assignment's changes must be stored.
    pub(super) changes: usize,
}

impl Simulation<'_> {
    pub(super) fn advance_commit_thread(&mut self, role: Role) {
        if self.worker.poll_phases[role as usize] == PollPhase::Committing {
            // A revocation holds the commit lock.
        } else if self.worker.commits[role as usize].is_some() {
            self.finish_commit(role);
        } else {
            self.worker.state.clear_commit_request(role);
            self.begin_commit(role);
            self.check_lags();
        }
    }

    /// Takes the snapshot for a commit, and checks it.
    pub(super) fn begin_commit(&mut self, role: Role) {
        let (mut pending, mut entries) = (self.worker.state.pending_commits(role), Vec::new());
        for (index, partition) in self.partitions.iter().enumerate() {
            let name = &partition.name;
            let Some(assignment) = partition.assignment.as_ref().filter(|_| partition.role == role)
            else {
                continue;
            };
            let changes = assignment.changes.len();
            let commit = pending.extract_if(.., |commit| commit.partition == *name).next();
            let first_unsettled = assignment.unsettled.keys().next().copied().unwrap_or(i64::MAX);
            let offset = commit.as_ref().map_or(partition.committed_offset(), |it| it.offset);
            assert!(
                offset >= assignment.skipped_below.min(first_unsettled),
                "progress: the offset of {name:?} stays behind a record that no longer exists"
            );
            let Some(commit) = commit else {
                let confirmed = self.commit_counts[assignment.id].confirmed;
                assert_eq!(confirmed, changes, "progress: a commit leaves out changes to {name:?}");
                continue;
            };
            let length = commit.metadata.len();
            assert!(
                offset <= first_unsettled,
                "lost: the commit of {name:?} passes an unsettled record"
            );
            assert!(offset <= partition.log_end(), "lost: the commit of {name:?} passes the end");
            assert!(offset >= partition.committed_offset(), "order: {name:?} commits backwards");
            assert!(length <= 4096, "bounds: the metadata of {name:?} has {length} characters");
            entries.push((commit, index, changes));
        }
        assert!(pending.is_empty(), "revocation: a partition is committed that is not assigned");
        self.worker.commits[role as usize] = Some(Commit(entries));
    }

    /// Lets the broker answer the commit that is on its way, separately for each partition.
    pub(super) fn finish_commit(&mut self, role: Role) {
        let Some(Commit(entries)) = self.worker.commits[role as usize].take() else { return };
        for (commit, index, changes) in entries {
            let (is_stored, is_confirmed) = match self.rng.u8(..8) {
                0 if self.has_faults => (false, false),
                1 if self.has_faults => (true, false),
                _ => (true, true),
            };
            let partition = &mut self.partitions[index];
            let assignment = partition.assignment.as_ref().expect("the commit lock keeps it");
            let has_changed = assignment.changes.len() > changes;
            let counts = &mut self.commit_counts[assignment.id];
            if is_stored {
                partition
                    .store_commit((commit.offset, commit.metadata.clone()), counts.stored..changes);
                counts.stored = changes;
            }
            if is_confirmed {
                commit.confirm();
                counts.confirmed = changes;
            }
            self.reach_if(!is_stored, "a commit is refused");
            self.reach_if(is_stored && !is_confirmed, "a commit is stored but its answer is lost");
            self.reach_if(has_changed, "a record is settled during a commit");
        }
        self.check_waiters();
    }

    /// Wakes the callers that wait for a commit, and checks what each is told.
    pub(super) fn check_waiters(&mut self) {
        for waiter in std::mem::take(&mut self.worker.waiters) {
            let is_confirmed = self.commit_counts[waiter.assignment].confirmed >= waiter.changes;
            let is_assigned = self.is_assigned(waiter.partition, waiter.assignment);
            let answer = self.worker.state.is_committed(&waiter.ticket);
            assert_eq!(
                answer,
                (is_confirmed || !is_assigned).then_some(is_confirmed),
                "durability: a caller is told wrongly whether its settlement is committed"
            );
            match (answer, waiter.receipt) {
                (None, _) => self.worker.waiters.push(waiter),
                (Some(false), Some(receipt)) => {
                    self.worker.state.forget(receipt);
                    self.worker.received.retain(|received| received.receipt != receipt);
                    self.reach_if(true, "a partition is removed before a settlement is committed");
                }
                _ => {}
            }
        }
    }

    /// Checks that no partition's lag is below its count of unsettled records. Returns the lags.
    pub(super) fn check_lags(&self) -> Vec<u64> {
        let find = |name: &TopicPartition| {
            let partition = self.partitions.iter().find(|partition| partition.name == *name)?;
            Some((partition, partition.assignment.as_ref()?))
        };
        let lags = self.worker.state.lags(|name| {
            let (partition, assignment) = find(name)?;
            Some((*partition.log.keys().next()?..partition.log_end(), assignment.position))
        });
        for (name, lag) in &lags {
            let unsettled = find(name).map_or(0, |(_, assignment)| assignment.unsettled.len());
            assert!(*lag >= unsettled as u64, "lag: {name:?} shows {lag} of {unsettled} records");
        }
        lags.into_iter().map(|(_, lag)| lag).collect()
    }

    /// Whether the assignment with the id `assignment` still holds.
    pub(super) fn is_assigned(&self, partition: usize, assignment: usize) -> bool {
        let current = self.partitions[partition].assignment.as_ref();
        current.is_some_and(|current| current.id == assignment)
    }
}
