//! The tools that cases are written with.
//!
//! A case gets a [`TestQueue`] from its [`Harness`], sends messages to it and starts a
//! [`TestWorker`] on it. It then checks the queue's [`History`], which records every run of a
//! handler.

mod audit;
mod blocking;
mod collector;
mod handlers;
mod history;
mod messages;
mod queue;
mod volume;
mod waiting;
mod worker;

use std::{iter, time::Duration};

use audit::Audit;
#[cfg(test)]
pub(crate) use blocking::assert_blocking_on_dead_letters_is_refused;
pub(crate) use blocking::{Blocking, Depth, assert_accepted};
use collector::Collector;
use futures_util::future::join_all;
pub(crate) use handlers::{Latch, fail, fail_once, hang, reject, reject_if_bad, succeed};
pub(crate) use history::{HandlerRun, History};
pub(crate) use messages::{
    assert_same, failing_and_follower, ids, key_range, key_sequence, key_sequences, keyed, message,
    numbered, random_bytes, with_every_field, without_fault_header,
};
use parking_lot::Mutex;
pub(crate) use queue::TestQueue;
pub(crate) use volume::Volume;
pub(crate) use waiting::{OrFail, eventually, millis, seconds};
pub(crate) use worker::{Stop, TestWorker};

use crate::{Fixture, Network, fault_injection::FaultInjector};

/// Fails a case in which some call hangs. All of the suite's own waits time out sooner.
const CASE_TIMEOUT: Duration = seconds(300);

/// Creates one case's queues on the transport under test, and audits them when the case ends.
pub(crate) struct Harness {
    fixture: Box<dyn Fixture>,
    /// Simulates outages for a fixture that has no network.
    simulated_network: FaultInjector,
    audit: Audit,
    /// The factor by which a [`Volume`] multiplies its backlog and its timeouts.
    scale: u32,
    /// The address of every queue and dead-letter queue that the case has created.
    addresses: Mutex<Vec<String>>,
}

impl Harness {
    #[cfg(test)]
    pub(crate) async fn run(fixture: Box<dyn Fixture>, case: impl AsyncFnOnce(&Self)) {
        Self::run_at_scale(fixture, 1, case).await;
    }

    /// Runs a case, then audits it.
    pub(crate) async fn run_at_scale(
        fixture: Box<dyn Fixture>,
        scale: u32,
        case: impl AsyncFnOnce(&Self),
    ) {
        let harness = Self { scale, ..Self::new(fixture) };
        tokio::time::timeout(CASE_TIMEOUT * scale, case(&harness)).await.expect("the case hangs");
        harness.audit().await;
    }

    pub(crate) fn new(fixture: Box<dyn Fixture>) -> Self {
        fixture.register();
        let (simulated_network, audit, addresses) = Default::default();
        Self { fixture, simulated_network, audit, scale: 1, addresses }
    }

    /// Creates an empty queue.
    pub(crate) async fn queue(&self) -> TestQueue {
        self.open(|address| address).await
    }

    /// Creates an empty queue whose connections suffer the faults that `faults` injects.
    pub(crate) async fn faulty_queue(&self, faults: &FaultInjector) -> TestQueue {
        self.open(|address| faults.wrap(&address)).await
    }

    /// Creates an empty queue, and returns it with the controls of its network.
    pub(crate) async fn queue_with_outages(&self) -> (TestQueue, Outages<'_>) {
        match self.fixture.network() {
            Some(network) => (self.queue().await, Outages(network)),
            None => {
                (self.faulty_queue(&self.simulated_network).await, Outages(&self.simulated_network))
            }
        }
    }

    /// The address of a queue that does not exist.
    pub(crate) fn missing_queue(&self) -> String {
        self.fixture.missing_queue(&unique_name())
    }

    /// Searches every queue for the accepted messages that the case has not accounted for, and
    /// fails if any of them is not found.
    pub(crate) async fn audit(&self) {
        let (addresses, audit) = (self.addresses.lock().clone(), &self.audit);
        if audit.missing().is_empty() {
            return;
        }
        let collectors = join_all(addresses.iter().map(|at| Collector::start(at, audit))).await;
        assert!(
            waiting::poll_until(|| audit.missing().is_empty()).await,
            "accepted, and not handled, dead-lettered or queued: {:?}",
            audit.missing()
        );
        join_all(collectors.into_iter().map(Collector::stop)).await;
    }

    async fn open(&self, wrap_address: impl FnOnce(String) -> String) -> TestQueue {
        let name = unique_name();
        let (address, dead_letters) =
            (self.fixture.queue(&name).await, self.fixture.dead_letters(&name));
        self.addresses.lock().extend([address.clone(), dead_letters.clone()]);
        TestQueue::open(wrap_address(address), dead_letters, self.audit.clone()).await
    }
}

/// Starts and ends outages of a [`Network`].
pub(crate) struct Outages<'a>(&'a dyn Network);

impl Outages<'_> {
    /// Breaks every connection. New connections succeed at once.
    pub(crate) async fn cut_connections(&self) {
        self.0.cut().await;
    }

    /// Breaks every connection, and refuses new ones until [`end`](Self::end) is called.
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
