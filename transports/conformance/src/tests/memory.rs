//! The suite on the memory transport.

use wirecall_core::transport;
use wirecall_memory::Memory;

use crate::{Fixture, Network, async_trait};

crate::suite!(InMemory);

pub(super) struct InMemory;

#[async_trait]
impl Fixture for InMemory {
    fn register(&self) {
        transport::register(Memory::new());
    }

    async fn queue(&self, name: &str) -> String {
        format!("net.memory://{name}")
    }

    fn dead_letters(&self, name: &str) -> String {
        format!("net.memory://{name}.dlq")
    }

    fn missing_queue(&self, name: &str) -> String {
        format!("net.memory://{name}?provision=false")
    }

    fn network(&self) -> Option<&dyn Network> {
        None
    }
}
