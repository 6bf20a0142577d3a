//! What spans and AsyncAPI documents say about an address.

use serde_json::Value;

use super::Address;

/// What spans and AsyncAPI documents say about an address. It never holds a login.
///
/// [`new`](Self::new) reads the address as `SCHEME://HOSTS/QUEUE`. A transport whose addresses mean
/// something else corrects the fields in [`Transport::describe`](super::Transport::describe).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Description {
    /// The scheme without `net.` or `soap.`. AsyncAPI has it as a server's `protocol`.
    pub protocol: String,

    /// In spans, `messaging.system`.
    pub system: String,
    /// In spans, `messaging.destination.name`.
    pub destination: String,
    /// In spans, `server.address` and `server.port`.
    pub server: Option<(String, Option<u16>)>,

    /// In AsyncAPI, the `host` of each server, with its port. If it is empty, the host is
    /// `localhost`.
    pub hosts: Vec<String>,
    /// In AsyncAPI, the `pathname` of each server.
    pub pathname: Option<String>,
    /// In AsyncAPI, the channel's `title`.
    pub queue: String,
    /// In AsyncAPI, the channel's `address`, if senders name something other than the queue.
    pub routing_key: Option<String>,
    /// In AsyncAPI, the channel's `bindings`.
    pub channel_bindings: Option<Value>,
    /// In AsyncAPI, makes a message's `bindings` from the name of its operation, if the broker has
    /// a field for that name. Otherwise the name is described as the `wirecall-op` header.
    pub message_bindings: Option<fn(&str) -> Value>,
}

impl Description {
    /// The description of an address that no transport knows better.
    pub fn new(address: &Address) -> Self {
        let scheme = address.scheme();
        let protocol =
            scheme.strip_prefix("net.").or(scheme.strip_prefix("soap.")).unwrap_or(scheme);
        let queue = address.segments().iter().rfind(|segment| !segment.is_empty());
        let (destination, server) = match (address.hosts().next(), queue) {
            (None, _) => (address.fragment().unwrap_or(address.path()), None),
            (Some((name, _)), None) => (name, None),
            (Some((host, port)), Some(queue)) => (&**queue, Some((host.to_owned(), port))),
        };
        Self {
            protocol: protocol.to_owned(),
            system: protocol.to_owned(),
            destination: destination.to_owned(),
            server,
            hosts: hosts_with_ports(address),
            pathname: None,
            queue: queue.cloned().unwrap_or_default(),
            routing_key: None,
            channel_bindings: None,
            message_bindings: None,
        }
    }
}

fn hosts_with_ports(address: &Address) -> Vec<String> {
    let joined = |(host, port): (&str, Option<u16>)| {
        let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
        port.map_or_else(|| host.clone(), |port| format!("{host}:{port}"))
    };
    let mut hosts: Vec<_> = address.hosts().map(joined).collect();
    hosts.sort();
    hosts.dedup();
    hosts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn by_default_the_queue_is_the_last_segment_or_the_host_or_the_fragment() {
        for (address, system, server) in [
            ("net.acme://app:s3cret@a,b/shop/orders/#new.*", "acme", Some("a")),
            ("soap.acme://orders", "acme", None),
            ("acme:queues.db#orders", "acme", None),
        ] {
            let description = Description::new(&address.parse().unwrap());
            let host = description.server.as_ref().map(|(host, _)| &**host);
            let found = (&*description.system, &*description.destination, host);
            assert_eq!(found, (system, "orders", server), "{address}");
        }
    }
}
