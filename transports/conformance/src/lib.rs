//! The suite that every wirecall queue transport passes.
//!
//! Implement [`Fixture`] and call [`suite!`] in a test file. Each guarantee of a queue endpoint
//! becomes a module of tests, which drive your transport through the real host and producer.
//!
//! ```
//! use wirecall_conformance::{Fixture, Network, async_trait};
//!
//! struct InMemory;
//!
//! #[async_trait]
//! impl Fixture for InMemory {
//!     fn register(&self) {
//!         wirecall_core::transport::register(wirecall_memory::Memory::new());
//!     }
//!
//!     async fn queue(&self, name: &str) -> String {
//!         format!("net.memory://{name}")
//!     }
//!
//!     fn dead_letters(&self, name: &str) -> String {
//!         format!("net.memory://{name}.dlq")
//!     }
//!
//!     fn missing_queue(&self, name: &str) -> String {
//!         format!("net.memory://{name}?provision=false")
//!     }
//!
//!     fn network(&self) -> Option<&dyn Network> {
//!         None
//!     }
//! }
//!
//! wirecall_conformance::suite!(InMemory);
//! # fn main() {}
//! ```
//!
//! Cases read the transport's [`Capabilities`](wirecall_core::transport::Capabilities). Where one
//! is off, they assert the weaker promise that still holds. Every case ends with an audit: each
//! message that was accepted must be handled, dead-lettered or still queued.
//!
//! Cases run in parallel on the real clock, each with its own runtime, fixture and queues. They
//! wait up to a minute for anything that must happen, so a slow machine does not fail them.

mod cases;
mod faulty;
mod fixture;
mod rig;
mod suite;
#[cfg(test)]
mod tests;

pub use fixture::{Fixture, Network};
pub use wirecall_core::transport::async_trait;

/// For [`suite!`] alone.
#[doc(hidden)]
pub mod __private {
    pub use crate::suite::{Setup, entry};
}
