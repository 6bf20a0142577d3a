//! Queues in this process's memory, and a [`Harness`] for testing handlers on them.
//!
//! `net.memory://NAME` names a queue, which exists from its first use. Its dead letters are at
//! `net.memory://NAME.dlq`. Nothing outlives the process. All waiting is on tokio's clock, so a
//! paused clock skips it.
//!
//! ```
//! use wirecall_core::{Message, Producer};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> wirecall_core::Result<()> {
//! // The `wirecall` crate does this for you.
//! wirecall_core::transport::register(wirecall_memory::Memory::new());
//!
//! let producer = Producer::connect("net.memory://jobs?capacity=1000").await?;
//! producer.send(Message::new("hello")).await?;
//! # Ok(()) }
//! ```

// `queue` holds one queue's messages and keeps each key in order, and `harness` is the public test
// harness. Messages are never encoded, so there is no `wire` module.
mod address;
mod admin;
mod describe;
mod error;
mod harness;
mod queue;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;
mod topology;

pub use harness::Harness;
use wirecall_core::{
    Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, ListedQueue, Receiver, Sender, Transport,
        async_trait,
    },
};

use crate::{
    address::Settings, admin::MemoryAdmin, receiver::MemoryReceiver, sender::MemorySender,
};

/// The transport for `net.memory` addresses.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Memory;

impl Memory {
    /// Creates the transport. It takes all of its settings from the address.
    pub fn new() -> Self {
        Self
    }
}

#[async_trait]
impl Transport for Memory {
    fn schemes(&self) -> &[&str] {
        &["net.memory"]
    }

    #[doc(hidden)]
    fn describe(&self, address: &Address) -> Option<wirecall_core::__private::Description> {
        describe::describe(address)
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        Settings::parse(address)?;
        let mut capabilities = Capabilities::default();
        capabilities.retries_in_key_order = true;
        capabilities.orders_keys_across_workers = true;
        capabilities.manages_blocked_keys = true;
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        Ok(Settings::parse(address)?.name)
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        let settings = Settings::parse(address)?;
        Ok(Box::new(MemorySender {
            queue: topology::open(&settings)?,
            capacity: settings.capacity,
        }))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        let settings = Settings::parse(address)?;
        let queue = topology::open(&settings)?;
        Ok(Box::new(MemoryReceiver::new(queue, topology::dead_letters(&settings.name), intent)))
    }

    async fn provision(&self, address: &Address, _: Extent) -> Result<()> {
        topology::open(&Settings::parse(address)?).map(drop)
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        Ok(Box::new(MemoryAdmin::open(address)?))
    }

    async fn queues(&self, address: &Address) -> Result<Vec<ListedQueue>> {
        Settings::parse(address)?;
        let listed = |name: String| ListedQueue::new(&name, address::of_queue(&name));
        Ok(topology::names().into_iter().map(listed).collect())
    }
}
