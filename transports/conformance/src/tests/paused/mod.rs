//! The core on the plain broker and a paused clock, where hours pass at once and time limits can
//! be exact.

mod audit;
mod holds;
mod outages;
mod recalls;
mod settlements;

use std::{sync::Arc, time::Duration};

use super::plain::{self, Broker, Plain};
use crate::{
    faulty::Faults,
    rig::{Queue, Rig, seconds},
};

const HOUR: Duration = seconds(3600);

/// Runs an audited case on one queue, with the controls of its broker.
async fn with_broker(case: impl AsyncFnOnce(Queue, Arc<Broker>)) {
    let rig = Rig::new(Box::new(Plain));
    let queue = rig.queue().await;
    let broker = plain::broker(&queue.address);
    case(queue, broker).await;
    rig.audit().await;
}

/// Likewise, with the controls of its network.
async fn with_network(case: impl AsyncFnOnce(Queue, &Faults)) {
    let (rig, network) = (Rig::new(Box::new(Plain)), Faults::default());
    case(rig.faulty_queue(&network).await, &network).await;
    rig.audit().await;
}

/// Returns once every task has done all that it can do at once.
async fn quiet() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}
