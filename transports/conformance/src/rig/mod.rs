//! What cases are written with.

mod audit;
mod collector;
mod handlers;
mod journal;
mod messages;
mod queue;
mod waiting;
mod worker;

use std::{iter, time::Duration};

use audit::Audit;
use collector::Collector;
use futures_util::future::join_all;
pub(crate) use handlers::{Gate, fail, fail_once, hang, reject, reject_the_bad, succeed};
pub(crate) use journal::{Journal, Run};
pub(crate) use messages::{
    assert_same, chain, chains, failing_and_follower, ids, keyed, message, noise, numbered,
    original, with_every_field,
};
use parking_lot::Mutex;
pub(crate) use queue::Queue;
pub(crate) use waiting::{OrFail, eventually, millis, seconds};
pub(crate) use worker::{Stop, Worker};

use crate::{Fixture, Network, faulty::Faults};

/// A backstop for a call that hangs. Every wait of the suite's own gives up sooner.
const CASE_LIMIT: Duration = seconds(300);

/// One case's way to the transport.
pub(crate) struct Rig {
    fixture: Box<dyn Fixture>,
    /// Stands in for the network of a fixture that has none.
    simulated: Faults,
    audit: Audit,
    /// Wherever a message may be when the case ends.
    addresses: Mutex<Vec<String>>,
}

impl Rig {
    /// Runs a case, then audits it.
    pub(crate) async fn run(fixture: Box<dyn Fixture>, case: impl AsyncFnOnce(&Self)) {
        let rig = Self::new(fixture);
        tokio::time::timeout(CASE_LIMIT, case(&rig)).await.expect("the case hangs");
        rig.audit().await;
    }

    pub(crate) fn new(fixture: Box<dyn Fixture>) -> Self {
        fixture.register();
        let (simulated, audit, addresses) = Default::default();
        Self { fixture, simulated, audit, addresses }
    }

    /// A new, empty queue.
    pub(crate) async fn queue(&self) -> Queue {
        self.open(|address| address).await
    }

    /// A new, empty queue that is reached through `faults`.
    pub(crate) async fn faulty_queue(&self, faults: &Faults) -> Queue {
        self.open(|address| faults.wrap(&address)).await
    }

    /// A new, empty queue, and the outages that can befall it.
    pub(crate) async fn remote_queue(&self) -> (Queue, Outages<'_>) {
        match self.fixture.network() {
            Some(network) => (self.queue().await, Outages(network)),
            None => (self.faulty_queue(&self.simulated).await, Outages(&self.simulated)),
        }
    }

    pub(crate) fn missing_queue(&self) -> String {
        self.fixture.missing_queue(&unique_name())
    }

    /// Searches every queue for the messages that the case has not accounted for.
    pub(crate) async fn audit(&self) {
        let (addresses, audit) = (self.addresses.lock().clone(), &self.audit);
        if audit.missing().is_empty() {
            return;
        }
        let collectors = join_all(addresses.iter().map(|at| Collector::start(at, audit))).await;
        assert!(
            waiting::in_time(|| audit.missing().is_empty()).await,
            "accepted, and not handled, dead-lettered or queued: {:?}",
            audit.missing()
        );
        join_all(collectors.into_iter().map(Collector::stop)).await;
    }

    async fn open(&self, route: impl FnOnce(String) -> String) -> Queue {
        let name = unique_name();
        let (address, dead_letters) =
            (self.fixture.queue(&name).await, self.fixture.dead_letters(&name));
        self.addresses.lock().extend([address.clone(), dead_letters.clone()]);
        Queue::open(route(address), dead_letters, self.audit.clone()).await
    }
}

/// What a case can do to a [`Network`].
pub(crate) struct Outages<'a>(&'a dyn Network);

impl Outages<'_> {
    /// Breaks every connection, and lets new ones through at once.
    pub(crate) async fn blip(&self) {
        self.0.cut().await;
    }

    pub(crate) async fn begin(&self) {
        self.0.set_reachable(false).await;
        self.0.cut().await;
    }

    pub(crate) async fn end(&self) {
        self.0.set_reachable(true).await;
    }
}

fn unique_name() -> String {
    "conformance-".chars().chain(iter::repeat_with(fastrand::lowercase).take(16)).collect()
}
