//! One life of a worker: the real state machine, and what its driver and its runners would hold.

use tokio::time::Instant;

use super::{connection::Connection, scenario::Scenario};
use crate::{
    outcome::Report,
    transport::Address,
    worker::{
        attempt::Attempt,
        policy::{CrashGuard, IsolationLock, RetryPolicy, Throttle},
        state::{Settings, WorkerState},
    },
};

/// The steps of a shutdown, as the driver takes them.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Consuming,
    Draining,
    /// The drain deadline has passed, and handlers are told to stop.
    Cancelling,
    /// The runners are gone.
    Aborted,
}

pub(super) struct Process {
    pub(super) state: WorkerState,
    pub(super) retry_policy: RetryPolicy,
    pub(super) connection: Connection,
    pub(super) phase: Phase,
    /// The attempt that each runner has.
    pub(super) runners: Vec<Option<Attempt>>,
    /// When each attempt has started.
    pub(super) starts: Vec<Instant>,
    /// The batches of reports whose callbacks are running.
    pub(super) callbacks: Vec<Vec<Report>>,
    /// The driver steps only on an event, when it is woken, or at this timer. So a timer or a wake
    /// that is missing shows as a worker that is stuck.
    pub(super) timer: Option<Instant>,
    pub(super) is_woken: bool,
    pub(super) is_paused: bool,
    pub(super) concurrency: usize,
    /// Whether the broker has refused a settlement during the shutdown, which may then leave it.
    pub(super) was_refused: bool,
}

impl Process {
    pub(super) fn start(scenario: &Scenario, now: Instant) -> Self {
        let address: Address = "net.simulated://queue".parse().unwrap();
        let &Scenario { limits, retries, forwards_dead_letters, has_callbacks, .. } = scenario;
        let settings = Settings {
            at_most_once: retries.at_most_once,
            blocks_key_on_dead_letter: retries.block_key_on_dead_letter,
            forwards_dead_letters,
            reports_success: has_callbacks,
            reports_failure: has_callbacks,
            capabilities: scenario.capabilities.clone(),
        };
        let throttle = Throttle::new(scenario.rate_limit, scenario.breaker, now);
        let crash_guard = CrashGuard::new(retries.crashes, IsolationLock::default());
        Self {
            state: WorkerState::new(&address, settings, limits, throttle, crash_guard, now),
            retry_policy: RetryPolicy::new(retries, address),
            connection: Connection { forwards_dead_letters, ..Connection::default() },
            phase: Phase::Consuming,
            runners: Vec::new(),
            starts: Vec::new(),
            callbacks: Vec::new(),
            timer: None,
            is_woken: true,
            is_paused: false,
            concurrency: limits.concurrency,
            was_refused: false,
        }
    }

    pub(super) fn running(&self) -> usize {
        self.runners.iter().flatten().count()
    }
}
