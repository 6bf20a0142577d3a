//! Real brokers on loopback, and the means to make them fail.
//!
//! This library starts the brokers for a test: in containers where a Docker engine has their
//! images, and otherwise from what `scripts/install-brokers` installs. The conformance suite can
//! also use brokers that are already running. `docs/running-the-tests.md` has the variables.
//!
//! Whatever goes wrong here is a panic: a test that cannot get its broker fails, and never skips.
//! Clusters, the Java client, boto3, zeep and Mono are never in containers. A test that uses one has
//! `cluster`, `java`, `boto3`, `zeep` or `mono` in its path, by which `scripts/test` leaves it out where it
//! cannot run.
//!
//! ```no_run
//! use wirecall_integration_tests::{Kafka, Proxy, RabbitMq, Sqs, SqsFault, SqsMock, Version};
//!
//! # async fn example() {
//! // Most tests share a node, and break only their own connections to it.
//! let shared = RabbitMq::shared(Version::V4_0).await;
//! let proxy = Proxy::start(shared.port()).await;
//! let address = format!("amqp://127.0.0.1:{}", proxy.port());
//! proxy.cut();
//!
//! // A Kafka client would get around such a proxy, so the node lends its own.
//! let proxy = Kafka::shared().await.proxy().await;
//! proxy.black_hole(true);
//!
//! // SQS is an emulator, and a mock in front of it fails single requests.
//! let mock = SqsMock::start(Sqs::shared().await).await;
//! mock.next(1, "SendMessageBatch", SqsFault::Throttle);
//!
//! // A test that breaks the broker itself gets one of its own.
//! let private = RabbitMq::builder(Version::V3_10).start().await;
//! private.kill();
//! private.start().await;
//! # }
//! ```

pub mod faults;
pub mod ports;
pub mod process;
pub mod soap_clients;

mod cache;
mod certificates;
mod containers;
mod kafka;
mod mono;
mod proxy;
mod python;
mod rabbitmq;
mod root;
mod server;
mod settings;
mod slots;
mod source;
mod sqs;

pub use certificates::Certificates;
pub use kafka::{JavaRecord, Kafka, KafkaBuilder, KafkaCluster, KafkaProxy};
pub use mono::Mono;
pub use proxy::Proxy;
pub use rabbitmq::{RabbitMq, RabbitMqBuilder, RabbitMqCluster, Version};
pub use sqs::{Boto, BotoMessage, Sqs, SqsFault, SqsMock, SqsRequest};

#[cfg(doctest)]
#[doc = include_str!("../../docs/sqs.md")]
mod sqs_page {}
