//! The suite on the memory transport.

use wirecall_core::transport::{self, Transport};
use wirecall_memory::Memory;

use crate::{Fixture, Network, async_trait};

crate::suite!(InMemory);

/// Without this capability, the group `key_tools` would check only that the tools are refused.
#[test]
fn it_manages_blocked_keys() {
    let address = "net.memory://any".parse().unwrap();
    assert!(Memory::new().capabilities(&address).unwrap().manages_blocked_keys);
}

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
