//! Real brokers on loopback, and the means to make them fail.
//!
//! `scripts/install-brokers` installs the brokers, and this library starts them for a test.
//! RabbitMQ runs under `chroot`, so its tests need root. Whatever goes wrong here is a panic: a
//! test that cannot get its broker fails, and never skips.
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

mod cache;
mod certificates;
mod kafka;
mod proxy;
mod rabbitmq;
mod root;
mod slots;
mod sqs;

pub use certificates::Certificates;
pub use kafka::{JavaRecord, Kafka, KafkaBuilder, KafkaCluster, KafkaProxy};
pub use proxy::Proxy;
pub use rabbitmq::{RabbitMq, RabbitMqBuilder, RabbitMqCluster, Version};
pub use sqs::{Boto, BotoMessage, Sqs, SqsFault, SqsMock, SqsRequest};
