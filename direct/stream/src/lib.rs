//! Direct calls for wirecall, over TCP, Unix sockets, WebSocket or a byte stream of your own.
//!
//! Applications turn on the `stream` feature of the `wirecall` crate, and use an address such as
//! `net.tcp://localhost:9000/orders`.
//!
//! ```
//! # use wirecall_core::{self as wirecall, Endpoint, Fault, Host};
//! #[wirecall::contract(crate = wirecall)]
//! pub trait Calculator {
//!     async fn add(&self, a: i32, b: i32) -> Result<i32, Fault>;
//! }
//!
//! struct Abacus;
//!
//! impl Calculator for Abacus {
//!     async fn add(&self, a: i32, b: i32) -> Result<i32, Fault> {
//!         a.checked_add(b).ok_or_else(|| Fault::visible("the sum is too large"))
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> wirecall::Result<()> {
//! # wirecall::transport::register(wirecall_stream::tcp());
//! let endpoint = Endpoint::new("net.tcp://localhost:0/calculator");
//! let host = Host::new().serve(endpoint, CalculatorService::new(Abacus)).start().await?;
//!
//! let calculator = CalculatorClient::connect(&host.status()[0].address).await?;
//! assert_eq!(calculator.add(2, 3).await?, 5);
//! # host.shutdown().await }
//! ```

// A `Carrier` (TCP, `unix` or the user's) gives a byte stream, which TLS and `websocket` may wrap.
// `client` and `server` run the `handshake`, which chooses a `protocol`. One task then runs the
// `connection`. `wire` has the byte formats, and `raw` serves a user's own protocol.
mod address;
mod client;
mod connection;
mod handshake;
mod protocol;
pub mod raw;
mod server;
mod unix;
mod websocket;
mod wire;

use std::sync::Arc;

use wirecall_core::{
    __private::direct::{Direct, Listening, NoQueue, Service, SessionCodec, Stop},
    Result, Session,
    transport::{self, Address, Transport, async_trait},
};

#[doc(inline)]
pub use wirecall_sockets::{Acceptor, ByteStream, Carrier};
use wirecall_sockets::{Io, Tcp, io_error, listener, tls};

/// The transport of `net.tcp`, `ws` and `wss`.
#[doc(hidden)]
pub fn tcp() -> impl Transport {
    NoQueue(Arc::new(StreamTransport(Tcp)))
}

/// The transport of `net.uds`.
#[doc(hidden)]
pub fn unix() -> impl Transport {
    NoQueue(Arc::new(StreamTransport(unix::Unix)))
}

/// Carries direct calls over `carrier` in this process, for the addresses that have its schemes.
pub fn register(carrier: impl Carrier) {
    transport::register(NoQueue(Arc::new(StreamTransport(carrier))));
}

struct StreamTransport<C>(C);

#[async_trait]
impl<C: Carrier> Direct for StreamTransport<C> {
    fn schemes(&self) -> &[&str] {
        self.0.schemes()
    }

    fn check(&self, address: &Address) -> Result<()> {
        address::Settings::read(address).map(drop)
    }

    async fn connect(&self, callbacks: &Service, codec: &SessionCodec) -> Result<Session> {
        client::connect(&self.0, callbacks, codec).await
    }

    async fn listen(&self, services: Vec<Service>, stop: Stop) -> Result<Listening> {
        server::listen(&self.0, services, stop).await
    }
}

/// Property tests use the same inputs on every run, unless `PROPTEST_RNG_SEED` sets another seed.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let mut config = Config { cases: 2000, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
