//! Fits any number of headers into the ten message attributes that SQS allows.
//!
//! Headers that SQS would reject, or that are past the limit, are packed into one JSON attribute:
//! `{"version":1,"text":{NAME:VALUE,..},"base64":{NAME:VALUE,..}}`.

use std::collections::{BTreeMap, HashMap};

use aws_sdk_sqs::{primitives::Blob, types::MessageAttributeValue};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_ATTRIBUTES, as_text, is_attribute_name};

/// The name of the attribute that holds the packed headers.
pub(crate) const PACK: &str = "wirecall-headers";
const VERSION: u32 = 1;

pub(crate) type Attributes = HashMap<String, MessageAttributeValue>;

#[derive(Default, Serialize, Deserialize)]
struct PackedHeaders {
    version: u32,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    text: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    base64: BTreeMap<String, String>,
}

impl PackedHeaders {
    fn add(&mut self, name: &str, value: &[u8]) {
        let text = if value.is_empty() { Some("") } else { as_text(value) };
        match text {
            Some(text) => self.text.insert(name.into(), text.into()),
            None => self.base64.insert(name.into(), BASE64_STANDARD.encode(value)),
        };
    }

    fn write(self) -> MessageAttributeValue {
        let json = serde_json::to_string(&Self { version: VERSION, ..self });
        // SQS rejects these two characters. A header's name can contain them, and JSON does not
        // escape them.
        let json = json.expect("text always serializes").replace('\u{fffe}', "\\ufffe");
        attribute(json.replace('\u{ffff}', "\\uffff").as_bytes())
    }

    fn read(json: &[u8]) -> Option<Vec<(String, Vec<u8>)>> {
        let pack = serde_json::from_slice::<Self>(json).ok().filter(|it| it.version == VERSION)?;
        let text = pack.text.into_iter().map(|(name, text)| Some((name, text.into_bytes())));
        let binary = pack.base64.into_iter();
        let binary = binary.map(|(name, text)| Some((name, BASE64_STANDARD.decode(text).ok()?)));
        text.chain(binary).collect()
    }
}

/// Builds the attributes for wirecall's `own` fields, which always get one each, and then for
/// `headers`.
///
/// A header that is unchanged from `original` keeps its data type. A header named `reserved` is
/// packed, so that it is not mistaken for one of wirecall's fields.
pub(crate) fn write(
    own: &[(&str, &[u8])],
    headers: &[(&str, &[u8])],
    reserved: &str,
    original: Option<&Attributes>,
) -> Attributes {
    let fits = |&&(name, value): &&(&str, &[u8])| {
        !value.is_empty() && is_attribute_name(name) && name != PACK && name != reserved
    };
    let all_fit = own.len() + headers.len() <= MAX_ATTRIBUTES && headers.iter().all(|it| fits(&it));
    let room = MAX_ATTRIBUTES - usize::from(!all_fit);

    let mut attributes: Attributes =
        own.iter().map(|&(name, value)| (name.to_owned(), attribute(value))).collect();
    let mut pack = PackedHeaders::default();
    for header @ &(name, value) in headers {
        if fits(&header) && attributes.len() < room {
            attributes.insert(name.to_owned(), with_original_type(name, value, original));
        } else {
            pack.add(name, value);
        }
    }
    if !all_fit {
        attributes.insert(PACK.to_owned(), pack.write());
    }
    attributes
}

/// Like [`write()`], but gives every header its own attribute. It is for a message whose packed
/// headers are in a newer format, and must not be packed again.
///
/// Every later format leaves three attributes free for those that a copy adds. If there are more
/// than ten all the same, SQS rejects the copy, and the original stays in the queue.
pub(crate) fn write_unpacked(
    own: &[(&str, &[u8])],
    headers: &[(&str, &[u8])],
    original: Option<&Attributes>,
) -> Attributes {
    let all = headers.iter().chain(own);
    all.map(|&(name, value)| (name.to_owned(), with_original_type(name, value, original))).collect()
}

fn with_original_type(
    name: &str,
    value: &[u8],
    original: Option<&Attributes>,
) -> MessageAttributeValue {
    let same = original.and_then(|all| all.get(name)).filter(|it| bytes(it) == value);
    same.cloned().unwrap_or_else(|| attribute(value))
}

/// Unpacks the headers in an attribute. Returns `None` unless it holds packed headers of a version
/// that this code knows.
pub(crate) fn unpack(name: &str, value: &[u8]) -> Option<Vec<(String, Vec<u8>)>> {
    (name == PACK).then(|| PackedHeaders::read(value))?
}

pub(crate) fn bytes(attribute: &MessageAttributeValue) -> &[u8] {
    let binary = || attribute.binary_value().map(Blob::as_ref);
    attribute.string_value().map(str::as_bytes).or_else(binary).unwrap_or_default()
}

/// Returns how many bytes the attributes count towards a message's size.
pub(crate) fn size(attributes: &Attributes) -> usize {
    attributes.iter().map(|(name, it)| name.len() + it.data_type().len() + bytes(it).len()).sum()
}

fn attribute(value: &[u8]) -> MessageAttributeValue {
    let attribute = match as_text(value) {
        Some(text) => MessageAttributeValue::builder().data_type("String").string_value(text),
        None => MessageAttributeValue::builder().data_type("Binary").binary_value(Blob::new(value)),
    };
    attribute.build().expect("it has a data type")
}
