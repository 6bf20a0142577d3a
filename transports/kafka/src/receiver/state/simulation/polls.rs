//! The steps of the poll threads: fetches, back-pressure, assignments and revocations.

use wirecall_core::transport::Progress;

use super::{
    ROLES, Simulation,
    model::{Assignment, PartitionModel},
};
use crate::{
    receiver::state::{FetchedBatch, FetchedRecord, Partition},
    topology::Role,
};

/// Where a poll thread is. Other threads run between any two phases.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum PollPhase {
    #[default]
    Polling,
    WaitingForDrain,
    /// A revocation waits for its records in flight.
    WaitingForSettlements {
        lost: bool,
    },
    /// A revocation waits for the commit lock.
    WaitingToCommit {
        lost: bool,
    },
    /// A revocation holds the commit lock.
    Committing,
}

impl Simulation<'_> {
    pub(super) fn advance_poll_thread(&mut self, role: Role) {
        let next = match self.worker.poll_phases[role as usize] {
            PollPhase::Polling => {
                self.fetch(role);
                match self.worker.state.begin_drain_wait(role) {
                    true => PollPhase::WaitingForDrain,
                    false => self.apply_backpressure(role),
                }
            }
            PollPhase::WaitingForDrain => self.apply_backpressure(role),
            PollPhase::WaitingForSettlements { lost } => self.end_settlement_wait(role, lost),
            PollPhase::WaitingToCommit { lost } => {
                self.finish_commit(role);
                if !lost {
                    self.begin_commit(role);
                }
                PollPhase::Committing
            }
            PollPhase::Committing => {
                self.finish_commit(role);
                self.remove_revoked(role);
                PollPhase::Polling
            }
        };
        self.worker.poll_phases[role as usize] = next;
    }

    /// Fetches records as one poll does: none from a paused partition, and a bounded amount in all.
    fn fetch(&mut self, role: Role) {
        let (mut records_left, mut bytes_left) = (256, 1_usize << 20);
        let first = self.rng.usize(..self.partitions.len());
        for index in (first..self.partitions.len()).chain(0..first) {
            let partition = &mut self.partitions[index];
            if partition.role != role {
                continue;
            }
            let record = |offset, due| {
                let mut raw = partition.template.clone();
                raw.offset = offset;
                FetchedRecord::new(raw, Progress::new(0, due))
            };
            let (mut records, mut is_refetch) = (Vec::new(), false);
            match &mut partition.assignment {
                // A poll may return records of a partition that it has just revoked.
                None => records.extend(partition.log.keys().next().map(|&first| record(first, 0))),
                Some(assignment) if assignment.paused => {}
                Some(assignment) => {
                    for (&offset, &due) in partition.log.range(assignment.position..) {
                        if records_left == 0 || bytes_left == 0 {
                            break;
                        }
                        records_left -= 1;
                        bytes_left = bytes_left.saturating_sub(partition.template.size());
                        records.push(record(offset, due));
                        assignment.position = offset + 1;
                        if assignment.unsettled.contains_key(&offset) {
                            assignment.ready.insert(offset);
                        } else {
                            is_refetch |= assignment.to_skip.insert(offset);
                        }
                    }
                }
            }
            let is_late = partition.assignment.is_none() && !records.is_empty();
            let (topic, index) = (partition.name.0.to_string(), partition.name.1);
            self.worker.state.buffer(role, FetchedBatch { topic, index, records });
            self.reach_if(is_late, "records arrive for a removed partition");
            self.reach_if(is_refetch, "a settled record is fetched again");
        }
    }

    fn apply_backpressure(&mut self, role: Role) -> PollPhase {
        let changes = self.worker.state.apply_backpressure(role);
        let (max_records, max_bytes) = self.quota(role);
        let mut any_paused = false;
        for index in 0..self.partitions.len() {
            let partition = &mut self.partitions[index];
            let (name, size) = (&partition.name, partition.template.size());
            let Some(assignment) = partition.assignment.as_mut().filter(|_| partition.role == role)
            else {
                continue;
            };
            let (pause, resume) = (changes.pause.contains(name), changes.resume.contains(name));
            let is_repeat = if assignment.paused { pause } else { resume };
            assert!(!is_repeat, "bounds: {name:?} is paused or resumed twice");
            assignment.paused ^= pause || resume;
            any_paused |= assignment.paused;

            // The buffer holds the ready records, and perhaps those that will be skipped.
            let least = assignment.ready.len();
            let most = least + assignment.to_skip.len();
            let reaches = |count: usize| count >= max_records || count * size >= max_bytes;
            if assignment.paused {
                let limit = if pause { most } else { 2 * most };
                assert!(reaches(limit), "progress: {name:?} is paused with only {most} buffered");
            } else {
                let limit = if resume { 2 * least } else { least };
                assert!(!reaches(limit), "bounds: {name:?} is not paused with {least} buffered");
            }
            self.reach_if(pause && most * size < max_bytes, "a partition is paused by its count");
            self.reach_if(pause && most < max_records, "a partition is paused by its bytes");
            self.reach_if(resume, "a partition is resumed");
        }
        assert_eq!(changes.any_paused, any_paused);
        PollPhase::Polling
    }

    /// Checks that a poll thread is woken once its buffers have surely drained.
    pub(super) fn check_drain_wait(&mut self) {
        for role in ROLES {
            let (max_records, max_bytes) = self.quota(role);
            let has_drained = |partition: &PartitionModel| {
                partition.assignment.as_ref().is_none_or(|assignment| {
                    let twice = 2 * (assignment.ready.len() + assignment.to_skip.len());
                    assignment.paused
                        || (twice < max_records && twice * partition.template.size() < max_bytes)
                })
            };
            if self.worker.poll_phases[role as usize] == PollPhase::WaitingForDrain
                && self.partitions_of(role).all(has_drained)
            {
                assert!(self.worker.state.can_end_drain_wait(), "progress: a drain goes unnoticed");
                self.reach_if(true, "a drain wait can end early");
            }
        }
    }

    /// The records and the bytes that a partition may buffer.
    fn quota(&self, role: Role) -> (usize, usize) {
        let assigned = self.partitions_of(role).filter(|it| it.assignment.is_some()).count().max(1);
        match role {
            Role::Main => (2048 / assigned, (8 << 20) / assigned),
            Role::Delay => (512, 512 << 10),
        }
    }

    pub(super) fn assign(&mut self, index: usize) {
        let partition = &mut self.partitions[index];
        let is_polling = self.worker.poll_phases[partition.role as usize] == PollPhase::Polling;
        if is_polling && partition.assignment.is_none() {
            let (name, log_end) = (partition.name.clone(), Some(partition.log_end()));
            let checkpoint = partition.checkpoint();
            self.worker.state.assign(Partition::new(partition.role, name, checkpoint, log_end));
            // The records here have no keys, so there is no keys topic.
            if let Some(loads) = self.worker.state.begin_keys_read() {
                self.worker.state.end_keys_read(loads, Vec::new(), Ok(false), self.clock.0);
            }
            partition.assign(self.commit_counts.len());
            self.commit_counts.push(Default::default());
        }
    }

    /// Revokes all of a consumer's partitions, or a random choice of them.
    pub(super) fn begin_revocation(&mut self, role: Role, all: bool) {
        if self.worker.poll_phases[role as usize] != PollPhase::Polling {
            return;
        }
        let mut revoked = Vec::new();
        for partition in self.partitions.iter_mut().filter(|partition| partition.role == role) {
            if let Some(assignment) =
                partition.assignment.as_mut().filter(|_| all || self.rng.bool())
            {
                assignment.revoked = true;
                revoked.push(partition.name.clone());
            }
        }
        self.worker.state.revoke(role, |topic, index| revoked.contains(&(topic.into(), index)));
        let lost = self.rng.u8(..4) == 0;
        self.worker.poll_phases[role as usize] = PollPhase::WaitingForSettlements { lost };
        self.reach_if(lost && !revoked.is_empty(), "a partition is lost");
    }

    fn end_settlement_wait(&mut self, role: Role, lost: bool) -> PollPhase {
        let revoked = || {
            let assignments = self.partitions_of(role).filter_map(|it| it.assignment.as_ref());
            assignments.filter(|assignment| assignment.revoked)
        };
        let is_busy = revoked().any(|assignment| !assignment.in_flight.is_empty());
        let has_delivered = revoked().any(|assignment| assignment.has_delivered);
        assert_eq!(
            self.worker.state.has_revoked_in_flight(role),
            is_busy,
            "revocation: it must wait exactly while its records are in flight"
        );
        let must_wait = is_busy && !lost && !self.worker.state.is_closing();
        let times_out = self.has_faults && self.rng.u8(..4) == 0;
        if must_wait && !times_out {
            return PollPhase::WaitingForSettlements { lost };
        }
        self.reach_if(must_wait, "a revocation times out");
        let is_clean = has_delivered && !is_busy && !lost;
        self.reach_if(is_clean, "a revocation ends with its records settled");
        self.worker.state.disown_revoked(role);
        if !self.worker.is_closing {
            let partitions = self.partitions.iter_mut().filter(|partition| partition.role == role);
            let assignments = partitions.filter_map(|partition| partition.assignment.as_mut());
            assignments.filter(|assignment| assignment.revoked).for_each(Assignment::disown);
        }
        PollPhase::WaitingToCommit { lost }
    }

    fn remove_revoked(&mut self, role: Role) {
        let removed = self.worker.state.remove_revoked(role);
        for index in 0..self.partitions.len() {
            let partition = &mut self.partitions[index];
            if partition.role != role {
                continue;
            }
            let expected = partition.assignment.take_if(|assignment| assignment.revoked);
            let found = removed.iter().find(|removed| removed.topic_partition() == partition.name);
            assert_eq!(
                found.map(Partition::is_paused),
                expected.as_ref().map(|assignment| assignment.paused),
                "revocation: exactly the revoked partitions must be removed"
            );
            if let Some(assignment) = expected {
                self.check_handover(index, assignment);
            }
        }
        self.check_waiters();
    }

    /// Runs a poll thread of a closing receiver until it has left any rebalance.
    pub(super) fn finish_revocation(&mut self, role: Role) {
        while self.worker.poll_phases[role as usize] != PollPhase::Polling {
            self.advance_poll_thread(role);
        }
    }

    fn partitions_of(&self, role: Role) -> impl Iterator<Item = &PartitionModel> {
        self.partitions.iter().filter(move |partition| partition.role == role)
    }
}
