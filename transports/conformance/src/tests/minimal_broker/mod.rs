//! An in-process broker with none of the optional capabilities, so that the core must do all that
//! it can do for a transport.
//!
//! The broker knows nothing of keys, times only whole seconds, and puts a retry at the back of the
//! queue. It requeues a released message only when the receiver closes. Tests can also make it
//! misbehave.

mod queue;
mod receiver;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
pub(super) use queue::{BrokerQueue, SettleMode};
use receiver::MinimalReceiver;
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{self, Address, Capabilities, Extent, Intent, Receiver, Sender, Transport},
};

use crate::{
    Fixture, Network, async_trait,
    harness::{Harness, assert_blocking_on_dead_letters_is_refused},
};

crate::suite!(
    MinimalBroker::default(),
    without admin,
    except {
        blocked_keys::*: "a blocked key's messages wait in the worker",
        blocked_keys_at_scale::*: "a blocked key's messages wait in the worker",
    }
);

#[tokio::test]
async fn blocking_a_key_on_a_dead_letter_is_refused() {
    Harness::run(Box::new(MinimalBroker::default()), async |harness| {
        assert_blocking_on_dead_letters_is_refused(&harness.queue().await).await;
    })
    .await;
}

static QUEUES: Mutex<BTreeMap<String, Arc<BrokerQueue>>> = Mutex::new(BTreeMap::new());

/// The queue at `address`, which is created if it is missing.
pub(super) fn get_or_create(address: &str) -> Arc<BrokerQueue> {
    Arc::clone(QUEUES.lock().entry(address.to_owned()).or_default())
}

/// The transport, which is also its own fixture.
#[derive(Default)]
pub(super) struct MinimalBroker {
    /// Whether the fixture's addresses have [`NO_DELAYS`] in front of the queue's name.
    pub(super) refuses_delays: bool,
}

/// A queue whose address contains this has the capability `refuses_delays`.
const NO_DELAYS: &str = "no-delays.";

impl MinimalBroker {
    fn address(&self, name: &str) -> String {
        format!("net.minimal://{}{name}", if self.refuses_delays { NO_DELAYS } else { "" })
    }
}

#[async_trait]
impl Transport for MinimalBroker {
    fn schemes(&self) -> &[&str] {
        &["net.minimal"]
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        let mut capabilities = Capabilities::default();
        capabilities.shortest_wait = Duration::from_secs(1);
        capabilities.max_message_size = Some(256 << 10);
        capabilities.refuses_delays = address.to_string().contains(NO_DELAYS);
        Ok(capabilities)
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(MinimalSender(address.to_string())))
    }

    async fn receiver(&self, address: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        let (queue, dead_letters) = (address.to_string(), format!("{address}.dlq"));
        Ok(Box::new(MinimalReceiver::new(get_or_create(&queue), get_or_create(&dead_letters))))
    }

    async fn provision(&self, address: &Address, _: Extent) -> Result<()> {
        get_or_create(&address.to_string());
        Ok(())
    }
}

struct MinimalSender(String);

#[async_trait]
impl Sender for MinimalSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let missing = || Error::new(ErrorKind::NotFound, "there is no such queue; provision it");
        let queue = QUEUES.lock().get(&self.0).cloned().ok_or_else(missing)?;
        queue.update(|state| state.push(Arc::new(message), 0, delay));
        Ok(())
    }
}

#[async_trait]
impl Fixture for MinimalBroker {
    fn register(&self) {
        transport::register(Self::default());
    }

    async fn queue(&self, name: &str) -> String {
        self.address(name)
    }

    fn dead_letters(&self, name: &str) -> String {
        self.address(&format!("{name}.dlq"))
    }

    fn missing_queue(&self, name: &str) -> String {
        self.address(name)
    }

    fn network(&self) -> Option<&dyn Network> {
        None
    }
}
