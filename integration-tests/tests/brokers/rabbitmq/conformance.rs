//! The conformance suite, on each version and each kind of queue.

use wirecall_conformance::{Fixture, Network, async_trait};
use wirecall_integration_tests::{Proxy, RabbitMq, Version};

struct RabbitMqFixture {
    proxy: Proxy,
    queue_type: &'static str,
    /// The option that says how the queue's workers share it.
    sharing: &'static str,
}

impl RabbitMqFixture {
    async fn on(version: Version, queue_type: &'static str) -> Self {
        let proxy = Proxy::start(RabbitMq::external_or_shared_port(version).await).await;
        Self { proxy, queue_type, sharing: "single-active=false" }
    }

    fn address(&self, name: &str) -> String {
        format!("net.amqp://127.0.0.1:{}/{name}?queue-type={}", self.proxy.port(), self.queue_type)
    }
}

#[async_trait]
impl Fixture for RabbitMqFixture {
    fn register(&self) {
        wirecall::transport::register(wirecall_amqp::Amqp::new());
    }

    async fn queue(&self, name: &str) -> String {
        format!("{}&{}", self.address(name), self.sharing)
    }

    fn dead_letters(&self, name: &str) -> String {
        self.address(&format!("{name}.dlq"))
    }

    fn missing_queue(&self, name: &str) -> String {
        self.address(name)
    }

    fn network(&self) -> Option<&dyn Network> {
        Some(self)
    }
}

#[async_trait]
impl Network for RabbitMqFixture {
    async fn cut(&self) {
        self.proxy.cut();
    }

    async fn set_reachable(&self, reachable: bool) {
        self.proxy.refuse(!reachable);
    }
}

macro_rules! suites {
    ($($name:ident: $fixture:expr,)*) => {$(
        mod $name {
            use super::*;

            wirecall_conformance::suite!($fixture);
        }
    )*};
}

suites! {
    v4_0_quorum: RabbitMqFixture::on(Version::V4_0, "quorum").await,
    v4_0_classic: RabbitMqFixture::on(Version::V4_0, "classic").await,
    v4_0_single_active: RabbitMqFixture { sharing: "single-active=true", ..RabbitMqFixture::on(Version::V4_0, "quorum").await },
    v4_0_partitions: RabbitMqFixture { sharing: "partitions=3", ..RabbitMqFixture::on(Version::V4_0, "quorum").await },
    v3_10_quorum: RabbitMqFixture::on(Version::V3_10, "quorum").await,
    v3_10_classic_single_active:
        RabbitMqFixture { sharing: "single-active=true", ..RabbitMqFixture::on(Version::V3_10, "classic").await },
}
