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
//! Cases read the transport's [`Capabilities`](wirecall_core::transport::Capabilities). Where the
//! transport lacks a capability, they assert the refusal or the weaker promise that still holds.
//! Every case ends with an audit: each message that was accepted must be handled, dead-lettered or
//! still queued.

// - `cases`: the tests, in a module for each guarantee.
// - `harness`: what the cases are written with: queues, workers, handlers and their history.
// - `suite`: the macro that turns the cases into a transport's `#[test]` functions.
// - `fixture`: the traits that a transport implements to run the suite.
// - `fault_injection`: a transport wrapper that simulates outages and refused sends.
mod cases;
mod fault_injection;
mod fixture;
mod harness;
mod suite;
#[cfg(test)]
mod tests;

pub use fixture::{Fixture, Network};
pub use wirecall_core::transport::async_trait;

/// Only the expansion of [`suite!`] may use these.
#[doc(hidden)]
pub mod __private {
    pub use crate::suite::{Setup, entry};
}
