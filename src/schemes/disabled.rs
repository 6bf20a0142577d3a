//! What a build knows of a transport whose feature is off.
//!
//! Its addresses fail with an error that names the feature, and an AsyncAPI document still
//! describes them in full. For that, this file has a copy of each transport's `describe.rs`. A test
//! checks that the copies agree with the originals.

use wirecall_core::{
    __private::{Description, serde_json::json},
    Error, Result,
    transport::{Address, Capabilities, Extent, Intent, Receiver, Sender, Transport, async_trait},
};

/// Stands in for a transport whose feature is off.
pub(super) struct Disabled {
    pub(super) feature: &'static str,
    pub(super) schemes: &'static [&'static str],
}

impl Disabled {
    fn error(&self, address: &Address) -> Error {
        address.error(format!(
            "this build has no `{}`; turn on wirecall's `{}` feature in Cargo.toml",
            address.scheme(),
            self.feature,
        ))
    }
}

#[async_trait]
impl Transport for Disabled {
    fn schemes(&self) -> &[&str] {
        self.schemes
    }

    fn scheme_for(&self, address: &Address) -> Option<&'static str> {
        (self.feature == "sqs" && is_sqs_url(address)).then_some("net.sqs")
    }

    fn describe(&self, address: &Address) -> Option<Description> {
        match self.feature {
            "amqp" => describe_amqp(address),
            "sqlite" => describe_sqlite(address),
            "sqs" => describe_sqs(address),
            _ => None,
        }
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

/// Describes `SCHEME://HOSTS/QUEUE` or `SCHEME://HOSTS/EXCHANGE/QUEUE#ROUTING_KEY`.
fn describe_amqp(address: &Address) -> Option<Description> {
    let mut description = Description::new(address);
    if !matches!(&*description.protocol, "amqp" | "amqps") {
        return None;
    }
    let vhost = address.option("vhost").unwrap_or("/");
    let binding = match address.segments() {
        [exchange, _] => {
            json!({ "is": "routingKey", "exchange": { "name": exchange, "vhost": vhost } })
        }
        _ => json!({ "is": "queue", "queue": { "name": description.queue, "vhost": vhost } }),
    };
    description.system = "rabbitmq".into();
    description.pathname = (vhost != "/").then(|| format!("/{vhost}"));
    description.routing_key = address.fragment().map(Into::into);
    description.channel_bindings = Some(json!({ "amqp": binding }));
    description.message_bindings = Some(|op| json!({ "amqp": { "messageType": op } }));
    Some(description)
}

/// Describes `net.sqlite:PATH#QUEUE`.
fn describe_sqlite(address: &Address) -> Option<Description> {
    let mut description = Description::new(address);
    if description.protocol != "sqlite" {
        return None;
    }
    description.pathname = Some(address.path().into());
    description.queue = address.fragment().unwrap_or_default().into();
    Some(description)
}

/// Whether `address` is the `https` URL of a queue, which is told by its host.
fn is_sqs_url(address: &Address) -> bool {
    let is_sqs = |(host, _): (&str, _)| {
        let host = host.to_ascii_lowercase();
        let is_aws = host.contains(".amazonaws.") || host.ends_with(".api.aws");
        is_aws && host.split('.').any(|label| ["sqs", "sqs-fips", "queue"].contains(&label))
    };
    address.scheme() == "https" && address.hosts().any(is_sqs)
}

/// Describes `net.sqs://REGION/QUEUE`, or the URL of a queue.
fn describe_sqs(address: &Address) -> Option<Description> {
    let mut description = Description::new(address);
    if description.protocol != "sqs" && !is_sqs_url(address) {
        return None;
    }
    description.protocol = "sqs".into();
    description.system = "aws_sqs".into();
    if address.scheme() == "net.sqs" {
        // The address has a region where others have a host.
        description.server = None;
    }
    let region = description.hosts.first().map_or("REGION", String::as_str);
    description.hosts = match address.option("endpoint").and_then(|url| url.parse().ok()) {
        Some(endpoint) => Description::new(&endpoint).hosts,
        None if region.starts_with("cn-") => vec![format!("sqs.{region}.amazonaws.com.cn")],
        None => vec![format!("sqs.{region}.amazonaws.com")],
    };
    Some(description)
}

#[cfg(all(test, feature = "amqp", feature = "kafka", feature = "sqlite", feature = "sqs"))]
mod tests {
    use super::*;

    const ADDRESSES: &[&str] = &[
        "net.amqp://localhost/orders",
        "soap.amqps://app:s3cret@a,b:1/shop/orders?vhost=v#new.*",
        "net.kafka://a:9092/orders?group=g",
        "net.sqlite:queues.db#orders",
        "net.sqs://eu-west-1/orders",
        "net.sqs://cn-north-1/orders",
        "net.sqs:///orders",
        "net.sqs://eu-west-1/orders.fifo?endpoint=http://localhost:1",
        "https://sqs.eu-west-1.amazonaws.com/123456789012/orders",
        "https://SQS-FIPS.us-east-1.api.aws/123456789012/orders",
        "https://queue.amazonaws.com/123456789012/orders",
        "https://sqs.example/123456789012/orders",
    ];

    /// All that `transport` says of `address` without connecting.
    fn answers(transport: &dyn Transport, address: &Address) -> String {
        let mut description = transport.describe(address);
        let bindings = description.as_mut().and_then(|it| it.message_bindings.take());
        let bindings = bindings.map(|bindings| bindings("Orders.place"));
        format!("{:?} {description:?} {bindings:?}", transport.scheme_for(address))
    }

    #[test]
    fn a_transport_that_is_disabled_describes_addresses_as_the_real_one_does() {
        let transports: [(_, &dyn Transport); 4] = [
            ("amqp", &wirecall_amqp::Amqp::new()),
            ("kafka", &wirecall_kafka::Kafka::new()),
            ("sqlite", &wirecall_sqlite::Sqlite::new()),
            ("sqs", &wirecall_sqs::Sqs::new()),
        ];
        for (feature, real) in transports {
            let disabled = Disabled { feature, schemes: &[] };
            for address in ADDRESSES {
                let address = address.parse().unwrap();
                assert_eq!(answers(&disabled, &address), answers(real, &address), "{address}");
            }
        }
    }
}
