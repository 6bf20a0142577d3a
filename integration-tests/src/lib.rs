//! Real brokers on loopback, and ways to make them fail.
//!
//! This library, the launcher, starts the brokers for a test: in containers if a Docker engine has
//! their images, and otherwise from what `scripts/install-brokers` installs. The conformance suite
//! can also use brokers that are already running. `docs/running-the-tests.md` lists the environment
//! variables.
//!
//! Every error here is a panic: a test that cannot get its broker fails, and is never skipped.
//! Clusters, the Java client, boto3, zeep and Mono never run in containers. A test that uses one of
//! them has `cluster`, `java`, `boto3`, `zeep` or `mono` in its path, so that `scripts/test` can
//! leave it out where it cannot run.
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
//! // A Kafka client would bypass such a proxy, so the node provides its own.
//! let proxy = Kafka::shared().await.proxy().await;
//! proxy.black_hole(true);
//!
//! // SQS is an emulator, and a mock in front of it fails single requests.
//! let mock = SqsMock::start(Sqs::shared().await).await;
//! mock.inject(1, "SendMessageBatch", SqsFault::Throttle);
//!
//! // A test that breaks the broker itself gets one of its own.
//! let private = RabbitMq::builder(Version::V3_10).start().await;
//! private.kill();
//! private.start().await;
//! # }
//! ```

// `rabbitmq`, `kafka` and `sqs` start the brokers. `launch` and `settings` choose between
// `containers` and a local `process` (for RabbitMQ, in a `chroot`), and `server` wraps either.
// `proxy` and `sqs::mock` break a client's connections or requests. `mono`, `python` and
// `soap_clients` run other clients. `faults` is the fault suite, which is built on all of these.

pub mod faults;
pub mod ports;
pub mod process;
pub mod soap_clients;

mod certificates;
mod chroot;
mod containers;
mod install_dir;
mod kafka;
mod launch;
mod mono;
mod node_limit;
mod proxy;
mod python;
mod rabbitmq;
mod server;
mod settings;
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
