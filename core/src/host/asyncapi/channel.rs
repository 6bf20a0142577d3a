//! The servers and the channel of an address.

use serde_json::{Value, json};

use super::payload::without_nulls;
use crate::transport::Description;

pub(super) fn servers(description: &Description) -> impl Iterator<Item = Value> {
    let Description { hosts, protocol, pathname, .. } = description;
    let hosts = hosts.iter().map(String::as_str).chain(hosts.is_empty().then_some("localhost"));
    hosts.map(move |host| {
        without_nulls(json!({ "host": host, "protocol": protocol, "pathname": pathname }))
    })
}

pub(super) fn channel(description: &Description) -> Value {
    let Description { queue, routing_key, channel_bindings, .. } = description;
    // A pattern is not an address that a sender could use. AsyncAPI would also take braces for
    // parameters, and `?` or `#` for the end of a path.
    let is_literal =
        |name: &&String| !name.starts_with('^') && !name.contains(['*', '#', '?', '{', '}']);
    let address = Some(routing_key.as_ref().unwrap_or(queue)).filter(is_literal);
    without_nulls(json!({ "title": queue, "address": address, "bindings": channel_bindings }))
}
