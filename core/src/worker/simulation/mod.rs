//! A seeded simulation of the worker's state machine, against a model of a broker.
//!
//! Each seed picks a [scenario](scenario::Scenario), and then takes [`steps`] in a random order,
//! with [`faults`] among them. Afterwards the faults stop, and the worker must finish every message.
//!
//! | Promise | Checked in |
//! |---|---|
//! | No message is lost, and under at most once none runs twice. | [`history`] |
//! | A key's messages run one at a time, and run and are acked in order. | [`history`] |
//! | No receipt is settled twice, or on another connection. | [`broker`] |
//! | The concurrency, the buffer, a pause and every wait are respected. | [`steps`] |
//! | The worker makes progress, and a clean shutdown settles everything. | here, and [`faults`] |
//!
//! A failure prints its seed and its last steps. `SIMULATION_SEEDS=N` runs seeds 0 to N.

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
use scenario::Scenario;
use tokio::time::Instant;

use crate::message::Message;

const DEFAULT_SEEDS: u64 = 2000;
const STEPS_WITH_FAULTS: usize = 400;
/// A worker that takes more steps than this to finish is going round in circles.
const MAX_STEPS_TO_FINISH: usize = 50_000;

/// Some seed must reach each of these.
const SITUATIONS: [&str; 13] = [
    "a cancelled attempt",
    "a clean shutdown",
    "a dead letter that outlives its connection",
    "a full buffer",
    "a message over the crash limit",
    "a redelivery of a message that is running",
    "a refused settlement",
    "a release",
    "a retry that waits at the broker",
    "a retry that waits in the worker",
    "a stale settlement",
    "a suspended message",
    "an isolated run",
];

#[test]
fn no_seed_loses_repeats_reorders_or_strands_a_message() {
    let seeds = env::var("SIMULATION_SEEDS").map_or(DEFAULT_SEEDS, |seeds| seeds.parse().unwrap());
    let mut reached = BTreeSet::new();
    for seed in 0..seeds {
        // The back-offs take their jitter from the thread's generator.
        fastrand::seed(seed);
        let mut rng = Rng::with_seed(seed);
        let scenario = Scenario::new(&mut rng);
        let now = Instant::now();
        let mut simulation = Simulation {
            seed,
            rng,
            scenario: &scenario,
            now,
            broker: Broker::new(scenario.broker),
            history: History::new(&scenario, &mut reached),
            process: Process::start(&scenario, now),
            has_faults: true,
            trace: Vec::new(),
        };
        simulation.run_with_faults();
        simulation.finish();
    }
    assert_eq!(reached, BTreeSet::from(SITUATIONS));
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
            let left = self.broker.messages.iter().position(|stored| !stored.is_removed);
            if left.is_none() && self.process.state.is_empty() {
                assert_eq!(self.history.at_risk(), [0; 0], "these messages are lost");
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
