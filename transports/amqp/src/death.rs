//! The broker's own record of a dead letter, the header `x-death`.

use std::time::{Duration, SystemTime};

use lapin::types::{AMQPValue, FieldTable, ShortString};
use wirecall_core::{
    Reason,
    transport::{Found, Receipt, Verdict},
};

use crate::{
    Properties,
    topology::Tier,
    wire::{self, Incoming},
};

/// A delivery as a scan shows it. One that the broker has dead-lettered gets its verdict, and the
/// route that it had before.
pub(crate) fn found(Incoming { tag, message, .. }: Incoming) -> Found {
    let properties = message.properties::<Properties>();
    let told = properties.and_then(|properties| {
        let headers = properties.basic.headers().as_ref()?;
        let death = last_death(headers)?;
        let mut properties = properties.clone();
        if !headers.contains_key(wire::EXCHANGE)
            && let Some(route) = route(death)
        {
            (properties.exchange, properties.routing_key) = route;
        }
        Some((verdict(death), properties))
    });
    let Some((verdict, properties)) = told else { return Found::new(Receipt(tag), message) };
    let mut found = Found::new(Receipt(tag), message.with_properties(properties));
    found.verdict = Some(verdict);
    found
}

/// The newest entry comes first. Leaving a delay tier is recorded too, and is no death.
fn last_death(headers: &FieldTable) -> Option<&FieldTable> {
    let entries = headers.inner().get("x-death")?.as_array()?.as_slice();
    let mut deaths = entries.iter().filter_map(AMQPValue::as_field_table);
    deaths.find(|death| !Tier::is_named(&field(death, "queue")))
}

fn verdict(death: &FieldTable) -> Verdict {
    let (reason, error) = match field(death, "reason").as_str() {
        "rejected" => (Reason::Rejected, "a consumer rejected it".into()),
        "expired" => (Reason::Expired, "its time to live ran out".into()),
        "maxlen" => (Reason::Overflow, "its queue was over its length limit".into()),
        "delivery_limit" => (Reason::Exhausted, "it passed its queue's delivery limit".into()),
        other => (Reason::Unknown, format!("the broker's reason is {other:?}")),
    };
    let mut verdict = Verdict::new(reason, error, field(death, "queue"));
    let seconds = death.inner().get("time").map(wire::number).filter(|&seconds| seconds > 0);
    verdict.at = seconds.and_then(|it| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(it)));
    verdict
}

fn route(death: &FieldTable) -> Option<(ShortString, ShortString)> {
    let key = death.inner().get("routing-keys")?.as_array()?.as_slice().first()?;
    let exchange = death.inner().get("exchange")?;
    Some([exchange, key].map(|name| ShortString::truncated(wire::text(name))).into())
}

fn field(death: &FieldTable, name: &str) -> String {
    death.inner().get(name).map(wire::text).unwrap_or_default()
}
