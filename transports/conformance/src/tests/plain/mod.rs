//! A broker with no capability at all, which leaves to the core all that can be left to it.
//!
//! It knows nothing of keys, times only whole seconds, puts a retry at the back of the queue, and
//! puts off a release until the close. Tests can also make it misbehave.

mod broker;
mod receiver;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

pub(super) use broker::{Broker, Mood};
use parking_lot::Mutex;
use receiver::PlainReceiver;
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{self, Address, Capabilities, Extent, Intent, Receiver, Sender, Transport},
};

use crate::{Fixture, Network, async_trait};

crate::suite!(Plain, without admin);

static QUEUES: Mutex<BTreeMap<String, Arc<Broker>>> = Mutex::new(BTreeMap::new());

/// The queue at `address`, which is made if it is missing.
pub(super) fn broker(address: &str) -> Arc<Broker> {
    Arc::clone(QUEUES.lock().entry(address.to_owned()).or_default())
}

pub(super) struct Plain;

#[async_trait]
impl Transport for Plain {
    fn schemes(&self) -> &[&str] {
        &["net.plain"]
    }

    fn capabilities(&self, _: &Address) -> Result<Capabilities> {
        let mut capabilities = Capabilities::default();
        capabilities.shortest_wait = Duration::from_secs(1);
        capabilities.max_message_size = Some(256 << 10);
        Ok(capabilities)
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Ok(Box::new(PlainSender(address.to_string())))
    }

    async fn receiver(&self, address: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        let (queue, dead_letters) = (address.to_string(), format!("{address}.dlq"));
        Ok(Box::new(PlainReceiver::new(broker(&queue), broker(&dead_letters))))
    }

    async fn provision(&self, address: &Address, _: Extent) -> Result<()> {
        broker(&address.to_string());
        Ok(())
    }
}

struct PlainSender(String);

#[async_trait]
impl Sender for PlainSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let missing = || Error::new(ErrorKind::NotFound, "there is no such queue; provision it");
        let queue = QUEUES.lock().get(&self.0).cloned().ok_or_else(missing)?;
        queue.update(|state| state.push(Arc::new(message), 0, delay));
        Ok(())
    }
}

#[async_trait]
impl Fixture for Plain {
    fn register(&self) {
        transport::register(Self);
    }

    async fn queue(&self, name: &str) -> String {
        format!("net.plain://{name}")
    }

    fn dead_letters(&self, name: &str) -> String {
        format!("net.plain://{name}.dlq")
    }

    fn missing_queue(&self, name: &str) -> String {
        format!("net.plain://{name}")
    }

    fn network(&self) -> Option<&dyn Network> {
        None
    }
}
