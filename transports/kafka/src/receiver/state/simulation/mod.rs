//! A seeded simulation of a receiver, around the real [`ConsumerState`].
//!
//! Each run plays the broker, the core and the consumers' threads. It takes random steps, each of
//! which is what one thread does under one lock, and compares every result with a [`model`]. Then
//! the faults stop, and every record must be delivered and committed.
//!
//! A failure prints its seed. `SIMULATION_SEEDS=N` runs seeds 0 to N, and `SIMULATION_SEED=N` runs
//! only that seed.
//!
//! The simulation leaves out:
//!
//! - The locks, waits and wake-ups in `receiver/shared.rs`. The steps call the state in the order
//!   that the threads do, but no thread sleeps, so a missed wake-up or a deadlock goes unnoticed.
//! - librdkafka, the code that calls it, and the storing of retry and dead-letter copies.
//! - A second worker that runs at the same time, and an admin who moves offsets or removes records.
//! - A log that goes back among other faults. A log is rewound only at the end of a run
//!   ([`rewind`]).
//! - Records that differ within a partition. They all have the same size and the same headers.
//! - Keys, and so parking, which has a simulation of its own ([`parking`]).
//! - An assignment that cannot read the end of the log, and the far edge of the suspect window.

mod commits;
mod crash_guard;
mod deliveries;
mod model;
mod parking;
mod polls;
mod rewind;
mod seeds;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::Duration,
};

use fastrand::Rng;
use wirecall_core::{
    Error, ErrorKind,
    transport::{Intent, Progress, Receipt, Room},
};

use self::{
    commits::{Commit, CommitWaiter},
    deliveries::Received,
    model::{Assignment, CommitCounts, PartitionModel},
    polls::PollPhase,
    seeds::{Reached, run_seeds},
};
use super::{Clock, ConsumerState};
use crate::topology::Role;

const STEPS: usize = 250;
/// When each run starts, in Unix milliseconds.
const START_TIME: u64 = 1_800_000_000_000;
const ROLES: [Role; 2] = [Role::Main, Role::Delay];

/// The default runs must reach each of these several times.
const SITUATIONS: &[&str] = &[
    "an ack out of order",
    "a retry",
    "a dead letter",
    "a hold",
    "a mark",
    "a released record is delivered again",
    "an unsettled record is delivered to the next owner",
    "a retry state reaches the next owner",
    "a settled record is fetched again",
    "a record in flight at a crash is a suspect",
    "a suspect is far from the start of the log",
    "a mark reaches the next owner after a crash",
    "a record has no crashes after a clean handover",
    "a clean revocation is committed",
    "an unclean close looks like a crash",
    "a hold has fewer attempts than the headers",
    "the checkpoint has more attempts than the headers",
    "a partition waits for its turn",
    "a log is rewound",
    "a receipt is used twice",
    "a receipt outlives its partition",
    "a receipt outlives its partition, which is assigned again",
    "a receipt is recalled",
    "a delayed record is not due",
    "a delivery waits for the crash guard's commit",
    "the commit metadata is full",
    "an unsettled record is compacted away",
    "records arrive for a removed partition",
    "a drain wait can end early",
    "a partition is paused by its count",
    "a partition is paused by its bytes",
    "a partition is resumed",
    "a commit is refused",
    "a commit is stored but its answer is lost",
    "a record is settled during a commit",
    "a partition is removed before a settlement is committed",
    "a revocation ends with its records settled",
    "a revocation times out",
    "a partition is lost",
    "a crash loses settlements",
    "a shutdown leaves records in flight",
];

#[derive(Clone, Copy, Debug)]
enum Step {
    Produce,
    Compact,
    Tick,
    Poll,
    Assign,
    Revoke,
    Deliver,
    Settle,
    SettleAgain,
    Mark,
    Recall,
    Commit,
    Crash,
    Shutdown,
    Fail,
}

/// The least and the most weight of each step. Each run draws its own weights, so that some runs
/// hardly settle, others hardly commit, and so on.
const WEIGHTS: [(Step, u32, u32); 15] = [
    (Step::Produce, 10, 30),
    (Step::Compact, 0, 25),
    (Step::Tick, 0, 10),
    (Step::Poll, 30, 80),
    (Step::Assign, 10, 30),
    (Step::Revoke, 0, 8),
    (Step::Deliver, 10, 60),
    (Step::Settle, 0, 50),
    (Step::SettleAgain, 0, 8),
    (Step::Mark, 0, 5),
    (Step::Recall, 0, 10),
    (Step::Commit, 5, 60),
    (Step::Crash, 0, 3),
    (Step::Shutdown, 0, 2),
    (Step::Fail, 0, 1),
];

/// The simulated time, in Unix milliseconds.
struct FakeClock(u64);

impl Clock for FakeClock {
    fn now(&self) -> u64 {
        self.0
    }

    fn time_until(&self, progress: Progress) -> Duration {
        Duration::from_millis(progress.due.saturating_sub(self.0))
    }

    fn due_after(&self, attempts: u32, wait: Duration) -> Progress {
        Progress::new(attempts, self.0 + wait.as_nanos().div_ceil(1_000_000) as u64)
    }
}

/// All that a crash destroys.
#[derive(Default)]
struct Worker {
    /// The code under test.
    state: ConsumerState,
    /// For each role, where its poll thread is.
    poll_phases: [PollPhase; 2],
    /// For each role, the commit that is on its way to the broker.
    commits: [Option<Commit>; 2],
    /// The deliveries that the core has not settled.
    received: Vec<Received>,
    /// The receipts that the core has used up.
    used_receipts: Vec<Receipt>,
    waiters: Vec<CommitWaiter>,
    is_closing: bool,
}

struct Simulation<'a> {
    rng: Rng,
    clock: FakeClock,
    intent: Intent,
    /// The most records that one step produces, delivers or settles.
    burst: usize,
    /// Whether commits may fail and revocations may time out.
    has_faults: bool,
    worker: Worker,
    partitions: Vec<PartitionModel>,
    /// For each assignment that there has been, by its id, how many of its changes are committed.
    commit_counts: Vec<CommitCounts>,
    steps: Vec<Step>,
    reached: &'a mut Reached,
}

impl<'a> Simulation<'a> {
    fn new(seed: u64, reached: &'a mut Reached) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut intent = Intent::default();
        (intent.guards, intent.at_most_once) = (rng.bool(), rng.u8(..4) == 0);
        // Only runs with large bursts reach the limits on counts, but they take much longer.
        let burst = if rng.u8(..16) == 0 { 600 } else { 12 };
        let sizes: &[usize] = if burst > 12 { &[10] } else { &[0, 10, 60_000, 400_000] };

        let mut partitions = Vec::new();
        for (role, topic, counts) in
            [(Role::Main, "a", 1..4), (Role::Main, "b", 0..2), (Role::Delay, "a.delay", 0..3)]
        {
            for index in 0..rng.i32(counts) {
                let record_size = sizes[rng.usize(..sizes.len())];
                let max_gap = [1, 3, 200, 1 << 36][rng.usize(..4)];
                let headers = match rng.u8(..3) {
                    0 => Progress::new(rng.u32(1..100), START_TIME + rng.u64(..10_000)),
                    _ => Progress::default(),
                };
                partitions.push(PartitionModel::new(
                    role,
                    (topic.into(), index),
                    record_size,
                    max_gap,
                    headers,
                ));
            }
        }
        Self {
            rng,
            clock: FakeClock(START_TIME),
            worker: Worker { state: ConsumerState::new(&intent), ..Worker::default() },
            intent,
            burst,
            has_faults: true,
            partitions,
            commit_counts: Vec::new(),
            steps: Vec::new(),
            reached,
        }
    }

    fn run(&mut self) {
        let mut choices = Vec::new();
        for (step, least, most) in WEIGHTS {
            choices.extend(std::iter::repeat_n(step, self.rng.u32(least..=most) as usize));
        }
        for _ in 0..STEPS {
            let step = choices[self.rng.usize(..choices.len())];
            self.steps.push(step);
            self.take_step(step);
        }
        self.recover();
        self.rewind_log();
    }

    fn take_step(&mut self, step: Step) {
        let role = if self.rng.u8(..3) == 0 { Role::Delay } else { Role::Main };
        let (index, count) =
            (self.rng.usize(..self.partitions.len()), self.rng.usize(1..=self.burst));
        match step {
            Step::Produce => self.partitions[index].produce(count, self.clock.0, &mut self.rng),
            Step::Compact => {
                let was_unsettled = self.partitions[index].compact(&mut self.rng);
                self.reach_if(was_unsettled, "an unsettled record is compacted away");
            }
            Step::Tick => self.clock.0 += self.rng.u64(..3000),
            Step::Poll => self.advance_poll_thread(role),
            Step::Assign => self.assign(index),
            Step::Revoke => self.begin_revocation(role, false),
            Step::Deliver => {
                let bytes = [1, 100_000, usize::MAX, usize::MAX][self.rng.usize(..4)];
                self.deliver(Room::new(count, bytes));
            }
            Step::Settle => (0..count.div_ceil(2)).for_each(|_| self.settle_any()),
            Step::SettleAgain => self.settle_used_receipt(),
            Step::Mark => self.mark(),
            Step::Recall => self.recall(),
            Step::Commit => self.advance_commit_thread(role),
            Step::Crash => self.crash(),
            Step::Shutdown => self.shut_down(),
            Step::Fail => self.fail(),
        }
    }

    /// Kills the worker. A commit that was on its way may still be stored.
    fn crash(&mut self) {
        ROLES.into_iter().for_each(|role| self.finish_commit(role));
        for index in 0..self.partitions.len() {
            let partition = &mut self.partitions[index];
            let Some(assignment) = partition.assignment.take() else { continue };
            if self.intent.guards && !assignment.revoked {
                partition.in_flight_at_crash = assignment.in_flight;
            }
            let lost = self.commit_counts[assignment.id].stored < assignment.changes.len();
            self.reach_if(lost, "a crash loses settlements");
        }
        self.restart();
    }

    /// Closes the receiver as `KafkaReceiver::close` does, and starts another.
    fn shut_down(&mut self) {
        self.reach_if(!self.worker.received.is_empty(), "a shutdown leaves records in flight");
        self.worker.state.disown_all();
        let assignments = self.partitions.iter_mut().filter_map(|it| it.assignment.as_mut());
        assignments.for_each(Assignment::disown);
        self.close();
        for partition in &self.partitions {
            let Some(assignment) = &partition.assignment else { continue };
            assert!(
                !assignment.has_delivered || !partition.is_committed_as_owned(),
                "crash guard: a shutdown looks like a crash"
            );
        }
        self.leave_group();
        self.restart();
    }

    /// Closes the receiver as an error in one of its threads does, and starts another.
    fn fail(&mut self) {
        let state = &mut self.worker.state;
        state.fail(Error::new(ErrorKind::Connection, "the first failure"));
        state.fail(Error::new(ErrorKind::Other, "a later failure"));
        for error in
            [state.deliver(Room::new(1, 1), &self.clock).err(), state.recall(&self.clock).err()]
        {
            let kind = error.map(|error| error.kind());
            assert_eq!(kind, Some(ErrorKind::Connection), "failure: the core must get the first");
        }
        self.close();
        self.leave_group();
        self.restart();
    }

    /// Stops the threads, which make their last commits.
    fn close(&mut self) {
        self.worker.state.close();
        self.worker.is_closing = true;
        let had_faults = std::mem::replace(&mut self.has_faults, false);
        for role in ROLES {
            self.finish_revocation(role);
            self.finish_commit(role);
            self.begin_commit(role);
            self.finish_commit(role);
        }
        self.has_faults = had_faults;
        assert!(self.worker.waiters.is_empty(), "progress: a caller still waits after a shutdown");
    }

    /// Revokes every partition, as librdkafka does when a consumer is dropped.
    fn leave_group(&mut self) {
        for role in ROLES {
            self.begin_revocation(role, true);
            self.finish_revocation(role);
        }
    }

    fn restart(&mut self) {
        self.worker = Worker { state: ConsumerState::new(&self.intent), ..Worker::default() };
    }

    /// Stops the faults, and checks that every record is then delivered and committed.
    fn recover(&mut self) {
        self.has_faults = false;
        self.clock.0 += 3_600_000;
        let records: usize = self.partitions.iter().map(|partition| partition.log.len()).sum();
        for _ in 0..50 + records {
            (0..self.partitions.len()).for_each(|index| self.assign(index));
            ROLES.into_iter().for_each(|role| self.advance_poll_thread(role));
            self.deliver(Room::new(usize::MAX, usize::MAX));
            self.ack_all();
            ROLES.into_iter().for_each(|role| self.advance_commit_thread(role));
            if self.partitions.iter().all(PartitionModel::is_all_committed)
                && self.worker.waiters.is_empty()
            {
                let lags = self.check_lags();
                return assert!(lags.iter().all(|&lag| lag == 0), "lag: {lags:?} at the end");
            }
        }
        panic!("progress: the faults have stopped, but not every record gets committed");
    }

    fn reach_if(&mut self, is_reached: bool, situation: &'static str) {
        if is_reached {
            *self.reached.get_mut(situation).expect(situation) += 1;
        }
    }
}

#[test]
fn through_any_faults_no_record_is_lost_settled_twice_reordered_or_stuck() {
    run_seeds(SITUATIONS, |seed, reached| {
        let mut simulation = Simulation::new(seed, reached);
        if catch_unwind(AssertUnwindSafe(|| simulation.run())).is_err() {
            let steps = &simulation.steps;
            let last = &steps[steps.len().saturating_sub(20)..];
            panic!("it fails after {} steps, ending with {last:?}", steps.len());
        }
    });
}
