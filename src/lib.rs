//! Typed workers and clients for message queues. An accepted message is never lost.
//!
//! Write a trait, mark it as a [`contract`], and get a client and a service for it. The address
//! chooses the broker.
//!
//! ```
//! use wirecall::{Context, Endpoint, Fault, Host};
//!
//! #[wirecall::contract]
//! pub trait Orders {
//!     #[one_way]
//!     async fn cancel(&self, cx: &Context, id: u64, reason: String) -> Result<(), Fault>;
//! }
//!
//! struct Shop;
//!
//! impl Orders for Shop {
//!     async fn cancel(&self, cx: &Context, id: u64, reason: String) -> Result<(), Fault> {
//!         println!("attempt {}: cancelling {id}, because it is {reason}", cx.attempt());
//!         Ok(())
//!     }
//! }
//!
//! #[tokio::main(flavor = "current_thread")]
//! async fn main() -> wirecall::Result<()> {
//!     let address = "net.memory://orders";
//!     let endpoint = Endpoint::new(address).concurrency(32).attempts(5);
//!     let worker = Host::new().serve(endpoint, OrdersService::new(Shop)).start().await?;
//!
//!     let orders = OrdersClient::connect(address).await?;
//!     orders.cancel(7, "late".into()).key("customer-7").await?;
//!
//!     worker.shutdown().await
//! }
//! ```
//!
//! | Feature | Address |
//! |---|---|
//! | always there | `net.memory://NAME` |
//! | `sqlite` (default) | `net.sqlite:PATH#QUEUE` |
//! | `amqp` | `net.amqp[s]://HOST/[EXCHANGE/]QUEUE` |
//! | `kafka` | `net.kafka://HOST/TOPIC` |
//! | `sqs` | `net.sqs://REGION/QUEUE`, or the queue's URL |
//! | `stream` | Direct calls: `net.tcp://HOST:PORT/PATH`, `net.uds:///SOCKET`, `ws[s]://HOST:PORT/PATH` |
//! | `http` | SOAP and JSON: `http[s]://HOST:PORT/PATH` |
//!
//! | Feature | Adds |
//! |---|---|
//! | `wcf` | `#[contract(wcf)]`: SOAP, as WCF and CoreWCF read and write it |
//! | `otel` | W3C trace context, carried in each message |
//! | `listener` | `Listener`, which serves `/healthz`, `/readyz` and `/metrics` |
//! | `asyncapi` | `Host::asyncapi`, which describes what a host serves |

// This crate is a facade: it re-exports the core and the transports, and has three modules of its own.
// `schemes` registers the built-in transports, `listener` serves health and metrics, and `doctests`
// compiles the examples in the manual.

// The macros of `inventory` name operating systems that not every compiler knows.
#![allow(unexpected_cfgs)]

#[cfg(doctest)]
mod doctests;
#[cfg(feature = "listener")]
mod listener;
mod schemes;

#[cfg(feature = "listener")]
pub use listener::Listener;
#[doc(hidden)]
pub use wirecall_core::__private;
#[doc(inline)]
pub use wirecall_core::{
    AnyCodec, BoxError, Bytes, Call, CallFuture, Codec, ConnectionState, Context, DeadLetter,
    Endpoint, EndpointHandle, Error, ErrorKind, Fault, Group, Health, Host, HostHandle, Logged,
    Message, MessageLog, MessagePack, Next, Outcome, Peer, Problem, Producer, ProducerBuilder,
    Reason, RemoteFault, Reply, Report, Result, Router, Running, Session, Status, admin, contract,
    provision, raw, transport,
};
#[cfg(feature = "wcf")]
#[doc(inline)]
pub use wirecall_wcf as wcf;

/// The RabbitMQ properties of a received message.
#[cfg(feature = "amqp")]
pub mod amqp {
    #[doc(inline)]
    pub use wirecall_amqp::Properties;
}

/// Settings and tokens for the Kafka transport, and the Kafka record of a received message.
#[cfg(feature = "kafka")]
pub mod kafka {
    #[doc(inline)]
    pub use wirecall_kafka::{Kafka, Record, Token};
}

/// Settings for the Amazon SQS transport, and the SQS properties of a received message.
#[cfg(feature = "sqs")]
pub mod sqs {
    #[doc(inline)]
    pub use wirecall_sqs::{Properties, Sqs};
}

/// The claims of a bearer token, and a `tower` service for your own HTTP server.
#[cfg(feature = "http")]
pub mod http {
    #[doc(inline)]
    pub use wirecall_http::{Claims, HttpService, ResponseBody};
}

/// Direct calls over a byte stream of your own, and sessions in a protocol of your own.
#[cfg(feature = "stream")]
pub mod stream {
    #[doc(inline)]
    pub use wirecall_stream::{Acceptor, ByteStream, Carrier, raw, register};
}

/// Testing handlers with no broker.
pub mod testing {
    #[doc(inline)]
    pub use wirecall_memory::Harness;
}
