//! Tests that messages survive encoding and decoding, within AWS's limits.

use std::collections::BTreeMap;

use aws_sdk_sqs::types::{MessageAttributeValue, MessageSystemAttributeName as Name};
use proptest::{collection::vec, prelude::*};
use serde_json::json;

use super::*;
use crate::limits::{MAX_ATTRIBUTES, is_attribute_name};

/// Checks `outgoing` as AWS does, and returns what SQS would deliver for it.
fn deliver(outgoing: &Outgoing, fifo: bool) -> Incoming {
    assert!(as_text(outgoing.body.as_bytes()).is_some());
    assert!(outgoing.attributes.len() <= MAX_ATTRIBUTES);
    for (name, attribute) in &outgoing.attributes {
        assert!(is_attribute_name(name) && !attributes::bytes(attribute).is_empty());
        assert!(attribute.string_value().is_none_or(|text| as_text(text.as_bytes()).is_some()));
    }
    for id in [&outgoing.group, &outgoing.deduplication_id] {
        assert_eq!(id.as_ref().and_then(|id| as_group(id.as_bytes())).is_some(), fifo);
    }
    let group = outgoing.group.clone().map(|group| HashMap::from([(Name::MessageGroupId, group)]));
    let raw = foreign(&outgoing.body).set_message_attributes(Some(outgoing.attributes.clone()));
    Incoming::new(raw.set_attributes(group).build(), fifo).unwrap()
}

fn foreign(body: &str) -> types::builders::MessageBuilder {
    types::Message::builder().message_id("sqs-id").receipt_handle("handle").body(body)
}

fn typed(data_type: &str, value: &str) -> MessageAttributeValue {
    MessageAttributeValue::builder().data_type(data_type).string_value(value).build().unwrap()
}

fn contents(message: &Message) -> impl PartialEq + std::fmt::Debug {
    let fields = [message.id(), message.op(), message.content_type()];
    (fields, message.key_bytes(), BTreeMap::from_iter(message.headers()), message.body())
}

fn awkward_bytes() -> impl Strategy<Value = Vec<u8>> {
    let texts = "|-|a b|\\PC{0,8}|[\u{0}\u{fffe}\u{ffff}a]{1,3}|wirecall-(key|none)-a|k{129}";
    prop_oneof![texts.prop_map(String::into_bytes), vec(any::<u8>(), 0..8)]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_message_is_one_that_aws_takes_and_reads_back_the_same(
        body in awkward_bytes(),
        key in awkward_bytes(),
        op in "|Orders.place|\u{0}",
        headers in vec(
            ("[a-f]{1,2}|[a. é\u{ffff}]{1,3}|AWS.x|wirecall-(headers|encoding)", awkward_bytes()),
            0..14,
        ),
        attempts in 0..3u32,
        fifo: bool,
    ) {
        let mut sent = Message::new(body).with_id("id").with_op(op).with_key(key);
        for (name, value) in headers {
            sent = sent.with_header(name, value);
        }
        let first = deliver(&Outgoing::new(&sent, fifo, attempts, Some(MAX_DELAY * 2)), fifo);
        prop_assert_eq!(contents(&first.message), contents(&sent));
        prop_assert_eq!(first.progress.attempts, attempts);
        let copy = deliver(&Outgoing::new(&first.message, fifo, 0, None), fifo);
        prop_assert_eq!(contents(&copy.message), contents(&sent));
    }

    #[test]
    fn no_attributes_of_another_sender_panic_and_a_copy_reads_back_the_same(
        body in r#"-|AP8=|\PC{1,6}|\{"Type":"Notification","TopicArn":"","Message":"(-|AP8=|)"\}"#,
        attributes in vec(
            (
                "[ab]|content-type|wirecall-(id|op|key|due|attempts|encoding|headers)",
                r#"base64|empty|sns|-?[0-9]{1,21}|\{"version":[12](,"(text|base64)":\{"a":"A?A=="\})?\}"#,
            ),
            0..6,
        ),
    ) {
        let raw = attributes.iter().fold(foreign(&body), |raw, (name, value)| {
            raw.message_attributes(name, typed("String", value))
        });
        let first = Incoming::new(raw.build(), false).unwrap();
        let copy = deliver(&Outgoing::new(&first.message, false, 0, None), false);
        prop_assert_eq!(contents(&copy.message), contents(&first.message));
    }
}

#[test]
fn plain_text_with_ten_attributes_in_all_goes_unchanged() {
    let plain = Message::new("héllo\n").with_id("id");
    let message = (0..9).fold(plain, |message, n| message.with_header(format!("h{n}"), "v"));
    let outgoing = Outgoing::new(&message, false, 0, None);
    assert_eq!((&*outgoing.body, outgoing.attributes.len()), ("héllo\n", 10));
    assert_eq!(outgoing.attributes["h8"], typed("String", "v"));
    assert_eq!(outgoing.size(), 7 + (11 + 6 + 2) + 9 * (2 + 6 + 1));

    let traced = Outgoing::new(&message.with_header("traceparent", "t"), false, 0, None);
    let pack = r#"{"version":1,"text":{"h7":"v","h8":"v"}}"#;
    assert_eq!(traced.attributes["wirecall-headers"], typed("String", pack));
    assert_eq!(traced.attributes["traceparent"], typed("String", "t"));
}

#[test]
fn only_a_delay_past_the_limit_carries_its_due_time() {
    let delayed = |delay| Outgoing::new(&Message::new("a").with_id("id"), false, 0, Some(delay));
    assert_eq!(deliver(&delayed(MAX_DELAY), false).progress.due, 0);

    let long = delayed(MAX_DELAY + Duration::from_secs(1));
    assert_eq!(long.entry(0).delay_seconds(), Some(900));
    assert_ne!(deliver(&long, false).progress.due, 0);
}

#[test]
fn each_send_has_a_deduplication_id_of_its_own_and_a_key_keeps_its_group() {
    let message = Message::new("a").with_id("id").with_key("å");
    let [first, second] = [(); 2].map(|()| Outgoing::new(&message, true, 0, None));
    assert_ne!(first.deduplication_id, second.deduplication_id);
    assert_eq!(first.group, second.group);
}

#[test]
fn a_copy_keeps_a_foreign_messages_id_and_data_types() {
    let raw = foreign("a").message_attributes("price", typed("Number.eur", "7.5")).build();
    let copy = Outgoing::new(&Incoming::new(raw, false).unwrap().message, false, 0, None);
    assert_eq!(copy.attributes["price"], typed("Number.eur", "7.5"));
    assert_eq!(deliver(&copy, false).message.id(), Some("sqs-id"));
}

#[test]
fn an_invalid_encoding_or_pack_stays_as_a_header() {
    let raw = foreign("not base64")
        .message_attributes(ENCODING, typed("String", "base64"))
        .message_attributes("wirecall-headers", typed("String", r#"{"version":2}"#));
    let message = Incoming::new(raw.build(), false).unwrap().message;
    assert_eq!((&message.body()[..], message.headers().len()), (&b"not base64"[..], 2));
}

#[test]
fn a_newer_format_is_the_same_after_a_dead_letter_and_a_redrive() {
    let attributes = [
        (header::ID, "id"),
        (header::FORMAT, "2"),
        (ENCODING, "zstd"),
        ("wirecall-headers", r#"{"version":2}"#),
    ];
    let attributes = attributes.map(|(name, value)| (name.to_owned(), typed("String", value)));
    let raw = foreign("KLUv").set_message_attributes(Some(attributes.clone().into()));
    let message = Incoming::new(raw.build(), false).unwrap().message;

    let letter = Message::clone(&message).with_header(header::FAULT, "{}");
    let letter = deliver(&Outgoing::new(&letter, false, 0, None), false).message;
    assert_eq!(letter.header(header::FAULT), Some("{}"));
    // Drop the SQS properties, as a redrive from another broker would.
    let redriven = Message::clone(&letter).without_header(header::FAULT).with_properties(());
    let redriven = Outgoing::new(&redriven, false, 0, None);
    assert_eq!((&*redriven.body, redriven.attributes), ("KLUv", attributes.into()));
}

#[test]
fn a_notification_is_unwrapped_and_its_copy_keeps_the_wrapper() {
    let wrapper = json!({
        "Type": "Notification", "TopicArn": "arn", "MessageId": "sns-id", "Message": "AP8=",
        "MessageAttributes": {
            "wirecall-op": {"Type": "String", "Value": "Orders.place"},
            "wirecall-encoding": {"Type": "String", "Value": "base64"},
            "seal": {"Type": "Binary", "Value": "AQ=="},
        },
    });
    let wrapper = wrapper.to_string();
    let expected = Message::new(vec![0, 255]).with_id("sns-id").with_op("Orders.place");
    let expected = expected.with_header("seal", [1]);
    let message = Incoming::new(foreign(&wrapper).build(), false).unwrap().message;
    assert_eq!(contents(&message), contents(&expected));

    let copy = Outgoing::new(&message, false, 0, None);
    assert_eq!(copy.body, wrapper);
    assert_eq!(contents(&deliver(&copy, false).message), contents(&expected));

    let forwarded = Message::new(wrapper).with_id("id");
    let found = deliver(&Outgoing::new(&forwarded, false, 0, None), false).message;
    assert_eq!(contents(&found), contents(&forwarded), "our own body is never unwrapped");
}
