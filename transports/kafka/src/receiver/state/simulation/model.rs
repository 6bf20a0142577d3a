//! What the broker stores for a partition, and what must be true of each of its records.
//!
//! The model keeps plain sets of offsets, with no limit on their size. It decides what is settled
//! from the steps that were taken, and never from the checkpoint.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use fastrand::Rng;
use wirecall_core::transport::Progress;

use super::crash_guard::{CrashGuardModel, SUSPECT_WINDOW};
use crate::{
    offsets::Checkpoint,
    record::{Packer, RawRecord},
    topology::{Role, TopicPartition},
};

/// The records that are not settled, each with the retry state of its last hold.
type Unsettled = BTreeMap<i64, Progress>;

pub(super) struct PartitionModel {
    pub(super) role: Role,
    pub(super) name: TopicPartition,
    /// Every record of the partition is a clone of this one, with its own offset.
    pub(super) template: RawRecord,
    /// The retry state that the headers give. Their attempts count only in the delay topic.
    pub(super) in_headers: Progress,
    /// The largest distance between consecutive offsets.
    max_gap: i64,
    /// The offset of each record, and the time before which it may not be delivered.
    pub(super) log: BTreeMap<i64, u64>,
    /// The offset and the metadata of the last commit that the broker stored.
    pub(super) commit: Option<(i64, String)>,
    /// The records that were unsettled at that commit's snapshot, and those produced since.
    unsettled_at_commit: Unsettled,
    /// The crash guard's state at that snapshot.
    crash_guard: CrashGuardModel,
    /// The offset after the highest that any owner has delivered.
    pub(super) delivered_below: i64,
    /// Whether a commit ever had more retry states than are sure to fit in its metadata.
    pub(super) retry_states_overflowed: bool,
    /// The records that the last owner had in flight, if it crashed and had a crash guard.
    pub(super) in_flight_at_crash: BTreeSet<i64>,
    pub(super) assignment: Option<Assignment>,
}

/// The worker's ownership of a partition.
#[derive(Default)]
pub(super) struct Assignment {
    pub(super) id: usize,
    pub(super) unsettled: Unsettled,
    /// The offset from which librdkafka fetches next.
    pub(super) position: i64,
    /// The unsettled records that are fetched and not in flight.
    pub(super) ready: BTreeSet<i64>,
    /// The fetched records that an earlier owner settled, and that may still be in the buffer.
    pub(super) to_skip: BTreeSet<i64>,
    /// The offset after the highest record that has surely been skipped.
    pub(super) skipped_below: i64,
    pub(super) in_flight: BTreeSet<i64>,
    /// The records that must be delivered with a crash count.
    pub(super) suspects: BTreeSet<i64>,
    /// The crash guard's state as the earlier owners stored it.
    pub(super) inherited: CrashGuardModel,
    pub(super) log_end_at_start: i64,
    /// The ids of the assignments that have delivered while this one had a record to deliver.
    pub(super) overtaken_by: BTreeSet<usize>,
    /// The offset after the highest that this owner has delivered.
    pub(super) delivered_below: i64,
    /// Everything that a commit must store, in order.
    pub(super) changes: Vec<Change>,
    pub(super) has_delivered: bool,
    pub(super) is_claimed: bool,
    pub(super) is_disowned: bool,
    pub(super) paused: bool,
    pub(super) revoked: bool,
}

impl Assignment {
    /// Records that the buffer no longer holds any record to skip below `offset`.
    pub(super) fn skip_below(&mut self, offset: i64) {
        if let Some(last) = self.to_skip.extract_if(..offset, |_| true).last() {
            self.skipped_below = last + 1;
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Change {
    Settled(i64),
    Held(i64, Progress),
    Marked(i64, u32),
    Claimed,
    Disowned,
}

/// How many of an assignment's changes the broker has stored, and how many of those the worker
/// knows to be stored.
#[derive(Clone, Copy, Default)]
pub(super) struct CommitCounts {
    pub(super) stored: usize,
    pub(super) confirmed: usize,
}

impl PartitionModel {
    pub(super) fn new(
        role: Role,
        name: TopicPartition,
        record_size: usize,
        max_gap: i64,
        headers: Progress,
    ) -> Self {
        let texts: Vec<_> =
            headers.headers().map(|(name, value)| (name, value.to_string())).collect();
        let packed = texts.iter().map(|(name, value)| (name.as_bytes(), Some(value.as_bytes())));
        let attempts = if role == Role::Delay { headers.attempts } else { 0 };
        Self {
            role,
            name,
            template: Packer::default().pack(packed, None, Some(&vec![0; record_size])),
            in_headers: Progress::new(attempts, headers.due),
            max_gap,
            log: BTreeMap::new(),
            commit: None,
            unsettled_at_commit: Unsettled::new(),
            crash_guard: CrashGuardModel::default(),
            delivered_below: 0,
            retry_states_overflowed: false,
            in_flight_at_crash: BTreeSet::new(),
            assignment: None,
        }
    }

    pub(super) fn log_end(&self) -> i64 {
        self.log.last_key_value().map_or(0, |(last, _)| last + 1)
    }

    pub(super) fn produce(&mut self, count: usize, now: u64, rng: &mut Rng) {
        let due = if self.role == Role::Delay { now + 1000 * self.name.1 as u64 } else { 0 };
        for _ in 0..count {
            let offset = self.log_end() + rng.i64(0..self.max_gap);
            self.log.insert(offset, due);
            self.unsettled_at_commit.insert(offset, Progress::default());
            if let Some(assignment) = &mut self.assignment {
                assignment.unsettled.insert(offset, Progress::default());
            }
        }
    }

    /// Deletes a record that the worker has not fetched. Like Kafka, it keeps the last record.
    /// Returns whether the record was delivered and never settled.
    pub(super) fn compact(&mut self, rng: &mut Rng) -> bool {
        let unfetched = self.assignment.as_ref().map_or(self.committed_offset(), |it| it.position);
        let offset = self.log.range(unfetched..).nth(rng.usize(..4)).map(|(&offset, _)| offset);
        let Some(offset) = offset.filter(|offset| offset + 1 < self.log_end()) else {
            return false;
        };
        self.log.remove(&offset);
        if let Some(assignment) = &mut self.assignment {
            assignment.unsettled.remove(&offset);
        }
        self.unsettled_at_commit.remove(&offset).is_some() && offset < self.delivered_below
    }

    /// Starts an assignment, which knows only what the last stored commit covered.
    pub(super) fn assign(&mut self, id: usize) {
        let mut suspects = std::mem::take(&mut self.in_flight_at_crash);
        suspects.retain(|&offset| offset < self.committed_offset() + SUSPECT_WINDOW);
        self.assignment = Some(Assignment {
            id,
            unsettled: self.unsettled_at_commit.clone(),
            position: self.committed_offset(),
            suspects,
            inherited: self.crash_guard.clone(),
            log_end_at_start: self.log_end(),
            ..Assignment::default()
        });
    }

    /// Stores a commit. `changes` are the assignment's changes that no earlier commit stored.
    pub(super) fn store_commit(&mut self, commit: (i64, String), changes: Range<usize>) {
        let assignment = self.assignment.as_ref().expect("a commit outlives its assignment");
        for &change in &assignment.changes[changes] {
            self.crash_guard.apply(change, &assignment.inherited);
            match change {
                Change::Settled(offset) => _ = self.unsettled_at_commit.remove(&offset),
                Change::Held(offset, retry_state) => {
                    self.unsettled_at_commit.entry(offset).and_modify(|held| *held = retry_state);
                }
                Change::Marked(..) | Change::Claimed | Change::Disowned => {}
            }
        }
        // The documentation promises room for 200 retry states.
        let held = self.unsettled_at_commit.values().filter(|held| held.attempts > 0).count();
        self.retry_states_overflowed |= held > 200;
        self.commit = Some(commit);
    }

    pub(super) fn committed_offset(&self) -> i64 {
        self.commit.as_ref().map_or(0, |(offset, _)| *offset)
    }

    /// What a new owner reads from the last stored commit.
    pub(super) fn checkpoint(&self) -> Checkpoint {
        let decode = |(offset, metadata): &(i64, String)| Checkpoint::decode(*offset, metadata);
        self.commit.as_ref().map(decode).transpose().unwrap().unwrap_or_default()
    }

    pub(super) fn is_committed_as_owned(&self) -> bool {
        self.checkpoint().crash_guard.is_owned
    }

    pub(super) fn is_all_committed(&self) -> bool {
        self.unsettled_at_commit.is_empty() && self.committed_offset() == self.log_end()
    }
}
