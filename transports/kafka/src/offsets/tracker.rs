//! Keeps a partition's checkpoint up to date as its records are delivered and finished.

use wirecall_core::transport::Progress;

use super::{
    checkpoint::{Checkpoint, LIST_BYTES, entry_size},
    crash_guard::CrashGuardState,
};

/// What to do with the next record of the partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// Deliver the record. The checkpoint lists it as unfinished, with this retry state.
    Deliver(Progress),
    /// Skip the record, which was finished under an earlier assignment or removed by an admin.
    Skip,
    /// The commit metadata has no room to list the record. Offer it again when another record has
    /// finished.
    Full,
    /// The offset is lower than an earlier one, as when the log is truncated or the topic is
    /// created again.
    Rewound,
}

/// The checkpoint of a partition that this worker owns, kept small enough to commit.
pub(crate) struct OffsetTracker {
    checkpoint: Checkpoint,
    /// The lowest offset that has not been admitted or skipped.
    unread: i64,
    /// An upper bound on the size of the checkpoint's list. It is exact unless `size_is_estimate`.
    size: usize,
    size_is_estimate: bool,
}

impl OffsetTracker {
    pub(crate) fn new(checkpoint: Checkpoint) -> Self {
        Self {
            unread: checkpoint.offset(),
            size: checkpoint.list_sizes().1,
            size_is_estimate: false,
            checkpoint,
        }
    }

    pub(crate) fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    pub(crate) fn crash_guard_mut(&mut self) -> &mut CrashGuardState {
        &mut self.checkpoint.crash_guard
    }

    /// Decides what to do with a record. Records must be offered in the log's order, and their
    /// offsets may have gaps.
    pub(crate) fn admit(&mut self, offset: i64) -> Admission {
        if let Some(admission) = self.reach(offset) {
            return admission;
        }
        let last = self.checkpoint.unfinished.last_key_value().map_or(offset, |(last, _)| *last);
        if !self.reserve(entry_size(offset - last)) {
            return Admission::Full;
        }
        self.pass(offset);
        self.checkpoint.unfinished.insert(offset, Progress::default());
        Admission::Deliver(Progress::default())
    }

    /// As [`Self::admit`], for a record that is to be parked, and so needs no room in the list.
    pub(crate) fn admit_parked(&mut self, offset: i64) -> Admission {
        self.reach(offset).unwrap_or_else(|| {
            self.pass(offset);
            Admission::Deliver(Progress::default())
        })
    }

    /// Moves on to `offset`. Returns its admission, unless the checkpoint knows nothing of it.
    fn reach(&mut self, offset: i64) -> Option<Admission> {
        if offset < self.unread {
            return Some(Admission::Rewound);
        }
        // If the last owner left a record unfinished in this gap, the record has been compacted or
        // deleted since.
        if self.unread < self.checkpoint.next_offset {
            let deleted = self.checkpoint.unfinished.extract_if(self.unread..offset, |_, _| true);
            self.size_is_estimate |= deleted.count() > 0;
        }
        self.checkpoint.advance(offset);
        (offset < self.checkpoint.next_offset).then(|| {
            self.unread = offset + 1;
            let listed = self.checkpoint.unfinished.get(&offset);
            listed.map_or(Admission::Skip, |&retry_state| Admission::Deliver(retry_state))
        })
    }

    fn pass(&mut self, offset: i64) {
        self.unread = offset + 1;
        self.checkpoint.advance(offset + 1);
    }

    /// Takes `needed` more bytes for the list, if it has room for them.
    fn reserve(&mut self, needed: usize) -> bool {
        if self.size + needed > LIST_BYTES && std::mem::take(&mut self.size_is_estimate) {
            self.size = self.checkpoint.list_sizes().1;
        }
        let fits = self.size + needed <= LIST_BYTES;
        self.size += if fits { needed } else { 0 };
        fits
    }

    /// Takes a record that is being parked off the list, and returns its retry state.
    pub(crate) fn unlist(&mut self, offset: i64) -> Progress {
        let retry_state = self.checkpoint.unfinished.remove(&offset);
        self.size_is_estimate |= retry_state.is_some();
        retry_state.unwrap_or_default()
    }

    /// Lists parked records again. This fails if the list has no room for them, or if they are yet
    /// to be offered, as they would then be delivered a second time.
    pub(crate) fn relist(&mut self, records: &[(i64, Progress)]) -> bool {
        let (Some(&(first, _)), Some(&(last, _))) = (records.first(), records.last()) else {
            return true;
        };
        let widest = self.checkpoint.next_offset - first.min(self.checkpoint.offset());
        let needed = records.len() * entry_size(last - first) + 2 * entry_size(widest);
        let is_listed = last < self.unread && self.reserve(needed);
        if is_listed {
            self.checkpoint.unfinished.extend(records.iter().copied());
            self.size_is_estimate = true;
        }
        is_listed
    }

    pub(crate) fn finish(&mut self, offset: i64) {
        self.checkpoint.unfinished.remove(&offset);
        if !self.checkpoint.crash_guard.isolated.is_empty() {
            self.checkpoint.crash_guard.isolated.remove(&offset);
        }
        self.size_is_estimate = true;
    }

    /// Stores the retry state of an unfinished record.
    pub(crate) fn set_retry_state(&mut self, offset: i64, progress: Progress) {
        /// These bytes hold any count and any wait, unless another record has the due time zero.
        const RETRY_STATE_BYTES: usize = 12;
        self.checkpoint.unfinished.entry(offset).and_modify(|retry_state| *retry_state = progress);
        (self.size, self.size_is_estimate) = (self.size + RETRY_STATE_BYTES, true);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;

    use super::*;

    #[derive(Clone, Debug)]
    enum Step {
        Read(usize),
        Finish {
            pick: usize,
            count: usize,
        },
        Fail {
            pick: usize,
            count: usize,
        },
        Commit,
        /// A new owner starts from the last commit. If the partition was revoked, the old owner
        /// commits first.
        Reassign {
            revoked: bool,
        },
        Compact(usize),
        /// Between two owners, an admin removes records.
        Remove {
            pick: usize,
            count: usize,
        },
    }

    fn step() -> impl Strategy<Value = Step> {
        let count = || prop_oneof![3 => 1..6usize, 1 => 1..1500usize];
        prop_oneof![
            4 => count().prop_map(Step::Read),
            5 => (any::<usize>(), count()).prop_map(|(pick, count)| Step::Finish { pick, count }),
            2 => (any::<usize>(), count()).prop_map(|(pick, count)| Step::Fail { pick, count }),
            2 => Just(Step::Commit),
            1 => any::<bool>().prop_map(|revoked| Step::Reassign { revoked }),
            1 => any::<usize>().prop_map(Step::Compact),
            1 => (0..4000usize, 1..50usize).prop_map(|(pick, count)| Step::Remove { pick, count }),
        ]
    }

    /// The state of each record, kept with no limit on its size.
    #[derive(Clone, Default)]
    struct Model {
        finished: BTreeSet<i64>,
        attempts: BTreeMap<i64, u32>,
    }

    struct Simulation {
        log: BTreeSet<i64>,
        tracker: OffsetTracker,
        position: i64,
        in_flight: Vec<i64>,
        model: Model,
        committed: (i64, String, Model),
        /// Whether there were ever more retry states than are sure to fit in the metadata.
        retries_overflowed: bool,
    }

    impl Simulation {
        fn read(&mut self) -> bool {
            let Some(&offset) = self.log.range(self.position..).next() else { return false };
            match self.tracker.admit(offset) {
                Admission::Deliver(retry_state) => {
                    assert!(!self.model.finished.contains(&offset), "{offset} runs again");
                    let attempts = self.model.attempts.get(&offset).copied().unwrap_or(0);
                    assert!(
                        retry_state.attempts == attempts
                            || (self.retries_overflowed && retry_state.attempts < attempts)
                    );
                    self.in_flight.push(offset);
                }
                Admission::Skip => {
                    assert!(self.model.finished.contains(&offset), "{offset} is lost")
                }
                Admission::Full => {
                    assert!(
                        self.in_flight.len() > 100,
                        "it is full with {} in flight",
                        self.in_flight.len()
                    );
                    return false;
                }
                Admission::Rewound => panic!("the log never goes back"),
            }
            self.position = offset + 1;
            true
        }

        fn finish(&mut self, offset: i64) {
            self.tracker.finish(offset);
            self.model.finished.insert(offset);
            self.model.attempts.remove(&offset);
        }

        fn commit(&mut self) {
            let (offset, metadata) =
                (self.tracker.checkpoint().offset(), self.tracker.checkpoint().encode());
            assert!(metadata.len() <= 4096, "{} characters", metadata.len());
            assert!(offset >= self.committed.0, "the commit went back");
            assert!(self.log.range(..offset).all(|before| self.model.finished.contains(before)));
            self.committed = (offset, metadata, self.model.clone());
        }

        fn reassign(&mut self) {
            let (offset, metadata, model) = self.committed.clone();
            self.tracker = OffsetTracker::new(Checkpoint::decode(offset, &metadata).unwrap());
            (self.position, self.in_flight, self.model) = (offset, Vec::new(), model);
        }
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 128, ..crate::seeded() })]

        #[test]
        fn through_gaps_crashes_and_revokes_no_record_is_lost_and_no_committed_one_runs_again(
            gaps in prop::collection::vec(prop_oneof![6 => Just(1i64), 2 => 2..200i64, 1 => 2..1i64 << 40], 1..8),
            steps in prop::collection::vec(step(), 0..60),
        ) {
            let log = gaps.iter().cycle().take(4000).scan(0, |at, gap| { *at += gap; Some(*at) });
            let mut simulation = Simulation {
                log: log.collect(),
                tracker: OffsetTracker::new(Checkpoint::default()),
                position: 0,
                in_flight: Vec::new(),
                model: Model::default(),
                committed: (0, String::new(), Model::default()),
                retries_overflowed: false,
            };
            for step in steps {
                match step {
                    Step::Read(count) => _ = (0..count).all(|_| simulation.read()),
                    Step::Finish { pick, count } => for n in 0..count.min(simulation.in_flight.len()) {
                        let offset = simulation.in_flight.swap_remove(pick.wrapping_add(n * 7) % simulation.in_flight.len());
                        simulation.finish(offset);
                    },
                    Step::Fail { pick, count } => for n in 0..count.min(simulation.in_flight.len()) {
                        let offset = simulation.in_flight[pick.wrapping_add(n) % simulation.in_flight.len()];
                        let attempts = simulation.model.attempts.entry(offset).or_default();
                        *attempts += 1;
                        let due = 1_800_000_000_000 + (pick % 300_000) as u64;
                        simulation.tracker.set_retry_state(offset, Progress::new(*attempts, due));
                        simulation.retries_overflowed |= simulation.model.attempts.len() > 200;
                    },
                    Step::Commit => simulation.commit(),
                    Step::Reassign { revoked } => {
                        if revoked {
                            simulation.commit();
                        }
                        simulation.reassign();
                    }
                    Step::Remove { pick, count } => {
                        simulation.reassign();
                        let mut checkpoint = simulation.tracker.checkpoint().clone();
                        for &offset in simulation.log.iter().skip(pick).take(count) {
                            let before = simulation.log.range(..offset).next_back();
                            checkpoint.remove(before.map_or(0, |before| before + 1)..offset + 1);
                            simulation.model.finished.insert(offset);
                            simulation.model.attempts.remove(&offset);
                        }
                        simulation.tracker = OffsetTracker::new(checkpoint);
                        simulation.commit();
                        simulation.reassign();
                    }
                    Step::Compact(pick) => {
                        let unread = simulation.log.range(simulation.position..).nth(pick % 8).copied();
                        unread.inspect(|offset| _ = simulation.log.remove(offset));
                    }
                }
            }
            while simulation.read() || !simulation.in_flight.is_empty() {
                std::mem::take(&mut simulation.in_flight).into_iter().for_each(|offset| simulation.finish(offset));
            }
            prop_assert!(simulation.log.iter().all(|offset| simulation.model.finished.contains(offset)));
            simulation.commit();
        }
    }

    #[test]
    fn a_record_before_one_that_was_read_means_that_the_log_has_gone_back() {
        assert_eq!(OffsetTracker::new(Checkpoint::at(10)).admit(3), Admission::Rewound);
    }
}
