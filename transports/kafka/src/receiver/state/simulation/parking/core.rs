//! The steps of the core, which runs one record of a key at a time, whatever its partition.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use wirecall_core::{
    Message,
    transport::{Delivery, Progress, Receipt, Room, Settlement},
};

use super::{DAY, Simulation, broker::Assignment};
use crate::{
    Record,
    receiver::state::{Clock, SettleOutcome},
};

#[derive(Default)]
pub(super) struct Core {
    /// The deliveries in the order in which they joined their keys.
    pub(super) jobs: Vec<Job>,
    /// The next attempts of these keys fail for so many milliseconds.
    pub(super) failures: BTreeMap<u32, u64>,
    /// The crash count of each delivery, in order.
    pub(super) crash_counts: Vec<u32>,
}

pub(super) struct Job {
    pub(super) receipt: Receipt,
    log: usize,
    assignment: usize,
    offset: i64,
    key: Option<u32>,
    attempts: u32,
    is_skipped: bool,
    is_recalled: bool,
    stage: Stage,
}

enum Stage {
    /// The job joins its key at this time.
    Delayed(u64),
    /// The job may run from this time on, if it is the first of its key.
    Waiting(u64),
    Running,
    Settling(Settlement),
}

impl Job {
    fn holds_key(&self) -> bool {
        use Settlement::{DeadLetter, Hold};
        matches!(
            self.stage,
            Stage::Waiting(_) | Stage::Running | Stage::Settling(Hold { .. } | DeadLetter { .. })
        )
    }
}

impl Simulation<'_> {
    /// The assignment under which a job was delivered, unless it has ended.
    fn assignment_of(&self, job: &Job) -> Option<&Assignment> {
        self.logs[job.log].assignment.as_ref().filter(|assignment| assignment.id == job.assignment)
    }

    fn parked_in_flight(&self) -> usize {
        self.state.partitions.values().map(|it| it.parked_totals().in_flight.records).sum()
    }

    pub(super) fn deliver(&mut self, count: usize) {
        let room = count.min(self.intent.buffer_messages - self.core.jobs.len());
        if room == 0 {
            return;
        }
        let before = self.parked_in_flight();
        let (deliveries, _) = self.state.deliver(Room::new(room, usize::MAX), &self.clock).unwrap();
        assert!(deliveries.len() <= room, "bounds: more deliveries than there is room for");
        let after = self.parked_in_flight();
        self.reach_if(after > before && !self.state.has_recalls(), "a parked record is delivered");
        self.reach_if(after < before, "a key rejoins with records in flight");
        deliveries.iter().for_each(|delivery| self.receive(delivery));
    }

    fn receive(&mut self, delivery: &Delivery) {
        let &Delivery { receipt, attempts, wait, .. } = delivery;
        let record = delivery.message.properties::<Record>().unwrap();
        let (name, offset) = ((record.topic().into(), record.partition()), record.offset());
        let index = self.logs.iter().position(|log| log.name == name).unwrap();
        let log = &self.logs[index];
        let assignment = log.assignment.as_ref().filter(|it| !it.is_revoked).expect("revocation");
        let Some(&state) = assignment.unfinished.get(&offset) else {
            panic!("repeat: {name:?} delivers {offset}, which is finished");
        };
        let is_same =
            |job: &Job| (job.log, job.assignment, job.offset) == (index, assignment.id, offset);
        assert!(!self.core.jobs.iter().any(is_same), "repeat: {offset} is in flight already");
        assert_eq!(attempts, state.attempts, "retry state: the attempts of {offset}");

        let (due, is_skipped) = (self.clock.0 + wait.as_millis() as u64, delivery.skip.is_some());
        let is_early = due < state.due.max(log.records[&offset].due);
        assert!(!is_early || log.is_commanded(offset, state), "retry state: {offset} comes early");
        let has_skip = log.commands.iter().any(|command| command.skips && command.offset == offset);
        assert!(has_skip || !is_skipped, "command: {offset} is skipped with no command");
        let stage = match wait {
            _ if wait.is_zero() || attempts > 0 => Stage::Waiting(due),
            _ if self.intent.at_most_once || wait < Duration::from_secs(1) => Stage::Delayed(due),
            _ => {
                Stage::Settling(Settlement::retry(receipt, Arc::clone(&delivery.message), 0, wait))
            }
        };
        self.core.jobs.push(Job {
            receipt,
            log: index,
            assignment: assignment.id,
            offset,
            key: log.records[&offset].key,
            attempts,
            is_skipped,
            is_recalled: false,
            stage,
        });
        self.reach_if(is_early && !is_skipped, "a record is retried by a command");
        self.core.crash_counts.push(delivery.crashes);
        self.reach_if(is_skipped, "a record is skipped");
    }

    /// Releases the waiting jobs that are recalled, and all others of their keys.
    pub(super) fn recall(&mut self) {
        let is_gone = |job: &Job| self.assignment_of(job).is_none_or(|it| it.is_revoked);
        let has_revoked = self.core.jobs.iter().any(|job| is_gone(job) && !job.is_recalled);
        // The core is woken only for one of these.
        if !has_revoked && !self.state.has_recalls() {
            return;
        }
        let receipts = BTreeSet::from_iter(self.state.recall(&self.clock).unwrap());
        let mut keys = BTreeSet::new();
        for job in self.core.jobs.iter_mut().filter(|job| receipts.contains(&job.receipt)) {
            job.is_recalled = true;
            keys.extend(job.key);
        }
        for job in &mut self.core.jobs {
            let is_wanted = job.is_recalled || job.key.is_some_and(|key| keys.contains(&key));
            if is_wanted && matches!(job.stage, Stage::Delayed(_) | Stage::Waiting(_)) {
                job.stage = Stage::Settling(Settlement::Release(job.receipt));
            }
        }
        // A revocation parks nothing unless something is parked already. Until the releases arrive,
        // another partition's later record could overtake them.
        if has_revoked && !self.state.partitions.values().any(|it| it.has_parked()) {
            self.settle(true);
        }
    }

    pub(super) fn start_handlers(&mut self) {
        let now = self.clock.0;
        let is_due = |job: &mut Job| matches!(job.stage, Stage::Delayed(due) if due <= now);
        let joining = Vec::from_iter(self.core.jobs.extract_if(.., is_due));
        self.core
            .jobs
            .extend(joining.into_iter().map(|job| Job { stage: Stage::Waiting(0), ..job }));
        let mut taken = BTreeSet::new();
        for at in 0..self.core.jobs.len() {
            let job = &self.core.jobs[at];
            let is_first = job.holds_key() && job.key.is_none_or(|key| taken.insert(key));
            if is_first && matches!(job.stage, Stage::Waiting(due) if due <= now) {
                self.check_order(job);
                self.core.jobs[at].stage = Stage::Running;
            }
        }
    }

    /// Checks that the record before a job's, of its key and in its partition, has been handled. A
    /// delayed record has no place in that order.
    fn check_order(&self, job: &Job) {
        let log = &self.logs[job.log];
        let key = job.key.filter(|&key| log.ordered.contains(&(key, job.offset)));
        let Some((key, assignment)) = key.zip(self.assignment_of(job)) else { return };
        let mut earlier = log.ordered.range((key, 0)..(key, job.offset)).map(|(_, at)| at);
        let before = earlier.rfind(|offset| !log.deleted.contains(offset));
        if let Some(&offset) = before.filter(|offset| assignment.unfinished.contains_key(offset)) {
            let is_handled = self.core.jobs.iter().any(|other| {
                (other.log, other.assignment, other.offset) == (job.log, job.assignment, offset)
                    && matches!(other.stage, Stage::Settling(Settlement::Done(_)))
            });
            assert!(is_handled, "order: {} runs before {offset}", job.offset);
        }
    }

    pub(super) fn finish_any(&mut self) {
        let running = self.core.jobs.iter().enumerate();
        let running = running.filter(|(_, job)| matches!(job.stage, Stage::Running));
        let running = Vec::from_iter(running.map(|(at, _)| at));
        if let Some(&at) = self.rng.choice(&running) {
            let wait = self.any_failure();
            self.finish(at, wait);
        }
    }

    /// The wait after a handler's failure, or `None` if the handler succeeds.
    fn any_failure(&mut self) -> Option<u64> {
        let wait = [0, 300, 300, 1000, 3000, DAY + 1].get(self.rng.usize(..30)).copied();
        wait.filter(|_| self.has_faults)
    }

    /// Runs handlers until no more can start.
    pub(super) fn run_handlers(&mut self) {
        let is_running = |job: &Job| matches!(job.stage, Stage::Running);
        self.start_handlers();
        while self.core.jobs.iter().any(is_running) {
            for at in 0..self.core.jobs.len() {
                if is_running(&self.core.jobs[at]) {
                    let wait = self.core.jobs[at].key.and_then(|it| self.core.failures.remove(&it));
                    let wait = wait.or_else(|| self.any_failure());
                    self.finish(at, wait);
                }
            }
            self.start_handlers();
        }
    }

    /// Ends a handler. It fails if there is a `wait` for its retry.
    fn finish(&mut self, at: usize, wait: Option<u64>) {
        let job = &mut self.core.jobs[at];
        let wait = wait.filter(|_| job.key.is_some() && !self.intent.at_most_once);
        job.stage = Stage::Settling(match wait {
            _ if job.is_skipped => {
                Settlement::dead_letter(Some(job.receipt), Arc::new(Message::default()))
            }
            Some(wait) => {
                Settlement::hold(job.receipt, job.attempts + 1, Duration::from_millis(wait))
            }
            None => Settlement::Done(job.receipt),
        });
    }

    /// Sends the batch of acks and releases, or that of the other settlements.
    pub(super) fn settle(&mut self, is_acks: bool) {
        for mut job in std::mem::take(&mut self.core.jobs) {
            let Stage::Settling(settlement) = &job.stage else {
                self.core.jobs.push(job);
                continue;
            };
            if matches!(settlement, Settlement::Done(_) | Settlement::Release(_)) != is_acks {
                self.core.jobs.push(job);
                continue;
            }
            let outcome = self.state.settle(job.receipt, settlement, &self.clock);
            let is_stale = matches!(outcome, SettleOutcome::Stale);
            assert_eq!(is_stale, self.assignment_of(&job).is_none(), "stale receipt");
            let assignment = self.logs[job.log].assignment.as_mut().filter(|_| !is_stale);
            let Some(Assignment { unfinished, .. }) = assignment else { continue };
            match *settlement {
                Settlement::Release(_) => {}
                Settlement::Hold { attempts, wait, .. } => {
                    let state: Progress =
                        self.clock.due_after(attempts, wait.max(Duration::from_millis(1)));
                    unfinished.insert(job.offset, state);
                    (job.attempts, job.stage) = match job.is_recalled {
                        true => (attempts, Stage::Settling(Settlement::Release(job.receipt))),
                        false => (attempts, Stage::Waiting(state.due)),
                    };
                    self.core.jobs.push(job);
                }
                _ => _ = unfinished.remove(&job.offset),
            }
        }
        self.state.review(self.clock.0);
    }
}
