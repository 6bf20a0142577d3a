//! The conformance suite, under each group protocol.

use wirecall_conformance::{Fixture, Network, async_trait};
use wirecall_integration_tests::{Kafka, KafkaProxy};

struct KafkaFixture {
    proxy: KafkaProxy<'static>,
    options: &'static str,
}

impl KafkaFixture {
    async fn with(options: &'static str) -> Self {
        Self { proxy: Kafka::external_or_shared_proxy().await, options }
    }

    fn address(&self, name: &str) -> String {
        let (port, options) = (self.proxy.port(), self.options);
        format!("net.kafka://127.0.0.1:{port}/{name}?message.max.bytes=4000000&{options}")
    }
}

#[async_trait]
impl Fixture for KafkaFixture {
    fn register(&self) {
        wirecall::transport::register(wirecall::kafka::Kafka::new());
    }

    async fn queue(&self, name: &str) -> String {
        self.address(name)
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
impl Network for KafkaFixture {
    async fn cut(&self) {
        self.proxy.cut();
    }

    async fn set_reachable(&self, reachable: bool) {
        self.proxy.refuse(!reachable);
    }
}

mod classic {
    const OPTIONS: &str = "session.timeout.ms=6000&heartbeat.interval.ms=200&connect-timeout=5s";

    wirecall_conformance::suite!(super::KafkaFixture::with(OPTIONS).await);
}

mod consumer {
    const OPTIONS: &str = "group.protocol=consumer&connect-timeout=5s";

    wirecall_conformance::suite!(super::KafkaFixture::with(OPTIONS).await);
}
