//! Which of a partition's records are finished. No I/O.

use wirecall_core::transport::Progress;

use crate::{
    checkpoint::{Checkpoint, LIST_BYTES, entry_size},
    suspects::Suspects,
};

/// What to do with the next record of the partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// It is lent now, with what is noted of it.
    Lend(Progress),
    /// It was finished before.
    Skip,
    /// A commit could not record it. Offer it again when something has finished.
    Full,
    /// The log has gone back, as when it is cut short or its topic is made anew.
    Rewound,
}

pub(crate) struct Offsets {
    checkpoint: Checkpoint,
    /// The lowest offset that has not been offered.
    unread: i64,
    /// At least the size of the checkpoint's list, and exactly that unless `shrunk`.
    size: usize,
    shrunk: bool,
}

impl Offsets {
    pub(crate) fn new(checkpoint: Checkpoint) -> Self {
        Self { unread: checkpoint.offset(), size: checkpoint.sizes().1, shrunk: false, checkpoint }
    }

    pub(crate) fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    pub(crate) fn suspects(&mut self) -> &mut Suspects {
        &mut self.checkpoint.suspects
    }

    /// Takes the records in the log's order. Their offsets may have gaps.
    pub(crate) fn admit(&mut self, offset: i64) -> Admission {
        if offset < self.unread {
            return Admission::Rewound;
        }
        // What the last owner left unfinished in a gap has been compacted or deleted since.
        if self.unread < self.checkpoint.horizon {
            let gone = self.checkpoint.unfinished.extract_if(self.unread..offset, |_, _| true);
            self.shrunk |= gone.count() > 0;
        }
        self.checkpoint.advance(offset);
        if offset < self.checkpoint.horizon {
            self.unread = offset + 1;
            return self
                .checkpoint
                .unfinished
                .get(&offset)
                .map_or(Admission::Skip, |&noted| Admission::Lend(noted));
        }

        let last = self.checkpoint.unfinished.last_key_value().map_or(offset, |(last, _)| *last);
        let needed = entry_size(offset - last);
        if self.size + needed > LIST_BYTES && std::mem::take(&mut self.shrunk) {
            self.size = self.checkpoint.sizes().1;
        }
        if self.size + needed > LIST_BYTES {
            return Admission::Full;
        }
        self.size += needed;
        self.unread = offset + 1;
        self.checkpoint.advance(offset + 1);
        self.checkpoint.unfinished.insert(offset, Progress::default());
        Admission::Lend(Progress::default())
    }

    pub(crate) fn finish(&mut self, offset: i64) {
        self.checkpoint.unfinished.remove(&offset);
        if !self.checkpoint.suspects.lone.is_empty() {
            self.checkpoint.suspects.lone.remove(&offset);
        }
        self.shrunk = true;
    }

    pub(crate) fn note(&mut self, offset: i64, progress: Progress) {
        /// Enough for any count and any wait, unless another note is due at once.
        const NOTE: usize = 12;
        self.checkpoint.unfinished.entry(offset).and_modify(|noted| *noted = progress);
        (self.size, self.shrunk) = (self.size + NOTE, true);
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
        /// A new owner starts from the last commit. After a revoke, that is of this moment.
        Hand {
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
            1 => any::<bool>().prop_map(|revoked| Step::Hand { revoked }),
            1 => any::<usize>().prop_map(Step::Compact),
            1 => (0..4000usize, 1..50usize).prop_map(|(pick, count)| Step::Remove { pick, count }),
        ]
    }

    /// What is true of each record, kept with no thought for space.
    #[derive(Clone, Default)]
    struct Truth {
        finished: BTreeSet<i64>,
        attempts: BTreeMap<i64, u32>,
    }

    struct World {
        log: BTreeSet<i64>,
        offsets: Offsets,
        position: i64,
        lent: Vec<i64>,
        truth: Truth,
        committed: (i64, String, Truth),
        /// Whether more notes were ever open than are sure to fit.
        crowded: bool,
    }

    impl World {
        fn read(&mut self) -> bool {
            let Some(&offset) = self.log.range(self.position..).next() else { return false };
            match self.offsets.admit(offset) {
                Admission::Lend(noted) => {
                    assert!(!self.truth.finished.contains(&offset), "{offset} runs again");
                    let attempts = self.truth.attempts.get(&offset).copied().unwrap_or(0);
                    assert!(
                        noted.attempts == attempts || (self.crowded && noted.attempts < attempts)
                    );
                    self.lent.push(offset);
                }
                Admission::Skip => {
                    assert!(self.truth.finished.contains(&offset), "{offset} is lost")
                }
                Admission::Full => {
                    assert!(self.lent.len() > 100, "it is full with {} lent", self.lent.len());
                    return false;
                }
                Admission::Rewound => panic!("the log never goes back"),
            }
            self.position = offset + 1;
            true
        }

        fn finish(&mut self, offset: i64) {
            self.offsets.finish(offset);
            self.truth.finished.insert(offset);
            self.truth.attempts.remove(&offset);
        }

        fn commit(&mut self) {
            let (offset, metadata) =
                (self.offsets.checkpoint().offset(), self.offsets.checkpoint().encode());
            assert!(metadata.len() <= 4096, "{} characters", metadata.len());
            assert!(offset >= self.committed.0, "the commit went back");
            assert!(self.log.range(..offset).all(|before| self.truth.finished.contains(before)));
            self.committed = (offset, metadata, self.truth.clone());
        }

        fn hand_over(&mut self) {
            let (offset, metadata, truth) = self.committed.clone();
            self.offsets = Offsets::new(Checkpoint::decode(offset, &metadata).unwrap());
            (self.position, self.lent, self.truth) = (offset, Vec::new(), truth);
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
            let mut world = World {
                log: log.collect(),
                offsets: Offsets::new(Checkpoint::default()),
                position: 0,
                lent: Vec::new(),
                truth: Truth::default(),
                committed: (0, String::new(), Truth::default()),
                crowded: false,
            };
            for step in steps {
                match step {
                    Step::Read(count) => _ = (0..count).all(|_| world.read()),
                    Step::Finish { pick, count } => for n in 0..count.min(world.lent.len()) {
                        let offset = world.lent.swap_remove(pick.wrapping_add(n * 7) % world.lent.len());
                        world.finish(offset);
                    },
                    Step::Fail { pick, count } => for n in 0..count.min(world.lent.len()) {
                        let offset = world.lent[pick.wrapping_add(n) % world.lent.len()];
                        let attempts = world.truth.attempts.entry(offset).or_default();
                        *attempts += 1;
                        let due = 1_800_000_000_000 + (pick % 300_000) as u64;
                        world.offsets.note(offset, Progress::new(*attempts, due));
                        world.crowded |= world.truth.attempts.len() > 200;
                    },
                    Step::Commit => world.commit(),
                    Step::Hand { revoked } => {
                        if revoked {
                            world.commit();
                        }
                        world.hand_over();
                    }
                    Step::Remove { pick, count } => {
                        world.hand_over();
                        let mut checkpoint = world.offsets.checkpoint().clone();
                        for &offset in world.log.iter().skip(pick).take(count) {
                            let before = world.log.range(..offset).next_back();
                            checkpoint.remove(before.map_or(0, |before| before + 1)..offset + 1);
                            world.truth.finished.insert(offset);
                            world.truth.attempts.remove(&offset);
                        }
                        world.offsets = Offsets::new(checkpoint);
                        world.commit();
                        world.hand_over();
                    }
                    Step::Compact(pick) => {
                        let unread = world.log.range(world.position..).nth(pick % 8).copied();
                        unread.inspect(|offset| _ = world.log.remove(offset));
                    }
                }
            }
            while world.read() || !world.lent.is_empty() {
                std::mem::take(&mut world.lent).into_iter().for_each(|offset| world.finish(offset));
            }
            prop_assert!(world.log.iter().all(|offset| world.truth.finished.contains(offset)));
            world.commit();
        }
    }

    #[test]
    fn a_record_before_one_that_was_read_means_that_the_log_has_gone_back() {
        assert_eq!(Offsets::new(Checkpoint::at(10)).admit(3), Admission::Rewound);
    }
}
