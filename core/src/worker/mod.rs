//! One endpoint at work.
//!
//! A message goes [`receive`] → [`admit`] → [`schedule`] → [`handle`] → [`decide`] → [`settle`] →
//! [`callbacks`]. The steps that decide are plain structs, which [`ledger`] ties together under one
//! lock. Two kinds of task work the ledger: one driver, which talks to the broker in batches, and
//! a runner for each unit of concurrency, which takes the lock once per message.

mod admit;
mod callbacks;
mod crew;
mod decide;
mod drive;
mod handle;
mod job;
mod ledger;
mod receive;
mod schedule;
mod settle;

use std::{fmt, sync::Arc, time::Duration};

pub(crate) use admit::Limits;
pub(crate) use callbacks::Callbacks;
use crew::Shared;
pub(crate) use decide::Policy;
use drive::Driver;
use handle::Handler;
use ledger::{Ledger, Rules};
use receive::Connection;
use tokio_util::sync::CancellationToken;

use crate::{
    Endpoint, Producer, Result, Router, Status,
    context::Extensions,
    target::Target,
    transport::{Extent, Intent},
};

/// The two stages of a shutdown.
#[derive(Clone, Debug, Default)]
pub(crate) struct Stop {
    pub(crate) intake: CancellationToken,
    /// Brings the drain deadline forward to now.
    pub(crate) handlers: CancellationToken,
}

/// An endpoint that is connected, and has not started yet.
pub(crate) struct Worker {
    shared: Arc<Shared>,
    connection: Connection,
    handler: Handler,
    callbacks: Callbacks,
    concurrency: usize,
    drain: Duration,
}

impl Worker {
    pub(crate) async fn open(
        mut endpoint: Endpoint,
        router: Router,
        host_state: &Extensions,
    ) -> Result<Self> {
        let target = Target::resolve(&endpoint.address)?;
        let address = target.address.clone();
        endpoint.check().map_err(|error| error.at(&address))?;
        let handler = Handler::new(&endpoint, &address, router, host_state)?;

        let dead_letters = match &endpoint.dead_letter_address {
            Some(address) => Some(outlet(address).await?),
            None => None,
        };
        if let Some(reports) = &endpoint.report_address {
            endpoint.callbacks.report_to(outlet(reports).await?, address.clone());
        }
        let rules = Rules {
            at_most_once: endpoint.policy.at_most_once,
            forwards_dead_letters: dead_letters.is_some(),
            reports_success: endpoint.callbacks.wants_success(),
            reports_failure: endpoint.callbacks.wants_failure(),
            capabilities: target.capabilities.clone(),
        };
        let intent = Intent {
            at_most_once: endpoint.policy.at_most_once,
            dead_letters: dead_letters.is_none() && !endpoint.policy.discard,
            buffer_bytes: endpoint.limits.bytes,
            attempts: if endpoint.policy.at_most_once { 1 } else { endpoint.policy.attempts },
        };
        Ok(Self {
            connection: Connection::open(target, intent, dead_letters).await?,
            shared: Arc::new(Shared::new(Ledger::new(address.to_string(), rules, endpoint.limits))),
            handler,
            callbacks: endpoint.callbacks,
            concurrency: endpoint.limits.concurrency,
            drain: endpoint.drain,
        })
    }

    pub(crate) fn run(self, stop: Stop) -> impl Future<Output = ()> + Send {
        Driver::new(self).run(stop)
    }
}

/// A producer for a queue that the worker sends to, which is made if it is missing.
async fn outlet(address: &str) -> Result<Producer> {
    Target::resolve(address)?.provision(Extent::Queue).await?;
    Producer::connect(address).await
}

/// Gives the status of a host's endpoints from any task.
#[derive(Clone)]
pub struct Handle(Arc<[Arc<Shared>]>);

impl Handle {
    pub(crate) fn of(workers: &[Worker]) -> Self {
        Self(workers.iter().map(|worker| Arc::clone(&worker.shared)).collect())
    }

    /// The state of each endpoint, in the order that they were added.
    pub fn status(&self) -> Vec<Status> {
        self.0.iter().map(|shared| shared.status()).collect()
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.status()).finish()
    }
}
