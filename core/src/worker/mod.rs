//! The worker of one queue endpoint.
//!
//! The decisions are in [`state`], a state machine with no I/O, and in the [`policy`] structs that
//! it consults. Two kinds of task drive the state machine, under the one lock in [`shared`]:
//!
//! - The [`driver`] talks to the broker in batches, through the [`connection`]. It also spawns the
//!   [`callbacks`].
//! - A [`runner`] for each unit of concurrency runs the handler. It takes the lock once for each
//!   message, to end one [`attempt`] and start the next.

mod attempt;
mod callbacks;
mod connection;
mod driver;
mod health_log;
mod policy;
mod runner;
mod shared;
#[cfg(test)]
mod simulation;
mod single_runner;
mod state;

use std::{sync::Arc, time::Duration};

use connection::Connection;
pub(crate) use policy::IsolationLock;
use policy::{CrashGuard, Throttle};
use runner::Runner;
use shared::SharedState;
use state::{Settings, WorkerState};
use tokio::time::Instant;

use crate::{
    client::Producer,
    endpoint::{Callbacks, Endpoint},
    error::{Error, ErrorKind, Result},
    handler::{Extensions, Router},
    outcome::Status,
    telemetry::Gauges,
    transport::{Address, Extent, Intent, Target},
};

/// An endpoint that is connected, and has not started yet.
pub(crate) struct Worker {
    shared: Arc<SharedState>,
    connection: Connection,
    runner: Runner,
    callbacks: Callbacks,
    gauges: Option<Gauges>,
    drain: Duration,
}

impl Worker {
    pub(crate) async fn open(
        mut endpoint: Endpoint,
        router: Router,
        host_state: &Extensions,
        isolation_lock: &IsolationLock,
    ) -> Result<Self> {
        let target = Target::resolve(&endpoint.address)?;
        let address = target.address.clone();
        endpoint.check().map_err(|error| error.at(&address))?;
        if endpoint.retries.block_key_on_dead_letter && !target.capabilities.manages_blocked_keys {
            let text = "this queue cannot keep a key blocked after its dead letter; drop \
                        `block_key_on_dead_letter`, and raise `attempts` to keep the key in order";
            return Err(Error::new(ErrorKind::Unsupported, text).at(&address));
        }
        let runner = Runner::new(&endpoint, &address, router, host_state)?;

        let dead_letters = match &endpoint.dead_letter_address {
            Some(address) => Some(destination(address).await?),
            None => None,
        };
        if let Some(reports) = &endpoint.report_address {
            endpoint.callbacks.report_to(destination(reports).await?, address.clone());
        }
        let settings = Settings {
            at_most_once: endpoint.retries.at_most_once,
            blocks_key_on_dead_letter: endpoint.retries.block_key_on_dead_letter,
            forwards_dead_letters: dead_letters.is_some(),
            reports_success: endpoint.callbacks.wants_success(),
            reports_failure: endpoint.callbacks.wants_failure(),
            capabilities: target.capabilities.clone(),
        };
        // Under at most once a message is acked before it runs, so it cannot kill the process twice.
        let crashes = if endpoint.retries.at_most_once { 0 } else { endpoint.retries.crashes };
        let intent = Intent {
            guards: crashes > 0,
            at_most_once: endpoint.retries.at_most_once,
            dead_letters: dead_letters.is_none() && !endpoint.retries.discard,
            buffer_messages: endpoint.limits.messages.max(endpoint.limits.concurrency),
            buffer_bytes: endpoint.limits.bytes,
            attempts: if endpoint.retries.at_most_once { 1 } else { endpoint.retries.attempts },
            moves: false,
        };
        let connection = Connection::open(target, intent, dead_letters).await?;
        let counts_blocked_keys = connection.status().is_some_and(|it| it.blocked_keys.is_some());
        let now = Instant::now();
        let throttle = Throttle::new(endpoint.rate_limit, endpoint.circuit_breaker, now);
        let crash_guard = CrashGuard::new(crashes, isolation_lock.clone());
        let state =
            WorkerState::new(&address, settings, endpoint.limits, throttle, crash_guard, now);
        Ok(Self {
            shared: Arc::new(SharedState::new(state)),
            connection,
            runner,
            callbacks: endpoint.callbacks,
            gauges: Gauges::new(&address, counts_blocked_keys),
            drain: endpoint.drain,
        })
    }

    pub(crate) fn address(&self) -> &Address {
        &self.runner.address
    }

    pub(crate) fn handle(&self) -> WorkerHandle {
        WorkerHandle(Arc::clone(&self.shared))
    }
}

/// Watches and controls a worker from outside its tasks.
#[derive(Clone)]
pub(crate) struct WorkerHandle(Arc<SharedState>);

impl WorkerHandle {
    pub(crate) fn status(&self) -> Status {
        self.0.status()
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.0.control(|state| state.set_paused(paused));
    }

    pub(crate) fn set_concurrency(&self, handlers: usize) {
        self.0.control(|state| state.set_concurrency(handlers));
    }
}

/// A producer for a queue that the worker sends to, which is created if it is missing.
async fn destination(address: &str) -> Result<Producer> {
    Target::resolve(address)?.provision(Extent::Queue).await?;
    Producer::connect(address).await
}
