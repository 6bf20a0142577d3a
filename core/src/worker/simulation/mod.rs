//! A seeded simulation of the worker's state machine, against a model of a broker.
//!
//! Each seed picks a [scenario](scenario::Scenario), and then takes [`steps`] in a random order,
//! with [`faults`] among them. Afterwards the faults stop, and the worker must finish every message.
//!
//! | Promise | Checked in |
//! |---|---|
//! | No message is lost, and under at most once none runs twice. | [`history`] |
//! | A key's messages run one at a time, and run and are acked in order. | [`history`] |
//! | Attempts are counted, and each callback runs once, after its settlement. | [`history`] |
//! | No receipt is settled twice, or on another connection. | [`broker`] |
//! | The concurrency, the buffer, the rate limit, a pause, delays and back-offs are respected. | [`steps`] |
//! | The worker makes progress, and a clean shutdown settles everything. | here, and [`faults`] |
//!
//! It leaves out the async code around the state machine: the driver, the runners and how they wake
//! each other. The conformance suite tests those. Its broker refuses a batch from some settlement
//! on, keeps each key in one partition, and never uses a receipt twice.
//!
//! A failure prints its seed and its last steps. `SIMULATION_SEED=N` runs only that seed, and
//! `SIMULATION_SEEDS=N` runs the first N.

mod broker;
mod connection;
mod faults;
mod history;
mod process;
mod scenario;
mod steps;

use std::{collections::BTreeSet, env, thread, time::Duration};

use broker::Broker;
use fastrand::Rng;
use history::History;
use process::Process;
use scenario::{BrokerKind, Injected, Party, Scenario};
use tokio::time::Instant;

use crate::{
    endpoint::{Limits, Retries},
    message::Message,
    transport::Capabilities,
};

const DEFAULT_SEEDS: u64 = 2000;
const STEPS_WITH_FAULTS: usize = 400;
/// A worker that takes more steps than this to finish is going round in circles.
const MAX_STEPS_TO_FINISH: usize = 50_000;

/// Some seed must reach each of these.
const SITUATIONS: [&str; 15] = [
    "a cancelled attempt",
    "a clean shutdown",
    "a dead letter that blocks its key",
    "a dead letter that outlives its connection",
    "a full buffer",
    "a message over the crash limit",
    "a redelivery of a message that is running",
    "a refused settlement",
    "a release",
    "a retry that waits at the broker",
    "a retry that waits in the worker",
    "a skipped message",
    "a stale settlement",
    "a suspended message",
    "an isolated run",
];

#[test]
fn no_seed_loses_repeats_reorders_or_strands_a_message() {
    let variable = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seeds = match variable("SIMULATION_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..variable("SIMULATION_SEEDS").unwrap_or(DEFAULT_SEEDS),
    };
    let mut reached = BTreeSet::new();
    seeds.clone().for_each(|seed| simulate(seed, &mut reached, |scenario| scenario));
    if seeds.count() as u64 >= DEFAULT_SEEDS {
        assert_eq!(reached, BTreeSet::from(SITUATIONS));
    }
}

/// A handler can still be running a message when its partition is lost and assigned again. Few
/// seeds have all that it takes for that attempt to be suspended as well.
#[test]
fn a_key_stays_in_order_when_a_lost_partition_returns_while_the_breaker_is_open() {
    for seed in 0..300 {
        simulate(seed, &mut BTreeSet::new(), |scenario| Scenario {
            broker: BrokerKind::Ordered,
            capabilities: Capabilities::default(),
            limits: Limits { concurrency: 4, messages: 100, bytes: usize::MAX },
            retries: Retries {
                at_most_once: false,
                crashes: 0,
                block_key_on_dead_letter: false,
                ..scenario.retries
            },
            breaker: Some((1, Duration::from_millis(20))),
            faults: vec![Injected::LostPartition],
            slow: vec![Party::Handlers, Party::Settlements],
            keys: 1,
            ..scenario
        });
    }
}

fn simulate(seed: u64, reached: &mut BTreeSet<&'static str>, adjust: fn(Scenario) -> Scenario) {
    // The back-offs take their jitter from the thread's generator.
    fastrand::seed(seed);
    let mut rng = Rng::with_seed(seed);
    let (scenario, now) = (adjust(Scenario::new(&mut rng)), Instant::now());
    let mut simulation = Simulation {
        seed,
        rng,
        scenario: &scenario,
        now,
        broker: Broker::new(scenario.broker),
        history: History::new(&scenario, reached),
        process: Process::start(&scenario, now),
        has_faults: true,
        trace: Vec::new(),
    };
    simulation.run_with_faults();
    simulation.finish();
}

struct Simulation<'a> {
    seed: u64,
    rng: Rng,
    scenario: &'a Scenario,
    now: Instant,
    broker: Broker,
    history: History<'a>,
    process: Process,
    has_faults: bool,
    trace: Vec<String>,
}

impl Simulation<'_> {
    fn run_with_faults(&mut self) {
        for _ in 0..STEPS_WITH_FAULTS {
            match self.rng.u8(..100) {
                0..8 => self.send(),
                8..14 => self.now += Duration::from_millis(self.rng.u64(..150)),
                14..19 => self.inject_fault(),
                _ => _ = self.take_a_step(),
            }
        }
    }

    /// Runs with no faults until nothing is left to do. Time passes only up to the next timer.
    fn finish(&mut self) {
        self.has_faults = false;
        self.set_paused(false);
        for _ in 0..MAX_STEPS_TO_FINISH {
            if self.take_a_step() {
                continue;
            }
            let mut blocking = self.broker.blocking(self.now).into_iter();
            if let Some(index) = blocking.find(|&it| self.broker.messages[it].is_dead_lettered()) {
                self.history.reached("a dead letter that blocks its key");
                self.command_key(index, true);
                continue;
            }
            let left = self.broker.messages.iter().position(|stored| !stored.is_removed);
            if left.is_none() && self.process.state.is_empty() {
                self.history.assert_complete();
                assert_eq!(self.broker.unsettled(), 0, "a receipt was never settled");
                return;
            }
            let timers = self.process.timer.into_iter().chain(self.broker.next_due(self.now));
            self.now = timers.min().unwrap_or_else(|| panic!("stuck, with message {left:?} left"));
        }
        panic!("the worker never finishes");
    }

    fn send(&mut self) {
        let index = self.broker.messages.len();
        let key = (self.rng.u8(..5) > 0).then(|| self.rng.u8(..self.scenario.keys));
        let delay = if self.rng.u8(..10) == 0 { self.rng.u64(1..600) } else { 0 };
        let mut message = Message::new(vec![0; self.rng.usize(..100)]).with_id(index.to_string());
        if let Some(key) = key {
            message = message.with_key(key.to_string());
        }
        let behaviour = self.scenario.behaviour(&mut self.rng);
        self.trace.push(format!("send {index}: key {key:?}, delay {delay}, {behaviour:?}"));
        self.history.sent(behaviour, key, delay > 0);
        self.broker.store(message, key, self.now + Duration::from_millis(delay));
    }
}

impl Drop for Simulation<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            let last_steps = self.trace[self.trace.len().saturating_sub(120)..].join("\n");
            eprintln!("{last_steps}\nseed {}: {:?}", self.seed, self.scenario);
        }
    }
}
