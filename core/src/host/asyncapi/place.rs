//! An address in AsyncAPI's terms. The login is never read, nor any option but those named here.

use serde_json::{Value, json};

use super::payload::without_nulls;
use crate::transport::Address;

pub(super) struct Place {
    pub(super) protocol: String,
    pub(super) queue: String,
    hosts: Vec<String>,
    pathname: Option<String>,
    /// What a sender names, unless that is a pattern.
    destination: Option<String>,
    bindings: Option<Value>,
}

impl Place {
    pub(super) fn of(address: &Address) -> Self {
        let queue = address.segments().iter().rfind(|segment| !segment.is_empty());
        let mut place = Self {
            protocol: address.protocol().into(),
            queue: queue.cloned().unwrap_or_default(),
            hosts: hosts(address),
            pathname: None,
            destination: None,
            bindings: None,
        };
        let mut routing_key = None;
        match &*place.protocol {
            "amqp" | "amqps" => {
                let vhost = option(address, "vhost").unwrap_or("/");
                place.pathname = (vhost != "/").then(|| format!("/{vhost}"));
                routing_key = address.fragment();
                place.bindings = Some(json!({ "amqp": match address.segments() {
                    [exchange, _] => json!({ "is": "routingKey", "exchange": { "name": exchange, "vhost": vhost } }),
                    _ => json!({ "is": "queue", "queue": { "name": place.queue, "vhost": vhost } }),
                }}));
            }
            "sqs" => {
                let region = place.hosts.first().map_or("REGION", String::as_str);
                place.hosts = match option(address, "endpoint").and_then(|url| url.parse().ok()) {
                    Some(endpoint) => hosts(&endpoint),
                    None if region.starts_with("cn-") => {
                        vec![format!("sqs.{region}.amazonaws.com.cn")]
                    }
                    None => vec![format!("sqs.{region}.amazonaws.com")],
                };
            }
            "sqlite" => {
                place.pathname = Some(address.path().into());
                place.queue = address.fragment().unwrap_or_default().into();
            }
            "memory" => place.queue = std::mem::take(&mut place.hosts).concat() + address.path(),
            _ => {}
        }
        if place.hosts.is_empty() {
            place.hosts.push("localhost".into());
        }
        // AsyncAPI would also take braces for parameters, and `?` or `#` for the end of a path.
        let is_one =
            |name: &&str| !name.starts_with('^') && !name.contains(['*', '#', '?', '{', '}']);
        place.destination =
            Some(routing_key.unwrap_or(&place.queue)).filter(is_one).map(Into::into);
        place
    }

    pub(super) fn is_amqp(&self) -> bool {
        matches!(&*self.protocol, "amqp" | "amqps")
    }

    pub(super) fn servers(&self) -> impl Iterator<Item = Value> {
        let Self { protocol, pathname, .. } = self;
        let server =
            move |host| json!({ "host": host, "protocol": protocol, "pathname": pathname });
        self.hosts.iter().map(server).map(without_nulls)
    }

    pub(super) fn channel(&self) -> Value {
        without_nulls(
            json!({ "title": self.queue, "address": self.destination, "bindings": self.bindings }),
        )
    }
}

fn hosts(address: &Address) -> Vec<String> {
    let joined = |(host, port): (&str, Option<u16>)| {
        let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
        port.map_or_else(|| host.clone(), |port| format!("{host}:{port}"))
    };
    let mut hosts: Vec<_> = address.hosts().map(joined).collect();
    hosts.sort();
    hosts.dedup();
    hosts
}

fn option<'a>(address: &'a Address, name: &str) -> Option<&'a str> {
    address.options(&address.option_names().collect::<Vec<_>>()).ok()?.text(name)
}
