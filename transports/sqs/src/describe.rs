//! What spans and AsyncAPI documents say about an address.
//!
//! The `wirecall` crate has a copy in `src/schemes/disabled.rs`, for builds without this transport.

use wirecall_core::{__private::Description, transport::Address};

/// Whether `address` is the `https` URL of a queue, which is told by its host.
pub(crate) fn is_queue_url(address: &Address) -> bool {
    let is_sqs = |(host, _): (&str, _)| {
        let host = host.to_ascii_lowercase();
        let is_aws = host.contains(".amazonaws.") || host.ends_with(".api.aws");
        is_aws && host.split('.').any(|label| ["sqs", "sqs-fips", "queue"].contains(&label))
    };
    address.scheme() == "https" && address.hosts().any(is_sqs)
}

/// Describes `net.sqs://REGION/QUEUE`, or the URL of a queue.
pub(crate) fn describe(address: &Address) -> Option<Description> {
    let mut description = Description::new(address);
    if description.protocol != "sqs" && !is_queue_url(address) {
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
