//! Tests of the core on the minimal broker and tokio's paused clock, where hours pass at once and
//! time limits can be checked exactly.

mod audit;
mod held_retries;
mod outages;
mod recalls;
mod refused_delays;
mod settlements;

use std::{sync::Arc, time::Duration};

use super::minimal_broker::{self, BrokerQueue, MinimalBroker};
use crate::{
    fault_injection::FaultInjector,
    harness::{Harness, TestQueue, seconds},
};

const HOUR: Duration = seconds(3600);

/// Runs an audited case on one queue, with the controls of its broker.
async fn with_broker(case: impl AsyncFnOnce(TestQueue, Arc<BrokerQueue>)) {
    let harness = Harness::new(Box::new(MinimalBroker::default()));
    let queue = harness.queue().await;
    let broker = minimal_broker::get_or_create(&queue.address);
    case(queue, broker).await;
    harness.audit().await;
}

/// Runs an audited case on one queue, with the controls of its network.
async fn with_network(case: impl AsyncFnOnce(TestQueue, &FaultInjector)) {
    let (harness, network) =
        (Harness::new(Box::new(MinimalBroker::default())), FaultInjector::default());
    case(harness.faulty_queue(&network).await, &network).await;
    harness.audit().await;
}

/// Returns once every task is blocked. The paused clock advances only then.
async fn run_until_idle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}
