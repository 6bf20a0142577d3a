//! Decides when a worker hands over a partition. It does no I/O.
//!
//! With N partitions and W workers, each worker should have N/W of them, rounded up or down. A
//! worker hands over what it has above the upper bound. While any worker is below the lower bound,
//! it hands over what it has above that.
//!
//! This ends. No hand-over takes a worker below the lower bound, and the broker activates a
//! partition's standbys in turn, so within W hand-overs the partition reaches a worker that keeps
//! it. A worker counts only the partitions that have delivered to it, so idle ones do not move.

/// A worker that keeps getting a partition back waits up to this many censuses before it hands that
/// partition over again.
const MAX_BACKOFF: u64 = 128;

/// What the broker's consumer counts say about all the workers, including this one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Census {
    pub(super) workers: usize,
    pub(super) has_underloaded: bool,
}

/// Limits how often one partition is handed over, in case the broker never activates the worker
/// that needs it.
#[derive(Clone, Copy, Default)]
struct Backoff {
    length: u64,
    /// The number of the first census at which the partition may be handed over again.
    until: u64,
}

/// One worker's view of how the partitions are spread.
pub(super) struct Balance {
    /// The partitions that this worker knows itself to be active on, oldest first.
    active: Vec<usize>,
    census: Census,
    censuses: u64,
    backoffs: Vec<Backoff>,
}

impl Balance {
    pub(super) fn new(partitions: usize) -> Self {
        let backoffs = vec![Backoff::default(); partitions];
        Self { active: Vec::new(), census: Census::default(), censuses: 0, backoffs }
    }

    pub(super) fn record_census(&mut self, census: Census) {
        if census.workers != self.census.workers {
            self.backoffs.fill(Backoff::default());
        }
        (self.census, self.censuses) = (census, self.censuses + 1);
    }

    pub(super) fn gain(&mut self, partition: usize) {
        self.active.push(partition);
    }

    pub(super) fn lose(&mut self, partition: usize) {
        self.active.retain(|&active| active != partition);
    }

    /// The fewest and the most partitions that a worker should have.
    fn share(&self) -> (usize, usize) {
        let (partitions, workers) = (self.backoffs.len(), self.census.workers.max(1));
        (partitions / workers, partitions.div_ceil(workers))
    }

    /// Whether this worker should ask the others for a partition. If the partitions divide evenly,
    /// they hand over enough without being asked.
    pub(super) fn is_underloaded(&self) -> bool {
        let (fewest, most) = self.share();
        self.active.len() < fewest && fewest < most
    }

    pub(super) fn has_surplus(&self) -> bool {
        let (fewest, most) = self.share();
        self.active.len() > if self.census.has_underloaded { fewest.max(1) } else { most }
    }

    /// Picks a partition to hand over from those that are `ready`, if this worker has too many, and
    /// stops counting it. The newest is preferred, since its handlers have the least to lose.
    pub(super) fn pick(&mut self, ready: impl Fn(usize) -> bool) -> Option<usize> {
        if !self.has_surplus() {
            return None;
        }
        let may_go = |&index: &usize| self.backoffs[index].until <= self.censuses && ready(index);
        let partition = self.active.iter().copied().rfind(may_go)?;
        let length = (self.backoffs[partition].length * 2).clamp(2, MAX_BACKOFF);
        self.backoffs[partition] = Backoff { length, until: self.censuses + length };
        self.lose(partition);
        Some(partition)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, VecDeque};

    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// Workers, and a broker that activates each partition's consumers in turn.
    struct Model {
        /// Each partition's consumers. The first is active.
        consumers: Vec<VecDeque<usize>>,
        is_busy: Vec<bool>,
        /// Each worker's balance, and whether it has told the broker that it is underloaded.
        workers: BTreeMap<usize, (Balance, bool)>,
        hand_overs: usize,
    }

    impl Model {
        fn new(is_busy: Vec<bool>) -> Self {
            let consumers = vec![VecDeque::new(); is_busy.len()];
            Self { consumers, is_busy, workers: BTreeMap::new(), hand_overs: 0 }
        }

        fn join(&mut self, id: usize, seed: usize) {
            self.workers.insert(id, (Balance::new(self.consumers.len()), false));
            // Workers that start together reach each partition in a different order.
            for (index, consumers) in self.consumers.iter_mut().enumerate() {
                let earlier = (seed >> (index % 32) & 3).min(consumers.len().saturating_sub(1));
                consumers.insert(consumers.len() - earlier, id);
            }
        }

        fn leave(&mut self, id: usize) {
            self.workers.remove(&id);
            self.consumers.iter_mut().for_each(|consumers| consumers.retain(|&it| it != id));
        }

        /// One worker takes a census, and hands over what it can. The others' signals may be stale.
        fn step(&mut self, id: usize, ready: impl Fn(usize) -> bool) {
            let has_underloaded = self.workers.values().any(|(_, signal)| *signal);
            let census = Census { workers: self.workers.len(), has_underloaded };
            let Some((balance, signal)) = self.workers.get_mut(&id) else { return };
            for (index, consumers) in self.consumers.iter().enumerate() {
                if self.is_busy[index] && consumers[0] == id && !balance.active.contains(&index) {
                    balance.gain(index);
                }
            }
            balance.record_census(census);
            while let Some(index) = balance.pick(&ready) {
                self.consumers[index].rotate_left(1);
                self.hand_overs += 1;
            }
            *signal = balance.is_underloaded();
        }

        fn run(&mut self, rounds: u64) {
            let ids: Vec<_> = self.workers.keys().copied().collect();
            (0..rounds).for_each(|_| ids.iter().for_each(|&id| self.step(id, |_| true)));
        }

        /// How many busy partitions each worker has, in ascending order.
        fn loads(&self) -> Vec<usize> {
            let mut loads: Vec<_> = self.workers.values().map(|(it, _)| it.active.len()).collect();
            loads.sort_unstable();
            loads
        }
    }

    #[test]
    fn a_third_worker_gets_one_of_four_partitions() {
        let mut model = Model::new(vec![true; 4]);
        for (id, loads) in [vec![4], vec![2, 2], vec![1, 1, 2]].into_iter().enumerate() {
            model.join(id, 0);
            model.run(10);
            assert_eq!(model.loads(), loads);
        }
    }

    #[test]
    fn a_partition_that_keeps_coming_back_is_handed_over_ever_more_rarely() {
        let (mut balance, mut times) = (Balance::new(2), Vec::new());
        (0..2).for_each(|index| balance.gain(index));
        for time in 0..400 {
            balance.record_census(Census { workers: 2, has_underloaded: false });
            if let Some(index) = balance.pick(|index| index == 1) {
                balance.gain(index);
                times.push(time);
            }
        }
        assert_eq!(times, [0, 2, 6, 14, 30, 62, 126, 254, 382]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn after_any_history_the_busy_partitions_spread_evenly_and_then_stay(
            is_busy in vec(prop::bool::weighted(0.9), 1..=64),
            history in vec((0..8usize, 0..6u8, any::<usize>()), 0..120),
        ) {
            let mut model = Model::new(is_busy.clone());
            model.join(0, 0);
            for (id, action, seed) in history {
                match action {
                    _ if !model.workers.contains_key(&id) => model.join(id, seed),
                    0 if model.workers.len() > 1 => model.leave(id),
                    _ => model.step(id, |index| seed >> (index % 32) & 1 == 1),
                }
            }
            let (partitions, workers) = (is_busy.len(), model.workers.len());
            let before = model.hand_overs;
            model.run(MAX_BACKOFF);
            prop_assert!(model.hand_overs - before <= partitions * workers);

            let (loads, settled) = (model.loads(), model.hand_overs);
            let (fewest, most) = (loads[0], loads[workers - 1]);
            prop_assert_eq!(loads.iter().sum::<usize>(), is_busy.iter().filter(|it| **it).count());
            prop_assert!(most <= partitions.div_ceil(workers), "{loads:?}");
            let share = partitions / workers;
            prop_assert!(fewest >= share || most <= share, "{loads:?}");
            model.run(MAX_BACKOFF + 1);
            prop_assert_eq!(model.hand_overs, settled);
        }
    }
}
