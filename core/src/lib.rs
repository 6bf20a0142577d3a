//! The queue-agnostic core of wirecall: contracts, delivery semantics, concurrency, retries, dead
//! letters and callbacks.
//!
//! Applications use the `wirecall` crate, which re-exports this one and adds the brokers. Depend on
//! the core to write a [transport].
//!
//! ```
//! use wirecall_core::{Context, Fault, Message};
//!
//! #[wirecall_core::contract(crate = wirecall_core)]
//! pub trait Greeter {
//!     #[one_way]
//!     async fn greet(&self, cx: &Context, name: String) -> Result<(), Fault>;
//! }
//!
//! struct Polite;
//!
//! impl Greeter for Polite {
//!     async fn greet(&self, cx: &Context, name: String) -> Result<(), Fault> {
//!         println!("Hello, {name}! (attempt {})", cx.attempt());
//!         Ok(())
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! Polite.greet(&Context::new(Message::default()), "Ada".into()).await.unwrap();
//! # }
//! ```

// The modules form no cycle. docs/architecture.md has their layers.
pub mod admin;
#[cfg(feature = "asyncapi")]
mod asyncapi;
mod backoff;
mod call;
mod channel;
mod codec;
mod config;
mod connect;
mod context;
#[doc(hidden)]
mod contract;
mod control;
mod dead_letter;
mod direct;
#[doc(hidden)]
mod dispatch;
mod endpoint;
mod error;
mod fault;
#[doc(hidden)]
mod generated;
mod group;
mod header;
mod host;
mod id;
mod layer;
mod message;
mod message_log;
mod producer;
mod report;
mod router;
mod routes;
mod session;
mod signals;
mod status;
mod stop;
mod target;
mod telemetry;
pub mod transport;
mod worker;

pub use bytes::Bytes;
pub use call::{Call, CallFuture};
pub use codec::{AnyCodec, Codec, MessagePack};
pub use connect::ProducerBuilder;
pub use context::Context;
pub use control::{EndpointHandle, HostHandle};
pub use dead_letter::{DeadLetter, Reason};
pub use endpoint::Endpoint;
pub use error::{BoxError, Error, ErrorKind, Problem, RemoteFault, Result};
pub use fault::Fault;
pub use group::Group;
pub use host::{Host, Running};
pub use layer::{Next, Reply};
pub use message::Message;
pub use message_log::{Logged, MessageLog};
pub use producer::{ConnectionState, Producer};
pub use report::{Outcome, Report};
pub use router::{Router, raw};
pub use session::{Peer, Session};
pub use status::{Health, Status};
pub use target::provision;
pub use wirecall_macros::contract;

/// For generated code, and for wirecall's other crates. It can change in any version.
#[doc(hidden)]
pub mod __private {
    pub use serde;

    pub use crate::{
        BoxError,
        codec::{Body, Detail, Foreign, Visit},
        contract::*,
        dispatch::*,
        generated::*,
        transport::registry::Builtin,
    };

    /// The seam of direct transports.
    pub mod direct {
        pub use crate::{channel::*, codec::SessionCodec, direct::*, stop::Stop};
    }
}

/// Property tests take the same inputs on every run, unless `PROPTEST_RNG_SEED` names others.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let mut config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
