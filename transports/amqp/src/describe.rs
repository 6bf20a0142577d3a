//! What spans and AsyncAPI documents say about an address.
//!
//! The `wirecall` crate has a copy in `src/schemes/disabled.rs`, for builds without this transport.

use serde_json::json;
use wirecall_core::{__private::Description, transport::Address};

/// Describes `SCHEME://HOSTS/QUEUE` or `SCHEME://HOSTS/EXCHANGE/QUEUE#ROUTING_KEY`.
pub(crate) fn describe(address: &Address) -> Option<Description> {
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
