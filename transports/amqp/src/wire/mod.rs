//! How a message maps to AMQP's properties and headers.

pub(crate) mod parked;
pub(crate) mod properties;

use std::borrow::Cow;

use lapin::{
    BasicProperties,
    types::{AMQPValue, FieldTable, ShortString},
};
use serde_json::Value;
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Progress, header},
};

use crate::Properties;

const PERSISTENT: u8 = 2;
const DELIVERY_COUNT: &str = "x-delivery-count";
/// Copies are published through the default exchange, so this header and the next record the
/// original's route.
pub(crate) const EXCHANGE: &str = "wirecall-exchange";
const ROUTING_KEY: &str = "wirecall-routing-key";
const REDELIVERED: &str = "wirecall-redelivered";
/// A parked copy has its priority in this header, and not in its properties.
const PRIORITY: &str = "wirecall-priority";

/// A decoded delivery.
pub(crate) struct Incoming {
    pub(crate) tag: u64,
    pub(crate) message: Message,
    pub(crate) progress: Progress,
    pub(crate) redelivered: bool,
    /// The `x-delivery-count` header: how often the message was returned to a quorum queue unacked.
    /// It is zero on a classic queue.
    pub(crate) delivery_count: u64,
}

/// Whether the broker acts on this header, so that a copy must not carry it. `CC` and `BCC` would
/// route extra copies, and an old `x-death` makes RabbitMQ 3.x delete a delayed message as a
/// dead-letter cycle.
pub(crate) fn is_broker_header(name: &str) -> bool {
    matches!(name, "CC" | "BCC" | "x-death" | DELIVERY_COUNT | "x-acquired-count")
        || name.starts_with("x-first-death-")
        || name.starts_with("x-last-death-")
}

pub(crate) fn decode(delivery: lapin::message::Delivery) -> Incoming {
    let lapin::message::Delivery { mut exchange, mut routing_key, mut redelivered, .. } = delivery;
    let (mut basic, mut priority) = (delivery.properties, None);
    let (mut message, mut progress, mut delivery_count) =
        (Message::new(delivery.data), Progress::default(), 0);

    for (name, value) in basic.headers().iter().flatten() {
        let short = || ShortString::truncated(text(value));
        match name.as_str() {
            header::ATTEMPTS => progress.attempts = number(value).try_into().unwrap_or(u32::MAX),
            header::DUE => progress.due = number(value),
            header::KEY => message = message.with_key(render(value)),
            DELIVERY_COUNT => delivery_count = number(value),
            REDELIVERED => redelivered = true,
            EXCHANGE => exchange = short(),
            ROUTING_KEY => routing_key = short(),
            PRIORITY => priority = u8::try_from(number(value)).ok(),
            parked::HEADER => {}
            name if is_broker_header(name) => {}
            name => message = message.with_header(name.to_owned(), render(value)),
        }
    }
    if let Some(priority) = priority {
        basic = basic.with_priority(priority);
    }
    if let Some(id) = basic.message_id() {
        message = message.with_id(id.as_str().to_owned());
    }
    if let Some(op) = basic.kind() {
        message = message.with_op(op.as_str().to_owned());
    }
    message = match basic.content_type().as_ref().map(ShortString::as_str) {
        Some("application/json") => message.with_content_type("application/json"),
        Some(other) => message.with_content_type(other.to_owned()),
        None => message,
    };
    let message = message.with_properties(Properties { exchange, routing_key, redelivered, basic });
    Incoming { tag: delivery.delivery_tag, message, progress, redelivered, delivery_count }
}

/// Builds the properties of a new message.
pub(crate) fn encode(message: &Message, progress: Progress) -> Result<BasicProperties> {
    encode_with(message, progress, FieldTable::default())
}

/// Builds the properties of a copy that goes to another queue of the same address, such as a retry
/// or a dead letter. The copy records the original's route.
pub(crate) fn encode_copy(message: &Message, progress: Progress) -> Result<BasicProperties> {
    encode_with(message, progress, route(message))
}

/// Builds the properties of a copy for a parking queue. It has no priority, because a quorum queue
/// would let it overtake earlier messages of its key.
pub(crate) fn encode_parked(message: &Message, progress: Progress) -> Result<BasicProperties> {
    let mut headers = route(message);
    if let Some(priority) = message.properties().and_then(Properties::priority) {
        headers.insert(PRIORITY.into(), AMQPValue::LongInt(priority.into()));
    }
    encode_with(message, progress, headers)
}

/// The headers that record the route of a copy's original.
fn route(message: &Message) -> FieldTable {
    let mut headers = FieldTable::default();
    if let Some(original) = message.properties::<Properties>().filter(|p| !p.exchange.is_empty()) {
        headers.insert(EXCHANGE.into(), bytes(original.exchange().as_bytes()));
        headers.insert(ROUTING_KEY.into(), bytes(original.routing_key().as_bytes()));
    }
    headers
}

/// Marks a copy that replaces a redelivered message, so that the crash guard still suspects it.
pub(crate) fn as_redelivery(properties: BasicProperties) -> BasicProperties {
    let mut headers = properties.headers().clone().unwrap_or_default();
    headers.insert(REDELIVERED.into(), AMQPValue::Boolean(true));
    properties.with_headers(headers)
}

fn encode_with(
    message: &Message,
    progress: Progress,
    mut headers: FieldTable,
) -> Result<BasicProperties> {
    let original = message.properties::<Properties>().map(|properties| &properties.basic);
    let typed = original.and_then(|basic| basic.headers().as_ref());
    for (name, value) in message.headers() {
        if is_broker_header(name) {
            let text = format!("RabbitMQ keeps the header `{name}` for itself; use another name");
            return Err(Error::new(ErrorKind::InvalidMessage, text));
        }
        // A received header whose value is unchanged keeps its AMQP type.
        let same =
            typed.and_then(|typed| typed.inner().get(name)).filter(|old| *render(old) == **value);
        headers.insert(
            short("a header's name", name)?,
            same.map_or_else(|| bytes(value), Clone::clone),
        );
    }
    if let Some(key) = message.key_bytes() {
        headers.insert(header::KEY.into(), bytes(key));
    }
    for (name, value) in progress.headers() {
        headers.insert(name.into(), AMQPValue::LongLongInt(value.try_into().unwrap_or(i64::MAX)));
    }

    let mut basic = original.map_or_else(BasicProperties::default, copy_properties);
    basic = basic.with_delivery_mode(PERSISTENT);
    if let Some(priority) = original.and_then(|original| *original.priority())
        && !headers.contains_key(PRIORITY)
    {
        basic = basic.with_priority(priority);
    }
    type Setter = fn(BasicProperties, ShortString) -> BasicProperties;
    let fields: [(_, _, Setter); 3] = [
        (header::ID, message.id(), BasicProperties::with_message_id),
        (header::OP, message.op(), BasicProperties::with_type),
        (header::CONTENT_TYPE, message.content_type(), BasicProperties::with_content_type),
    ];
    for (name, value, set) in fields {
        match value.map(|value| (value, ShortString::try_new(value))) {
            Some((_, Ok(value))) => basic = set(basic, value),
            // The value is too long for a property, so another client must have sent it as a
            // header.
            Some((value, Err(_))) => drop(headers.insert(name.into(), bytes(value.as_bytes()))),
            None => {}
        }
    }
    Ok(if headers.inner().is_empty() { basic } else { basic.with_headers(headers) })
}

/// Copies the original's other properties. It leaves out `expiration`, which would delete the copy,
/// and `user_id`, which the broker requires to match our own login.
fn copy_properties(original: &BasicProperties) -> BasicProperties {
    let mut basic = BasicProperties::default();
    macro_rules! carry {
        ($($get:ident $set:ident,)*) => {$(
            if let Some(value) = original.$get().clone() {
                basic = basic.$set(value);
            }
        )*};
    }
    carry! {
        content_encoding with_content_encoding,
        correlation_id with_correlation_id,
        reply_to with_reply_to,
        timestamp with_timestamp,
        app_id with_app_id,
    }
    basic
}

fn short(what: &str, text: &str) -> Result<ShortString> {
    ShortString::try_new(text)
        .map_err(|_| Error::new(ErrorKind::InvalidMessage, format!("{what} is over 255 bytes")))
}

fn bytes(value: &[u8]) -> AMQPValue {
    match str::from_utf8(value) {
        Ok(text) => AMQPValue::LongString(text.into()),
        Err(_) => AMQPValue::ByteArray(value.into()),
    }
}

pub(crate) fn text(value: &AMQPValue) -> String {
    String::from_utf8_lossy(&render(value)).into_owned()
}

/// Reads a header as an unsigned number. Any other value counts as zero.
pub(crate) fn number(value: &AMQPValue) -> u64 {
    match json(value) {
        Value::String(text) => text.parse().ok(),
        other => other.as_u64(),
    }
    .unwrap_or(0)
}

/// Renders a header's value for a handler: text and bytes unchanged, and any other type as JSON.
fn render(value: &AMQPValue) -> Cow<'_, [u8]> {
    match value {
        AMQPValue::LongString(text) => text.as_bytes().into(),
        AMQPValue::ShortString(text) => text.as_str().as_bytes().into(),
        AMQPValue::ByteArray(bytes) => bytes.as_slice().into(),
        AMQPValue::Void => Cow::default(),
        other => json(other).to_string().into_bytes().into(),
    }
}

/// Converts a header's value to JSON. The recursion is safe, because the depth was bounded when the
/// frame was parsed.
fn json(value: &AMQPValue) -> Value {
    match value {
        AMQPValue::Boolean(value) => (*value).into(),
        AMQPValue::ShortShortInt(value) => (*value).into(),
        AMQPValue::ShortShortUInt(value) => (*value).into(),
        AMQPValue::ShortInt(value) => (*value).into(),
        AMQPValue::ShortUInt(value) => (*value).into(),
        AMQPValue::LongInt(value) => (*value).into(),
        AMQPValue::LongUInt(value) => (*value).into(),
        AMQPValue::LongLongInt(value) => (*value).into(),
        AMQPValue::Timestamp(value) => (*value).into(),
        AMQPValue::Float(value) => (*value).into(),
        AMQPValue::Double(value) => (*value).into(),
        AMQPValue::DecimalValue(decimal) => {
            (f64::from(decimal.value) / 10f64.powi(decimal.scale.into())).into()
        }
        AMQPValue::FieldArray(values) => values.into_iter().map(json).collect(),
        AMQPValue::FieldTable(table) => {
            table.into_iter().map(|(name, value)| (name.to_string(), json(value))).collect()
        }
        AMQPValue::Void => Value::Null,
        AMQPValue::LongString(_) | AMQPValue::ShortString(_) | AMQPValue::ByteArray(_) => {
            text(value).into()
        }
    }
}

/// Returns an upper bound on the size of the frame that carries `properties`. A frame over the
/// connection's limit would close the connection, and fail every other publish on it.
pub(crate) fn frame_size(properties: &BasicProperties) -> usize {
    /// The bytes for the frame's own fields and for the fixed-size properties.
    const FIXED: usize = 64;

    fn size(value: &AMQPValue) -> usize {
        1 + match value {
            AMQPValue::LongString(_) | AMQPValue::ShortString(_) | AMQPValue::ByteArray(_) => {
                4 + render(value).len()
            }
            AMQPValue::FieldArray(values) => 4 + values.into_iter().map(size).sum::<usize>(),
            AMQPValue::FieldTable(table) => table_size(table),
            AMQPValue::Void => 0,
            AMQPValue::Boolean(_) | AMQPValue::ShortShortInt(_) | AMQPValue::ShortShortUInt(_) => 1,
            AMQPValue::ShortInt(_) | AMQPValue::ShortUInt(_) => 2,
            AMQPValue::LongInt(_) | AMQPValue::LongUInt(_) | AMQPValue::Float(_) => 4,
            _ => 8,
        }
    }
    fn table_size(table: &FieldTable) -> usize {
        4 + table.into_iter().map(|(name, value)| 1 + name.len() + size(value)).sum::<usize>()
    }

    let p = properties;
    let texts = [p.content_type(), p.content_encoding(), p.correlation_id(), p.reply_to()];
    let texts = texts.into_iter().chain([p.message_id(), p.kind(), p.app_id()]).flatten();
    FIXED + texts.map(ShortString::len).sum::<usize>() + p.headers().as_ref().map_or(0, table_size)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use std::time::Duration;

    use super::*;

    fn deliver(properties: BasicProperties) -> Incoming {
        let mut delivery =
            lapin::message::Delivery::mock(1, "shop".into(), "placed".into(), false, vec![0xff]);
        delivery.properties = properties;
        decode(delivery)
    }

    fn table(entries: &[(&str, AMQPValue)]) -> FieldTable {
        let entries = entries.iter().map(|(name, value)| ((*name).into(), value.clone()));
        entries.collect::<std::collections::BTreeMap<_, _>>().into()
    }

    #[test]
    fn a_copy_keeps_header_types_and_drops_the_brokers_headers() {
        let nested = AMQPValue::FieldTable(table(&[("a", AMQPValue::Boolean(true))]));
        let kept = [("n", AMQPValue::ShortInt(-7)), ("nested", nested), ("nil", AMQPValue::Void)];
        let dropped = ["CC", "x-death", "x-first-death-queue", "x-delivery-count"]
            .map(|name| (name, AMQPValue::LongInt(3)));
        let properties = BasicProperties::default()
            .with_headers(table(&[&kept[..], &dropped[..]].concat()))
            .with_correlation_id("c".into())
            .with_expiration("1".into())
            .with_user_id("someone".into());

        let incoming = deliver(properties);
        assert_eq!(incoming.delivery_count, 3);
        assert_eq!(incoming.message.header("n"), Some("-7"));
        assert_eq!(incoming.message.header("nested"), Some(r#"{"a":true}"#));

        let expected = BasicProperties::default()
            .with_headers(table(&kept))
            .with_correlation_id("c".into())
            .with_delivery_mode(PERSISTENT);
        assert_eq!(encode(&incoming.message, Progress::default()).unwrap(), expected);
    }

    #[test]
    fn a_copy_carries_progress_and_hides_it_from_the_handler() {
        let message = Message::default().with_id("i").with_op("O.p").with_key([0xff]);
        let progress = Progress::after(2, Duration::from_secs(60));
        let incoming = deliver(encode(&message, progress).unwrap());
        assert_eq!(incoming.progress, progress);
        assert_eq!((incoming.message.id(), incoming.message.op()), (Some("i"), Some("O.p")));
        assert_eq!(incoming.message.key_bytes(), message.key_bytes());
        assert_eq!(incoming.message.headers().len(), 0);
    }

    #[test]
    fn a_parked_copy_has_its_priority_in_a_header() {
        let original = deliver(BasicProperties::default().with_priority(9)).message;
        let copy = encode_parked(&original, Progress::default()).unwrap();
        let header = &copy.headers().as_ref().unwrap().inner()["wirecall-priority"];
        assert_eq!((copy.priority(), header), (&None, &AMQPValue::LongInt(9)));

        let fetched = deliver(copy.clone()).message;
        assert_eq!(fetched.headers().len(), 0);
        assert_eq!(encode_parked(&fetched, Progress::default()).unwrap(), copy);
        assert_eq!(encode_copy(&fetched, Progress::default()).unwrap().priority(), &Some(9));
    }

    #[test]
    fn invalid_progress_headers_count_as_zero() {
        let headers = [(header::ATTEMPTS, AMQPValue::LongInt(-1)), (header::DUE, bytes(b"soon"))];
        let incoming = deliver(BasicProperties::default().with_headers(table(&headers)));
        assert_eq!(incoming.progress, Progress::default());
    }

    fn any_value() -> impl Strategy<Value = AMQPValue> {
        let leaf = prop_oneof![
            Just(AMQPValue::Void),
            any::<i64>().prop_map(AMQPValue::LongLongInt),
            any::<u64>().prop_map(AMQPValue::Timestamp),
            prop::num::f64::NORMAL.prop_map(AMQPValue::Double),
            vec(any::<u8>(), 0..300).prop_map(|bytes| AMQPValue::LongString(bytes.into())),
            vec(any::<u8>(), 0..9).prop_map(|value| bytes(&value)),
        ];
        leaf.prop_recursive(3, 8, 3, |inner| {
            prop_oneof![
                vec(inner.clone(), 0..3).prop_map(|all| AMQPValue::FieldArray(all.into())),
                inner.prop_map(|one| AMQPValue::FieldTable(table(&[("queue", one)]))),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_headers_panic_and_a_copy_reads_back_the_same(
            headers in vec(
                ("\\PC{1,4}|CC|x-death|content-type|wirecall-(id|op|key|due|attempts|exchange)", any_value()),
                0..8,
            ),
        ) {
            let headers: Vec<_> = headers.iter().map(|(name, value)| (&**name, value.clone())).collect();
            let first = deliver(BasicProperties::default().with_headers(table(&headers)));
            let copy = deliver(encode_copy(&first.message, first.progress)?);
            let [first, copy] = [&first, &copy].map(|Incoming { message, progress, .. }| {
                let fields = [message.id(), message.op(), message.content_type()];
                (fields, message.key_bytes(), Vec::from_iter(message.headers()), progress.attempts)
            });
            prop_assert_eq!(first, copy);
        }
    }
}
