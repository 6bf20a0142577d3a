//! The RabbitMQ transport of wirecall, for `net.amqp` and `net.amqps` addresses.
//!
//! Applications turn on the `amqp` feature of the `wirecall` crate, which registers it.
//!
//! ```no_run
//! use wirecall_core::{Endpoint, Host};
//!
//! # async fn work() -> wirecall_core::Result<()> {
//! wirecall_core::transport::register(wirecall_amqp::Amqp::new());
//!
//! let print_routing_key = wirecall_core::raw(|cx| async move {
//!     let properties = cx.get::<wirecall_amqp::Properties>().ok_or("not from RabbitMQ")?;
//!     println!("{}", properties.routing_key());
//!     Ok(())
//! });
//! let endpoint = Endpoint::new("net.amqp://localhost/events/audit#order.*");
//! Host::new().serve(endpoint, print_routing_key).run().await
//! # }
//! ```

mod acks;
mod address;
mod admin;
mod confirms;
mod connection;
mod copies;
mod death;
mod error;
mod hold;
mod intake;
mod journal;
mod kind;
mod mend;
mod properties;
mod publisher;
mod receiver;
mod renewal;
mod scan;
mod sender;
mod stream;
mod subscription;
mod survey;
mod topology;
mod window;
mod wire;

use std::sync::Arc;

pub use properties::Properties;
use wirecall_core::{
    Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, Receiver, Sender, Transport, async_trait,
    },
};

use crate::{
    address::Settings, admin::AmqpAdmin, connection::Link, receiver::AmqpReceiver,
    sender::AmqpSender,
};

/// The transport for RabbitMQ 3.10 and later.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Amqp;

impl Amqp {
    /// The transport, which takes all of its settings from the address.
    pub fn new() -> Self {
        Self
    }
}

#[async_trait]
impl Transport for Amqp {
    fn schemes(&self) -> &[&str] {
        &["net.amqp", "net.amqps", "soap.amqp", "soap.amqps", "amqp", "amqps"]
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        let settings = Settings::parse(address)?;
        let mut capabilities = Capabilities::default();
        capabilities.orders_keys_across_workers = settings.single_active;
        capabilities.shortest_wait = topology::Tier::SHORTEST;
        capabilities.max_message_size = settings.max_message_size;
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        let Settings { hosts, vhost, queue, exchange, .. } = Settings::parse(address)?;
        let exchange = queue.is_empty().then_some(exchange);
        Ok(format!("{:?}", (hosts, vhost, queue, exchange)))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        let settings = Arc::new(Settings::parse(address)?);
        Ok(Box::new(AmqpSender::connect(settings, wire::encode).await?))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        let settings = Arc::new(Settings::parse_with_queue(address)?);
        Ok(Box::new(AmqpReceiver::connect(settings, intent).await?))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        let settings = Settings::parse(address)?;
        let link = Link::connect(&settings, "provision").await?;
        topology::provision(&link, &settings, extent).await?;
        link.close().await
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        Ok(Box::new(AmqpAdmin::connect(Settings::parse_with_queue(address)?).await?))
    }
}

/// Property tests take the same inputs on every run, unless `PROPTEST_RNG_SEED` names others.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let config = Config { failure_persistence: None, ..Config::default() };
    let rng_seed =
        if config.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { config.rng_seed };
    Config { rng_seed, ..config }
}
