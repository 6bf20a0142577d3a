//! Which message runs next.

use std::collections::{BTreeMap, HashMap, VecDeque, hash_map};

use bytes::Bytes;
use tokio::time::Instant;

pub(super) trait Keyed {
    fn key(&self) -> Option<&Bytes>;
}

/// Orders jobs: the oldest that can run goes first, and a key runs one job at a time.
///
/// The later jobs of a key are its owner's *followers*. A job owns its key from when it is the key's
/// oldest until [`unlock`](Self::unlock), so it keeps
/// the key while it runs, is settled, or waits for a retry.
pub(super) struct Scheduler<J> {
    /// How many jobs have arrived. Each is ordered by its number.
    arrivals: u64,
    /// Jobs that could run on arrival, which are in order already.
    arrived: VecDeque<(u64, J)>,
    /// Jobs that had to wait and can run now, by arrival.
    unblocked: BTreeMap<u64, J>,
    /// Each owned key, with its owner's followers.
    keys: HashMap<Bytes, VecDeque<Follower<J>>>,
    /// Jobs that wait for a time, by that time and their arrival.
    delayed: BTreeMap<(Instant, u64), Delayed<J>>,
    /// Jobs that own their keys and wait for the circuit breaker to resume them, each with the
    /// earliest time that it may run.
    suspended: VecDeque<(Instant, u64, J)>,
}

struct Follower<J> {
    arrival: u64,
    due: Option<Instant>,
    job: J,
}

struct Delayed<J> {
    owns_key: bool,
    job: J,
}

impl<J: Keyed> Scheduler<J> {
    pub(super) fn new() -> Self {
        Self {
            arrivals: 0,
            arrived: VecDeque::new(),
            unblocked: BTreeMap::new(),
            keys: HashMap::new(),
            delayed: BTreeMap::new(),
            suspended: VecDeque::new(),
        }
    }

    /// Adds a job. If it is `due` later, it holds back its key until then.
    pub(super) fn push(&mut self, job: J, due: Option<Instant>) {
        let arrival = self.arrive();
        if let Some(key) = job.key() {
            match self.keys.entry(key.clone()) {
                hash_map::Entry::Occupied(mut followers) => {
                    return followers.get_mut().push_back(Follower { arrival, due, job });
                }
                hash_map::Entry::Vacant(free) => drop(free.insert(VecDeque::new())),
            }
        }
        match due {
            None => self.arrived.push_back((arrival, job)),
            Some(due) => self.delay(due, arrival, true, job),
        }
    }

    /// Adds a job that joins its key's order at `due`. Until then it holds back nothing.
    pub(super) fn push_at(&mut self, job: J, due: Instant) {
        let arrival = self.arrive();
        self.delay(due, arrival, false, job);
    }

    /// Takes back a job that still owns its key, to run again at `due`.
    pub(super) fn hold(&mut self, job: J, due: Instant) {
        let arrival = self.arrive();
        self.delay(due, arrival, true, job);
    }

    /// As [`hold`](Self::hold), but the job also waits for [`resume_one`](Self::resume_one).
    pub(super) fn suspend(&mut self, job: J, due: Instant) {
        let arrival = self.arrive();
        self.suspended.push_back((due, arrival, job));
    }

    /// Resumes the job that has been suspended longest, behind every job that is ready.
    pub(super) fn resume_one(&mut self) {
        if let Some((due, _, job)) = self.suspended.pop_front() {
            self.hold(job, due);
        }
    }

    pub(super) fn has_suspended(&self) -> bool {
        !self.suspended.is_empty()
    }

    /// The job that [`pop`](Self::pop) would give.
    pub(super) fn first(&self) -> Option<&J> {
        let arrived = self.arrived.front().map(|(arrival, job)| (arrival, job));
        let firsts = arrived.into_iter().chain(self.unblocked.first_key_value());
        firsts.min_by_key(|(arrival, _)| **arrival).map(|(_, job)| job)
    }

    pub(super) fn pop(&mut self) -> Option<J> {
        let oldest_arrived = self.arrived.front().map_or(u64::MAX, |(arrival, _)| *arrival);
        match self.unblocked.first_entry() {
            Some(unblocked) if *unblocked.key() < oldest_arrived => Some(unblocked.remove()),
            _ => self.arrived.pop_front().map(|(_, job)| job),
        }
    }

    /// As [`pop`](Self::pop), for a job that need not be first.
    pub(super) fn pick(&mut self, wanted: impl Fn(&J) -> bool) -> Option<J> {
        match self.arrived.iter().position(|(_, job)| wanted(job)) {
            Some(index) => self.arrived.remove(index),
            None => self.unblocked.extract_if(.., |_, job| wanted(job)).next(),
        }
        .map(|(_, job)| job)
    }

    /// Passes the key of a job that was popped to its first follower.
    pub(super) fn unlock(&mut self, owner: &J) {
        let Some(key) = owner.key() else { return };
        match self.keys.get_mut(key).and_then(VecDeque::pop_front) {
            Some(Follower { arrival, due: None, job }) => drop(self.unblocked.insert(arrival, job)),
            Some(Follower { arrival, due: Some(due), job }) => self.delay(due, arrival, true, job),
            None => drop(self.keys.remove(key)),
        }
    }

    pub(super) fn has_followers(&self, owner: &J) -> bool {
        owner
            .key()
            .and_then(|key| self.keys.get(key))
            .is_some_and(|followers| !followers.is_empty())
    }

    /// Removes the followers of `owner`.
    pub(super) fn take_followers(&mut self, owner: &J) -> Vec<J> {
        let followers = owner.key().and_then(|key| self.keys.get_mut(key));
        followers.map_or_else(Vec::new, |followers| {
            followers.drain(..).map(|follower| follower.job).collect()
        })
    }

    /// Removes the jobs that `wanted` picks, oldest first, and unlocks the keys that they own.
    pub(super) fn extract(&mut self, wanted: impl Fn(&J) -> bool) -> Vec<J> {
        let mut others = Vec::new();
        for followers in self.keys.values_mut() {
            let (taken, kept) = followers.drain(..).partition(|follower| wanted(&follower.job));
            *followers = kept;
            others.extend(taken.into_iter().map(|follower| (follower.arrival, follower.job)));
        }
        let (taken, kept) = self.arrived.drain(..).partition(|(_, job)| wanted(job));
        self.arrived = kept;
        let mut owners = Vec::from(taken);
        owners.extend(self.unblocked.extract_if(.., |_, job| wanted(job)));
        for ((_, arrival), delayed) in
            self.delayed.extract_if(.., |_, delayed| wanted(&delayed.job))
        {
            if delayed.owns_key { &mut owners } else { &mut others }.push((arrival, delayed.job));
        }
        let (taken, kept) = self.suspended.drain(..).partition(|(_, _, job)| wanted(job));
        self.suspended = kept;
        owners.extend(taken.into_iter().map(|(_, arrival, job)| (arrival, job)));
        owners.iter().for_each(|(_, job)| self.unlock(job));

        owners.append(&mut others);
        owners.sort_by_key(|(arrival, _)| *arrival);
        owners.into_iter().map(|(_, job)| job).collect()
    }

    /// Wakes the jobs that are due.
    pub(super) fn wake(&mut self, now: Instant) {
        while let Some(first) = self.delayed.first_entry().filter(|first| first.key().0 <= now) {
            match first.remove_entry() {
                ((_, arrival), Delayed { owns_key: true, job }) => {
                    self.unblocked.insert(arrival, job);
                }
                (_, Delayed { owns_key: false, job }) => self.push(job, None),
            }
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|((due, _), _)| *due)
    }

    /// How many jobs could start now.
    pub(super) fn ready_count(&self) -> usize {
        self.arrived.len() + self.unblocked.len()
    }

    /// How many jobs wait for a time.
    pub(super) fn timed_count(&self) -> usize {
        self.delayed.len()
    }

    /// The key that has the most followers, and their number, if any key has one.
    pub(super) fn most_followers(&self) -> Option<(&Bytes, usize)> {
        let counts = self.keys.iter().map(|(key, followers)| (key, followers.len()));
        counts.filter(|&(_, count)| count > 0).max_by_key(|&(_, count)| count)
    }

    fn arrive(&mut self) -> u64 {
        self.arrivals += 1;
        self.arrivals
    }

    fn delay(&mut self, due: Instant, arrival: u64, owns_key: bool, job: J) {
        self.delayed.insert((due, arrival), Delayed { owns_key, job });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    #[derive(Clone, Debug, PartialEq)]
    struct Job {
        id: usize,
        key: Option<Bytes>,
    }

    impl Keyed for Job {
        fn key(&self) -> Option<&Bytes> {
            self.key.as_ref()
        }
    }

    #[derive(Clone, Debug)]
    enum Step {
        Push { key: Option<u8>, wait: Option<u8> },
        Start,
        Finish(usize),
        Fail(usize, u8),
        Extract(Option<u8>),
        Pass(u8),
    }

    fn step() -> impl Strategy<Value = Step> {
        let key = || proptest::option::weighted(0.8, 0..4u8);
        prop_oneof![
            5 => (key(), proptest::option::weighted(0.1, 1..9u8))
                .prop_map(|(key, wait)| Step::Push { key, wait }),
            5 => Just(Step::Start),
            3 => any::<usize>().prop_map(Step::Finish),
            2 => (any::<usize>(), 1..9u8).prop_map(|(which, wait)| Step::Fail(which, wait)),
            1 => key().prop_map(Step::Extract),
            2 => (0..5u8).prop_map(Step::Pass),
        ]
    }

    /// Every unfinished job in the order that it came, with no structure at all.
    #[derive(Default)]
    struct Model(Vec<Entry>);

    struct Entry {
        job: Job,
        running: bool,
        due: Option<Instant>,
        /// A retry goes behind all that could run when it failed.
        turn: usize,
    }

    impl Model {
        fn runnable(&self, now: Instant) -> impl Iterator<Item = usize> {
            (0..self.0.len()).filter(move |&i| {
                let Entry { job, running, due, .. } = &self.0[i];
                let behind = job.key.is_some() && self.0[..i].iter().any(|e| e.job.key == job.key);
                !running && !behind && due.is_none_or(|due| due <= now)
            })
        }

        fn running(&self, which: usize) -> Option<usize> {
            let running: Vec<_> = (0..self.0.len()).filter(|&i| self.0[i].running).collect();
            running.get(which.checked_rem(running.len())?).copied()
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn it_starts_exactly_what_a_naive_model_would(steps in prop::collection::vec(step(), 0..120)) {
            let (mut scheduler, mut model) = (Scheduler::new(), Model::default());
            let mut now = Instant::now();
            let seconds = |n: u8| Duration::from_secs(n.into());
            let bytes = |key: Option<u8>| key.map(|key| Bytes::from(vec![key]));

            for (turn, step) in steps.into_iter().enumerate() {
                match step {
                    Step::Push { key, wait } => {
                        let job = Job { id: turn, key: bytes(key) };
                        let due = wait.map(|wait| now + seconds(wait));
                        scheduler.push(job.clone(), due);
                        model.0.push(Entry { job, running: false, due, turn });
                    }
                    Step::Start => {
                        let next = model.runnable(now).min_by_key(|&i| model.0[i].turn);
                        prop_assert_eq!(scheduler.pop(), next.map(|i| model.0[i].job.clone()));
                        next.into_iter().for_each(|i| model.0[i].running = true);
                    }
                    Step::Finish(which) => if let Some(i) = model.running(which) {
                        scheduler.unlock(&model.0.remove(i).job);
                    },
                    Step::Fail(which, wait) => if let Some(i) = model.running(which) {
                        let (entry, due) = (&mut model.0[i], now + seconds(wait));
                        scheduler.hold(entry.job.clone(), due);
                        (entry.running, entry.due, entry.turn) = (false, Some(due), turn);
                    },
                    Step::Extract(key) => {
                        let key = bytes(key);
                        let mut taken = scheduler.extract(|job| job.key == key);
                        taken.sort_by_key(|job| job.id);
                        let expected = model.0.extract_if(.., |e| !e.running && e.job.key == key);
                        prop_assert_eq!(taken, expected.map(|e| e.job).collect::<Vec<_>>());
                    }
                    Step::Pass(time) => now += seconds(time),
                }
                scheduler.wake(now);
                prop_assert_eq!(scheduler.ready_count(), model.runnable(now).count());
            }

            scheduler.extract(|_| true);
            model.0.iter().filter(|e| e.running).for_each(|e| scheduler.unlock(&e.job));
            prop_assert!(scheduler.keys.is_empty(), "a key was never freed");
        }
    }

    #[test]
    fn a_delayed_job_holds_back_nothing_and_joins_the_end_of_its_key() {
        let job = |id| Job { id, key: Some(Bytes::from("k")) };
        let (mut scheduler, due) = (Scheduler::new(), Instant::now());
        scheduler.push_at(job(0), due);
        scheduler.push(job(1), None);
        scheduler.push(job(2), None);
        scheduler.wake(due);
        for id in [1, 2, 0] {
            assert_eq!((scheduler.pop(), scheduler.pop()), (Some(job(id)), None));
            scheduler.unlock(&job(id));
        }
    }
}
