//! The transports that this build has, and a clear error for those that it has not.

use std::sync::Arc;

use wirecall_core::{
    __private::Builtin,
    Error, Result,
    transport::{Address, Capabilities, Extent, Intent, Receiver, Sender, Transport, async_trait},
};

inventory::submit!(Builtin(|| Arc::new(wirecall_memory::Memory::new())));

macro_rules! by_feature {
    ($feature:literal, $transport:expr, $schemes:expr) => {
        #[cfg(feature = $feature)]
        inventory::submit!(Builtin(|| Arc::new($transport)));
        #[cfg(not(feature = $feature))]
        inventory::submit!(Builtin(|| Arc::new(LeftOut { feature: $feature, schemes: $schemes })));
    };
}

by_feature!("sqlite", wirecall_sqlite::Sqlite::new(), &["net.sqlite"]);
by_feature!(
    "amqp",
    wirecall_amqp::Amqp::new(),
    &["net.amqp", "net.amqps", "soap.amqp", "soap.amqps", "amqp", "amqps"]
);
by_feature!("kafka", wirecall_kafka::Kafka::new(), &["net.kafka", "kafka"]);
by_feature!("sqs", wirecall_sqs::Sqs::new(), &["net.sqs"]);
by_feature!("http", wirecall_http::transport(), &["http", "https"]);
by_feature!("stream", wirecall_stream::tcp(), &["net.tcp", "ws", "wss"]);
by_feature!("stream", wirecall_stream::unix(), &["net.uds"]);

/// Stands in for a transport whose feature is off.
#[allow(dead_code, reason = "every feature may be on")]
struct LeftOut {
    feature: &'static str,
    schemes: &'static [&'static str],
}

#[allow(dead_code, reason = "every feature may be on")]
impl LeftOut {
    fn error(&self, address: &Address) -> Error {
        address.error(format!(
            "this build has no `{}`; turn on wirecall's `{}` feature in Cargo.toml",
            address.scheme(),
            self.feature,
        ))
    }
}

#[async_trait]
impl Transport for LeftOut {
    fn schemes(&self) -> &[&str] {
        self.schemes
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        Err(self.error(address))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Err(self.error(address))
    }

    async fn receiver(&self, address: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        Err(self.error(address))
    }

    async fn provision(&self, address: &Address, _: Extent) -> Result<()> {
        Err(self.error(address))
    }
}
