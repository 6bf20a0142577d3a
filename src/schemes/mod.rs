//! The transports that this build has, and a clear error for those that it has not.

#[allow(dead_code, reason = "every feature may be on")]
mod disabled;

use std::sync::Arc;

use wirecall_core::__private::{Builtin, UnsupportedScheme};

inventory::submit!(Builtin(|| Arc::new(wirecall_memory::Memory::new())));

macro_rules! by_feature {
    ($feature:literal, $transport:expr, $schemes:expr) => {
        #[cfg(feature = $feature)]
        inventory::submit!(Builtin(|| Arc::new($transport)));
        #[cfg(not(feature = $feature))]
        inventory::submit!(Builtin(|| Arc::new(disabled::Disabled {
            feature: $feature,
            schemes: $schemes
        })));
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

inventory::submit!(UnsupportedScheme {
    scheme: "net.msmq",
    error: "`net.msmq` exists only on Windows; \
        for a durable queue on this machine, use `net.sqlite:PATH#QUEUE`",
});
inventory::submit!(UnsupportedScheme {
    scheme: "net.pipe",
    error: "`net.pipe` exists only on Windows; for calls within this machine, use `net.uds:///SOCKET`",
});
