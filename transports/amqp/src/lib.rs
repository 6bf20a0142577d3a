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

// Where things are:
//
// - `address`, `error`: parsing an address, and mapping lapin's errors to wirecall's.
// - `connection`: connecting, TLS, and sanitizing frames before lapin parses them.
// - `wire`: how a message maps to AMQP properties and headers.
// - `topology`: the queues behind an address, and how they are declared.
// - `sender`: publishing, with publisher confirms.
// - `receiver`: consuming (`consume`), acking (`ack`), and storing retries (`retry`).
// - `admin`: statistics, and the scans behind `peek`, `move` and the dead-letter commands.
// - `partitions`: a queue that is split by key, with a receiver and an admin for each part.
mod address;
mod admin;
mod connection;
mod describe;
mod error;
mod partitions;
mod receiver;
mod sender;
mod topology;
mod wire;

use std::sync::Arc;

pub use wire::properties::Properties;
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{
        Address, Admin, Capabilities, Extent, Intent, ListedQueue, Receiver, Sender, Transport,
        async_trait,
    },
};

use crate::{
    address::Settings,
    admin::AmqpAdmin,
    connection::AmqpConnection,
    partitions::{PartitionedAdmin, PartitionedReceiver},
    receiver::AmqpReceiver,
    sender::AmqpSender,
};

/// The transport for RabbitMQ 3.10 and later.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Amqp;

impl Amqp {
    /// Creates the transport. It takes all of its settings from the address.
    pub fn new() -> Self {
        Self
    }
}

#[async_trait]
impl Transport for Amqp {
    fn schemes(&self) -> &[&str] {
        &["net.amqp", "net.amqps", "soap.amqp", "soap.amqps", "amqp", "amqps"]
    }

    #[doc(hidden)]
    fn describe(&self, address: &Address) -> Option<wirecall_core::__private::Description> {
        describe::describe(address)
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        let settings = Settings::parse(address)?;
        let mut capabilities = Capabilities::default();
        capabilities.orders_keys_across_workers = settings.single_active;
        capabilities.manages_blocked_keys = settings.journal;
        capabilities.shortest_wait = topology::DelayTier::SHORTEST;
        capabilities.max_message_size = settings.max_message_size;
        Ok(capabilities)
    }

    fn identity(&self, address: &Address) -> Result<String> {
        let Settings { hosts, vhost, queue, exchange, partitions, .. } = Settings::parse(address)?;
        let exchange = queue.is_empty().then_some(exchange);
        Ok(format!("{:?}", (hosts, vhost, queue, exchange, partitions)))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        let settings = Arc::new(Settings::parse(address)?);
        Ok(Box::new(AmqpSender::connect(settings, wire::encode).await?))
    }

    async fn receiver(&self, address: &Address, intent: Intent) -> Result<Box<dyn Receiver>> {
        let settings = Arc::new(Settings::parse_with_queue(address)?);
        if settings.partitions.is_some() {
            return Ok(Box::new(PartitionedReceiver::connect(settings, intent).await?));
        }
        Ok(Box::new(AmqpReceiver::connect(settings, intent).await?))
    }

    async fn provision(&self, address: &Address, extent: Extent) -> Result<()> {
        let settings = Settings::parse(address)?;
        let connection = AmqpConnection::connect(&settings, "provision").await?;
        if settings.partitions.is_some() {
            partitions::layout::provision(&connection, &settings, extent).await?;
        } else {
            topology::provision(&connection, &settings, extent).await?;
        }
        connection.close().await
    }

    async fn admin(&self, address: &Address) -> Result<Box<dyn Admin>> {
        let settings = Settings::parse_with_queue(address)?;
        if settings.partitions.is_some() {
            return Ok(Box::new(PartitionedAdmin::connect(settings).await?));
        }
        Ok(Box::new(AmqpAdmin::connect(settings).await?))
    }

    async fn queues(&self, _: &Address) -> Result<Vec<ListedQueue>> {
        let text = "AMQP cannot list queues; run `rabbitmqctl list_queues` on the broker, or open \
                    the Queues tab of its management UI";
        Err(Error::new(ErrorKind::Unsupported, text))
    }
}

/// Makes property tests use the same inputs on every run, unless `PROPTEST_RNG_SEED` is set.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let config = Config { failure_persistence: None, ..Config::default() };
    let rng_seed =
        if config.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { config.rng_seed };
    Config { rng_seed, ..config }
}
