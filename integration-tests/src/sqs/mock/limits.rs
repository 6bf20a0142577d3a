//! The limits of SQS that the emulator does not check, or checks only in part.
//!
//! These checks share no code with the transport's own, so that they catch a mistake there.

use std::ops::RangeInclusive;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use super::SqsRequest;

const MAX_BYTES: usize = 1 << 20;

const RANGES: [(&str, RangeInclusive<i64>); 4] = [
    ("DelaySeconds", 0..=900),
    ("MaxNumberOfMessages", 1..=10),
    ("VisibilityTimeout", 0..=12 * 60 * 60),
    ("WaitTimeSeconds", 0..=20),
];

type CheckResult = Result<(), String>;

/// Says which limit `request` breaks, if it breaks one.
pub(super) fn check(request: &SqsRequest) -> CheckResult {
    ensure(request.entries().len() <= 10, "more than 10 entries")?;
    ensure(
        request.action == "ListQueues" || is_queue_name(request.queue()),
        "an invalid queue name",
    )?;

    let mut bytes = 0;
    for parameters in request.entries().iter().chain([&request.body]) {
        check_numbers(parameters)?;
        if parameters.get("MessageBody").is_some() {
            check_ids(parameters)?;
            bytes += message_size(parameters)?;
        }
    }
    ensure(bytes <= MAX_BYTES, &format!("{bytes} bytes of bodies and attributes"))
}

fn check_numbers(parameters: &Value) -> CheckResult {
    RANGES.iter().try_for_each(|(name, range)| match parameters[name].as_i64() {
        Some(number) => ensure(range.contains(&number), &format!("a {name} of {number}")),
        None => Ok(()),
    })
}

fn check_ids(message: &Value) -> CheckResult {
    let is_valid =
        |id: &str| (1..=128).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_graphic());
    ["MessageGroupId", "MessageDeduplicationId"].iter().try_for_each(|name| {
        ensure(message[name].as_str().is_none_or(is_valid), &format!("an invalid {name}"))
    })
}

/// Returns the size that SQS counts for a message, if its body and attributes are valid.
fn message_size(message: &Value) -> Result<usize, String> {
    let mut size = text_size(&message["MessageBody"], "body")?;
    let Some(attributes) = message["MessageAttributes"].as_object() else { return Ok(size) };

    ensure(attributes.len() <= 10, "more than 10 attributes")?;
    for (name, attribute) in attributes {
        ensure(is_attribute_name(name), &format!("the attribute name {name:?}"))?;
        let data_type = attribute["DataType"].as_str().unwrap_or_default();
        let value = match data_type.split('.').next() {
            Some("String" | "Number") => text_size(&attribute["StringValue"], "attribute")?,
            Some("Binary") => binary_size(&attribute["BinaryValue"])?,
            _ => return Err(format!("the data type {data_type:?}")),
        };
        size += name.len() + data_type.len() + value;
    }
    Ok(size)
}

fn text_size(text: &Value, what: &str) -> Result<usize, String> {
    let text = text.as_str().unwrap_or_default();
    ensure(!text.is_empty(), &format!("an empty {what}"))?;
    ensure(text.chars().all(is_allowed), &format!("a forbidden character in the {what}"))?;
    Ok(text.len())
}

fn binary_size(base64: &Value) -> Result<usize, String> {
    let bytes = BASE64_STANDARD.decode(base64.as_str().unwrap_or_default()).unwrap_or_default();
    ensure(!bytes.is_empty(), "an empty attribute")?;
    Ok(bytes.len())
}

/// A `char` is never a surrogate, which SQS forbids too.
fn is_allowed(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

fn is_attribute_name(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    let is_reserved = lower.starts_with("aws.") || lower.starts_with("amazon.");
    name.len() <= 256 && !is_reserved && name.split('.').all(is_word)
}

fn is_queue_name(name: &str) -> bool {
    name.len() <= 80 && is_word(name.strip_suffix(".fifo").unwrap_or(name))
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
}

fn ensure(holds: bool, otherwise: &str) -> CheckResult {
    if holds { Ok(()) } else { Err(otherwise.to_owned()) }
}
