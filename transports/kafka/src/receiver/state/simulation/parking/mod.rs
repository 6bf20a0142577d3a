//! A seeded simulation of parking, around the real [`ConsumerState`].
//!
//! The records here have keys, and the [`core`] runs them in key order. Each run parks keys, lets
//! them catch up and rejoin, and gives commands, with kills, rebalances and failing writes between
//! any two steps. A killed worker goes on writing to the keys topic. Every commit, with the table
//! that it points to, must say exactly which records are unfinished.
//!
//! Then the faults stop. Every key that is not blocked must finish while the others still wait, and
//! afterwards those must finish too.
//!
//! It leaves out back-pressure and a table that is lost. Only [`bounds`] checks crash counts.

mod bounds;
mod broker;
mod core;
mod outages;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use fastrand::Rng;
use wirecall_core::transport::{Intent, Progress};

use self::{
    broker::{CommitInProgress, Log},
    core::Core,
};
use super::{FakeClock, ROLES, Reached, START_TIME, run_seeds};
use crate::{
    keys_topic::RecordId,
    receiver::state::{ConsumerState, MAX_TABLE_BYTES, Partition},
    topology::{Role, TopicPartition},
};

const STEPS: usize = 250;
/// No run lasts this long, so a record that waits for this long stays blocked.
const DAY: u64 = 24 * 3_600_000;

const SITUATIONS: &[&str] = &[
    "a parked record is delivered",
    "a key rejoins with records in flight",
    "a key is parked in two partitions",
    "a delayed record is parked",
    "a finished record lies among those of a parked key",
    "a table is loaded",
    "a table grows by a piece",
    "a table is replaced by its owner",
    "a write fails",
    "a worker dies between its write and its commit",
    "a dead worker writes",
    "a partition is revoked with parked records in flight",
    "a record is retried by a command",
    "a record is skipped",
    "a deleted record is reported",
    "a key cannot be parked",
    "other keys finish while some are parked",
];

#[derive(Clone, Copy, Debug)]
enum Step {
    /// Every step that makes progress, so that a run gets far enough for its faults to matter.
    Round,
    Produce,
    Delete,
    Tick,
    Assign,
    Revoke,
    Poll,
    Read,
    Deliver,
    Recall,
    Start,
    Finish,
    Settle,
    Commit,
    ReadKeys,
    WriteKeys,
    Command,
    Kill,
    DeadWorkerWrites,
}

/// The least and the most weight of each step.
const WEIGHTS: [(Step, u32, u32); 19] = [
    (Step::Round, 10, 60),
    (Step::Produce, 20, 60),
    (Step::Delete, 0, 2),
    (Step::Tick, 5, 30),
    (Step::Assign, 20, 30),
    (Step::Revoke, 0, 15),
    (Step::Poll, 20, 50),
    (Step::Read, 10, 50),
    (Step::Deliver, 30, 80),
    (Step::Recall, 10, 50),
    (Step::Start, 20, 60),
    (Step::Finish, 20, 60),
    (Step::Settle, 20, 80),
    (Step::Commit, 20, 80),
    (Step::ReadKeys, 10, 30),
    (Step::WriteKeys, 10, 30),
    (Step::Command, 0, 10),
    (Step::Kill, 0, 8),
    (Step::DeadWorkerWrites, 0, 10),
];

struct Simulation<'a> {
    rng: Rng,
    clock: FakeClock,
    intent: Intent,
    /// The most records that one step produces, and the number of keys.
    burst: usize,
    keys: u32,
    has_faults: bool,
    /// Whether anything has happened that can leave garbage in the keys topic.
    may_leave_garbage: bool,
    /// The code under test.
    state: ConsumerState,
    dead_worker: Option<ConsumerState>,
    core: Core,
    /// For each role, the commit that is under way.
    commits: [Option<CommitInProgress>; 2],
    logs: Vec<Log>,
    /// The keys topic, which is compacted at once.
    keys_topic: BTreeMap<(TopicPartition, RecordId), Bytes>,
    /// How many records the catch-up thread has read.
    records_read: usize,
    reached: &'a mut Reached,
}

impl<'a> Simulation<'a> {
    fn new(seed: u64, reached: &'a mut Reached) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (burst, keys, buffer) = match rng.u8(..40) {
            0 => (200, rng.u32(1..150), 4096),
            _ => (10, rng.u32(1..10), [8, 40, 200][rng.usize(..3)]),
        };
        let mut intent = Intent::default();
        (intent.buffer_messages, intent.buffer_bytes) = (buffer, 1 << 20);
        let names = [(Role::Main, "a", 0), (Role::Delay, "a.delay", 0), (Role::Main, "a", 1)];
        let logs = names.into_iter().take(rng.usize(1..=3)).map(Log::new).collect();
        Self {
            rng,
            clock: FakeClock(START_TIME),
            state: ConsumerState::new(&intent),
            intent,
            burst,
            keys,
            has_faults: true,
            may_leave_garbage: false,
            dead_worker: None,
            core: Core::default(),
            commits: [None, None],
            logs,
            keys_topic: BTreeMap::new(),
            records_read: 0,
            reached,
        }
    }

    fn run(&mut self) {
        self.start_worker();
        let mut choices = Vec::new();
        for (step, least, most) in WEIGHTS {
            choices.extend(std::iter::repeat_n(step, self.rng.u32(least..=most) as usize));
        }
        for _ in 0..STEPS {
            let step = choices[self.rng.usize(..choices.len())];
            self.take_step(step);
            self.check_status();
        }
        self.recover();
    }

    fn take_step(&mut self, step: Step) {
        let (index, count) = (self.rng.usize(..self.logs.len()), self.rng.usize(1..=self.burst));
        match step {
            Step::Round => self.take_round(300),
            Step::Produce => (0..count).for_each(|_| self.produce_any(index)),
            Step::Delete => self.delete(index),
            Step::Tick => self.clock.0 += self.rng.u64(..1500),
            Step::Assign => self.assign(index),
            Step::Revoke => self.advance_revocation(index),
            Step::Poll => self.poll(index, 2 * count),
            Step::Read => self.read(),
            Step::Deliver => self.deliver(2 * count),
            Step::Recall => self.recall(),
            Step::Start => self.start_handlers(),
            Step::Finish => (0..count).for_each(|_| self.finish_any()),
            Step::Settle => {
                let is_acks = self.rng.bool();
                self.settle(is_acks);
            }
            Step::Commit => self.advance_commit(self.logs[index].role),
            Step::ReadKeys => self.read_keys(),
            Step::WriteKeys => self.write_keys(),
            Step::Command => self.give_command(index),
            Step::Kill => self.kill(),
            Step::DeadWorkerWrites => self.let_dead_worker_write(),
        }
    }

    /// Starts a worker, whose settings may differ from the last one's.
    fn start_worker(&mut self) -> ConsumerState {
        (self.intent.guards, self.intent.at_most_once) = (self.rng.bool(), self.rng.u8(..5) == 0);
        let mut state = ConsumerState::new(&self.intent);
        state.max_table_bytes = if self.rng.u8(..10) == 0 { 1000 } else { MAX_TABLE_BYTES };
        self.core = Core::default();
        std::mem::replace(&mut self.state, state)
    }

    fn kill(&mut self) {
        let commits = std::mem::take(&mut self.commits);
        let has_written = commits.iter().flatten().any(CommitInProgress::has_written_pieces);
        self.reach_if(has_written, "a worker dies between its write and its commit");
        self.logs.iter_mut().for_each(|log| log.assignment = None);
        (self.dead_worker, self.may_leave_garbage) = (Some(self.start_worker()), true);
    }

    fn check_status(&mut self) {
        let status = self.state.status("keys", self.clock.0);
        let error = status.error.map(|error| error.to_string()).unwrap_or_default();
        let has_deleted = self.logs.iter().any(|log| !log.deleted.is_empty());
        assert!(has_deleted || !error.contains("deleted from"), "a false alarm: {error}");
        self.reach_if(error.contains("were deleted"), "a deleted record is reported");
        self.reach_if(error.contains("cannot be parked"), "a key cannot be parked");
        let parked = || self.state.partitions.values().map(Partition::parked_totals);
        let (keyed, delayed) =
            (parked().filter(|it| it.keyed > 0).count(), parked().any(|it| it.delayed > 0));
        self.reach_if(self.keys == 1 && keyed > 1, "a key is parked in two partitions");
        self.reach_if(delayed, "a delayed record is parked");
    }

    /// Takes each step that is not a fault once, and lets `millis` pass.
    fn take_round(&mut self, millis: u64) {
        for index in 0..self.logs.len() {
            if self.logs[index].assignment.as_ref().is_some_and(|it| it.is_revoked) {
                self.advance_revocation(index);
            }
            self.assign(index);
            self.poll(index, 1000);
        }
        self.write_keys();
        self.read_keys();
        self.read();
        self.deliver(usize::MAX);
        self.recall();
        self.run_handlers();
        [false, true].into_iter().for_each(|is_acks| self.settle(is_acks));
        ROLES.into_iter().for_each(|role| self.commit(role));
        self.clock.0 += millis;
    }

    fn take_rounds_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let records: usize = self.logs.iter().map(|log| log.records.len()).sum();
        for _ in 0..100 + 3 * records {
            self.take_round(300);
            if holds(self) {
                return;
            }
        }
        panic!("progress: the faults have stopped, but not {what}");
    }

    fn recover(&mut self) {
        (self.has_faults, self.state.max_table_bytes) = (false, MAX_TABLE_BYTES);
        self.take_rounds_until("every key that is not blocked finishes", Self::has_only_waiting);
        let has_parked = self.state.partitions.values().any(Partition::has_parked);
        self.reach_if(has_parked, "other keys finish while some are parked");

        self.clock.0 += 2 * DAY;
        self.take_rounds_until("every record is committed", |simulation| {
            simulation.logs.iter().all(Log::is_all_committed)
        });
        self.take_round(0);
        let is_piece = |(_, id): &(_, RecordId)| matches!(id, RecordId::Piece { .. });
        let has_garbage = self.keys_topic.keys().any(is_piece);
        assert!(self.may_leave_garbage || !has_garbage, "garbage: a table outlives its commits");
        let status = self.state.status("keys", self.clock.0);
        assert_eq!((status.blocked_keys, status.parked), (Some(0), Some(0)));
    }

    /// Whether every unfinished record is delayed, or has a key that is blocked with no command.
    fn has_only_waiting(&self) -> bool {
        let (mut blocked, mut waiting) = (BTreeSet::new(), BTreeSet::new());
        for log in &self.logs {
            let Some(assignment) = &log.assignment else { return false };
            for (&offset, &state @ Progress { due, .. }) in &assignment.unfinished {
                let (record, is_deleted) = (log.records[&offset], log.deleted.contains(&offset));
                if due > START_TIME + DAY && (is_deleted || !log.is_commanded(offset, state)) {
                    blocked.insert(record.key);
                } else if !is_deleted && record.due < START_TIME + DAY {
                    waiting.insert(record.key);
                }
            }
        }
        waiting.is_subset(&blocked)
    }

    /// Whether a step should fail now, which one in `out_of` does.
    fn has_fault(&mut self, out_of: u8) -> bool {
        let has_fault = self.has_faults && self.rng.u8(..out_of) == 0;
        self.may_leave_garbage |= has_fault;
        has_fault
    }

    fn reach_if(&mut self, is_reached: bool, situation: &'static str) {
        if is_reached {
            *self.reached.entry(situation).or_default() += 1;
        }
    }
}

#[test]
fn through_any_faults_a_parked_key_holds_back_only_itself_and_drains_once_in_order() {
    run_seeds(SITUATIONS, |seed, reached| Simulation::new(seed, reached).run());
}
