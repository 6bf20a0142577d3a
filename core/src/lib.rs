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

// The layers, from the lowest. Each imports only those earlier in this list, and names the layer
// when it does: `crate::outcome::Fault`, never `crate::Fault`. The tests in `layering` check this.
//
// message     a body with its fields and headers
// error       why a connect, a call or a settlement failed
// outcome     how an attempt ends: faults, dead letters, reports and status
// codec       arguments to bodies, and back
// contract    what `#[contract]` records about a trait
// shutdown    signals, and the two stages of a shutdown
// transport   addresses, and the traits that a broker implements
// telemetry   spans and metrics
// client      producers, calls and sessions
// handler     contexts, layers and routers
// endpoint    an endpoint's settings, and its routing table
// direct      serves direct calls
// connect     opens a producer, which may serve callbacks
// worker      consumes a queue: prefetch, key order, retries and settlement
// admin       stats, peek, redrive, purge and move
// host        runs endpoints; reads the TOML file; writes AsyncAPI
pub mod admin;
mod client;
mod codec;
mod connect;
#[doc(hidden)]
mod contract;
mod direct;
mod endpoint;
mod error;
mod handler;
mod host;
#[cfg(test)]
mod layering;
mod message;
mod outcome;
mod shutdown;
mod telemetry;
pub mod transport;
mod worker;

pub use bytes::Bytes;
pub use client::{Call, CallFuture, ConnectionState, Group, Peer, Producer, Session};
pub use codec::{AnyCodec, Codec, MessagePack};
pub use connect::ProducerBuilder;
pub use endpoint::Endpoint;
pub use error::{BoxError, Error, ErrorKind, Problem, RemoteFault, Result};
pub use handler::{Context, Logged, MessageLog, Next, Reply, Router, raw};
pub use host::{EndpointHandle, Host, HostHandle, Running};
pub use message::Message;
pub use outcome::{DeadLetter, Fault, Health, Outcome, Reason, Report, Status};
pub use transport::target::provision;
pub use wirecall_macros::contract;

/// For generated code, and for wirecall's other crates. It can change in any version.
#[doc(hidden)]
pub mod __private {
    pub use serde;
    pub use serde_json;

    pub use crate::{
        codec::{Body, Detail, EnvelopeInfo, Visit},
        contract::*,
        error::BoxError,
        handler::{dispatch::*, macro_support::*},
        shutdown::Stop,
        transport::{
            address::size as parse_size,
            blocked_keys::DEAD_LETTERED,
            description::Description,
            registry::{Builtin, UnsupportedScheme, describe},
        },
    };

    /// For the crates that implement direct transports.
    pub mod direct {
        pub use crate::{
            client::{Answer, Channel, Missed, Request},
            codec::SessionCodec,
            direct::*,
            shutdown::Stop,
        };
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
