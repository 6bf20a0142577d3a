//! Reads `x-death`, the header in which the broker records why it dead-lettered a message.

use std::time::{Duration, SystemTime};

use lapin::types::{AMQPValue, FieldTable, ShortString};
use wirecall_core::{
    Reason,
    transport::{Found, Progress, Receipt, Verdict},
};

use crate::{
    Properties,
    topology::DelayTier,
    wire::{self, Incoming},
};

/// Converts a delivery into a scan result. If the broker dead-lettered the message, the result has
/// the broker's reason and the message's earlier route.
pub(crate) fn to_found(Incoming { tag, message, progress, redelivered, .. }: Incoming) -> Found {
    // A keyed message waits for its retry unchanged, so its headers may not have its attempts.
    let may_be_held = redelivered && message.key_bytes().is_some();
    let progress = (progress != Progress::default() || !may_be_held).then_some(progress);
    let properties = message.properties::<Properties>();
    let dead_lettered = properties.and_then(|properties| {
        let headers = properties.basic.headers().as_ref()?;
        let entry = newest_entry(headers)?;
        let mut properties = properties.clone();
        if !headers.contains_key(wire::EXCHANGE)
            && let Some(route) = route(entry)
        {
            (properties.exchange, properties.routing_key) = route;
        }
        Some((verdict(entry), properties))
    });
    let (verdict, message) = match dead_lettered {
        Some((verdict, properties)) => (Some(verdict), message.with_properties(properties)),
        None => (None, message),
    };
    let mut found = Found::new(Receipt(tag), message);
    (found.verdict, found.progress) = (verdict, progress);
    found
}

/// Returns the newest `x-death` entry, which the broker lists first. Entries for leaving a delay
/// tier are skipped, because those are not failures.
fn newest_entry(headers: &FieldTable) -> Option<&FieldTable> {
    let entries = headers.inner().get("x-death")?.as_array()?.as_slice();
    let mut entries = entries.iter().filter_map(AMQPValue::as_field_table);
    entries.find(|entry| DelayTier::parse_name(&field(entry, "queue")).is_none())
}

fn verdict(entry: &FieldTable) -> Verdict {
    let (reason, error) = match field(entry, "reason").as_str() {
        "rejected" => (Reason::Rejected, "a consumer rejected it".into()),
        "expired" => (Reason::Expired, "its time to live ran out".into()),
        "maxlen" => (Reason::Overflow, "its queue was over its length limit".into()),
        "delivery_limit" => (Reason::Exhausted, "it passed its queue's delivery limit".into()),
        other => (Reason::Unknown, format!("the broker's reason is {other:?}")),
    };
    let mut verdict = Verdict::new(reason, error, field(entry, "queue"));
    let seconds = entry.inner().get("time").map(wire::number).filter(|&seconds| seconds > 0);
    verdict.at = seconds.and_then(|it| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(it)));
    verdict
}

fn route(entry: &FieldTable) -> Option<(ShortString, ShortString)> {
    let key = entry.inner().get("routing-keys")?.as_array()?.as_slice().first()?;
    let exchange = entry.inner().get("exchange")?;
    Some([exchange, key].map(|name| ShortString::truncated(wire::text(name))).into())
}

fn field(entry: &FieldTable, name: &str) -> String {
    entry.inner().get(name).map(wire::text).unwrap_or_default()
}
