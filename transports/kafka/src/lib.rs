//! The Kafka transport of wirecall, for `net.kafka` addresses.
//!
//! Applications turn on the `kafka` feature of the `wirecall` crate, which registers it. Register
//! it again to give it settings that do not belong in an address.
//!
//! ```no_run
//! use wirecall_core::{Endpoint, Host};
//! use wirecall_kafka::{Kafka, Record};
//!
//! # async fn work(password: String) -> wirecall_core::Result<()> {
//! wirecall_core::transport::register(Kafka::new().setting("sasl.password", password));
//!
//! let print_position = wirecall_core::raw(|cx| async move {
//!     let record = cx.get::<Record>().ok_or("not from Kafka")?;
//!     println!("{} {} {}", record.topic(), record.partition(), record.offset());
//!     Ok(())
//! });
//! let address = "net.kafka://app@localhost/orders?security.protocol=sasl_ssl";
//! Host::new().serve(Endpoint::new(address), print_position).run().await
//! # }
//! ```

// The modules, in the order in which they build on each other:
//
// - `error`, `address`: librdkafka's errors as ours, and the settings that an address gives.
// - `client`: what all librdkafka clients share, such as their configuration and callbacks.
// - `record`, `wire`: a fetched record, and how records map to messages.
// - `varint`, `offsets`: which records of a partition are finished, and how that is stored. They
//   have no I/O.
// - `topology`, `sender`: the topics behind an address, and the producer.
// - `keys_topic`: where a group stores its parked keys, and an operator's commands for them.
// - `receiver`: the consumer. Its module docs describe the threads and the locks.
// - `admin`: stats, peek, redrive, purge and blocked keys, from outside the consumer group.
mod address;
mod admin;
mod client;
mod error;
mod keys_topic;
mod offsets;
mod receiver;
mod record;
mod sender;
mod topology;
mod varint;
mod wire;

use std::{fmt, sync::Arc};

pub use client::Token;
pub use record::Record;
use wirecall_core::{
    BoxError, Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, ListedQueue, Receiver, Sender, Transport,
        async_trait,
    },
};

use crate::{
    address::{Defaults, Settings},
    admin::KafkaAdmin,
    client::config,
    receiver::KafkaReceiver,
    sender::{KafkaSender, Publisher},
};

/// The transport for Apache Kafka.
#[derive(Clone)]
#[must_use]
pub struct Kafka {
    schemes: Vec<&'static str>,
    defaults: Defaults,
}

impl Kafka {
    /// Creates the transport with no settings of its own.
    pub fn new() -> Self {
        Self { schemes: vec!["net.kafka", "kafka"], defaults: Defaults::default() }
    }

    /// Gives every address a librdkafka setting, such as a secret. If an address has the same
    /// setting, the value in the address is used.
    pub fn setting(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.defaults.settings.insert(name.into(), value.into());
        self
    }

    /// Supplies the tokens for `sasl.mechanism=OAUTHBEARER`.
    ///
    /// `fetch` is called outside the async runtime, so it may block. Each client calls it when it
    /// starts, and again before its token expires.
    pub fn tokens(
        mut self,
        fetch: impl Fn() -> Result<Token, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.defaults.tokens = Some(Arc::new(fetch));
        self
    }

    /// Serves `scheme` in place of `net.kafka`, so that two clusters can each have their settings.
    pub fn scheme(self, scheme: &'static str) -> Self {
        Self { schemes: vec![scheme], ..self }
    }

    fn settings(&self, address: &Address) -> Result<Arc<Settings>> {
        Settings::parse(address, &self.defaults).map(Arc::new)
    }
}

impl Default for Kafka {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Kafka {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kafka")
            .field("schemes", &self.schemes)
            .field("settings", &self.defaults.settings.keys())
            .finish_non_exhaustive()
    }
}

#[async_trait]
impl Transport for Kafka {
    fn schemes(&self) -> &[&str] {
        &self.schemes
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        let mut capabilities = Capabilities::default();
        capabilities.orders_keys_across_workers = true;
        capabilities.manages_blocked_keys = true;
        capabilities.shortest_wait = topology::SHORTEST_WAIT;
        capabilities.max_message_size = Some(self.settings(address)?.max_record_size());
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        let settings = self.settings(address)?;
        Ok(format!("{}/{}", settings.brokers, settings.topic))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        let settings = self.settings(address)?;
        if settings.is_pattern() {
            return Err(address.error("a producer needs one topic, and not a pattern"));
        }
        Ok(Box::new(KafkaSender::connect(settings).await?))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(KafkaReceiver::connect(self.settings(address)?, intent).await?))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        let settings = self.settings(address)?;
        let publisher = Publisher::connect(&settings, config::producer(&settings)).await?;
        topology::provision(&publisher, &settings, extent).await
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        Ok(Box::new(KafkaAdmin::connect(self.settings(address)?).await?))
    }

    async fn queues(&self, address: &Address) -> Result<Vec<ListedQueue>> {
        admin::queues(self.settings(address)?).await
    }
}

/// Makes property tests use the same inputs on every run, unless `PROPTEST_RNG_SEED` is set.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let mut config = Config { cases: 512, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
