//! One endpoint at work.
//!
//! A message goes [`receive`] → [`admit`] → [`schedule`] → [`handle`] → [`decide`] → [`settle`] →
//! [`callbacks`]. The steps that decide are plain structs, which [`ledger`] ties together under one
//! lock. Two kinds of task work the ledger: one driver, which talks to the broker in batches, and
//! a runner for each unit of concurrency, which takes the lock once per message.
//!
//! Between scheduling and handling stands the [`gate`]: a pause, the [`rate`] limit
//! and the circuit [`breaker`]. So does the crash [`guard`].

mod admit;
mod breaker;
mod callbacks;
mod crew;
mod decide;
mod drive;
mod gate;
mod guard;
mod handle;
mod job;
mod ledger;
mod rate;
mod receive;
mod schedule;
mod settle;
mod solo;

use std::{sync::Arc, time::Duration};

use crew::Shared;
use gate::Gate;
use guard::Guard;
pub(crate) use guard::IsolationLock;
use handle::Handler;
use ledger::{Ledger, Rules};
use receive::Connection;
use tokio::time::Instant;

use crate::{
    client::Producer,
    endpoint::{Callbacks, Endpoint},
    error::Result,
    handler::{Extensions, Router},
    outcome::Status,
    telemetry::Gauges,
    transport::{Address, Extent, Intent, Target},
};

/// An endpoint that is connected, and has not started yet.
pub(crate) struct Worker {
    shared: Arc<Shared>,
    connection: Connection,
    handler: Handler,
    callbacks: Callbacks,
    gauges: Option<Gauges>,
    drain: Duration,
}

impl Worker {
    pub(crate) async fn open(
        mut endpoint: Endpoint,
        router: Router,
        host_state: &Extensions,
        turn: &IsolationLock,
    ) -> Result<Self> {
        let target = Target::resolve(&endpoint.address)?;
        let address = target.address.clone();
        endpoint.check().map_err(|error| error.at(&address))?;
        let handler = Handler::new(&endpoint, &address, router, host_state)?;

        let dead_letters = match &endpoint.dead_letter_address {
            Some(address) => Some(destination(address).await?),
            None => None,
        };
        if let Some(reports) = &endpoint.report_address {
            endpoint.callbacks.report_to(destination(reports).await?, address.clone());
        }
        let rules = Rules {
            at_most_once: endpoint.retries.at_most_once,
            forwards_dead_letters: dead_letters.is_some(),
            reports_success: endpoint.callbacks.wants_success(),
            reports_failure: endpoint.callbacks.wants_failure(),
            capabilities: target.capabilities.clone(),
        };
        // What runs at most once is removed first, so it cannot kill twice.
        let crashes = if endpoint.retries.at_most_once { 0 } else { endpoint.retries.crashes };
        let intent = Intent {
            guards: crashes > 0,
            at_most_once: endpoint.retries.at_most_once,
            dead_letters: dead_letters.is_none() && !endpoint.retries.discard,
            buffer_bytes: endpoint.limits.bytes,
            attempts: if endpoint.retries.at_most_once { 1 } else { endpoint.retries.attempts },
        };
        let gate = Gate::new(endpoint.rate_limit, endpoint.circuit_breaker, Instant::now());
        let guard = Guard::new(crashes, turn.clone());
        Ok(Self {
            connection: Connection::open(target, intent, dead_letters).await?,
            shared: Arc::new(Shared::new(Ledger::new(
                &address,
                rules,
                endpoint.limits,
                gate,
                guard,
            ))),
            handler,
            callbacks: endpoint.callbacks,
            gauges: Gauges::new(&address),
            drain: endpoint.drain,
        })
    }

    pub(crate) fn address(&self) -> &Address {
        &self.handler.address
    }

    pub(crate) fn handle(&self) -> WorkerHandle {
        WorkerHandle(Arc::clone(&self.shared))
    }
}

/// Watches and steers a worker from outside its tasks.
#[derive(Clone)]
pub(crate) struct WorkerHandle(Arc<Shared>);

impl WorkerHandle {
    pub(crate) fn status(&self) -> Status {
        self.0.status()
    }

    pub(crate) fn set_paused(&self, paused: bool) {
        self.0.steer(|ledger| ledger.set_paused(paused));
    }

    pub(crate) fn set_concurrency(&self, handlers: usize) {
        self.0.steer(|ledger| ledger.set_concurrency(handlers));
    }
}

/// A producer for a queue that the worker sends to, which is made if it is missing.
async fn destination(address: &str) -> Result<Producer> {
    Target::resolve(address)?.provision(Extent::Queue).await?;
    Producer::connect(address).await
}
