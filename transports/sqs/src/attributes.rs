//! Any headers, in the ten attributes that SQS allows.
//!
//! A header that SQS would refuse, or that is past the limit, goes in one attribute of JSON:
//! `{"version":1,"text":{NAME:VALUE,..},"base64":{NAME:VALUE,..}}`.

use std::collections::{BTreeMap, HashMap};

use aws_sdk_sqs::{primitives::Blob, types::MessageAttributeValue};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_ATTRIBUTES, as_text, is_attribute_name};

pub(crate) const PACK: &str = "wirecall-headers";
const VERSION: u32 = 1;

pub(crate) type Attributes = HashMap<String, MessageAttributeValue>;

#[derive(Default, Serialize, Deserialize)]
struct Pack {
    version: u32,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    text: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    base64: BTreeMap<String, String>,
}

impl Pack {
    fn add(&mut self, name: &str, value: &[u8]) {
        let text = if value.is_empty() { Some("") } else { as_text(value) };
        match text {
            Some(text) => self.text.insert(name.into(), text.into()),
            None => self.base64.insert(name.into(), BASE64_STANDARD.encode(value)),
        };
    }

    fn write(self) -> MessageAttributeValue {
        let json = serde_json::to_string(&Self { version: VERSION, ..self });
        // JSON leaves these two as they are, and a name can have them.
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

/// The attributes for `own` fields, which always get one each, and then for `headers`.
///
/// A header that is unchanged from `original` keeps its data type. One whose name is in `reserved`
/// is packed, so that it is not taken for a field.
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
    let mut pack = Pack::default();
    for header @ &(name, value) in headers {
        if fits(&header) && attributes.len() < room {
            attributes.insert(name.to_owned(), typed_as_before(name, value, original));
        } else {
            pack.add(name, value);
        }
    }
    if !all_fit {
        attributes.insert(PACK.to_owned(), pack.write());
    }
    attributes
}

/// As [`write`], but each header is an attribute, for a message whose pack is not ours to make.
///
/// Every later format leaves three attributes free for what a copy adds. With more than ten, SQS
/// refuses the copy, and the original stays.
pub(crate) fn write_unpacked(
    own: &[(&str, &[u8])],
    headers: &[(&str, &[u8])],
    original: Option<&Attributes>,
) -> Attributes {
    let all = headers.iter().chain(own);
    all.map(|&(name, value)| (name.to_owned(), typed_as_before(name, value, original))).collect()
}

fn typed_as_before(
    name: &str,
    value: &[u8],
    original: Option<&Attributes>,
) -> MessageAttributeValue {
    let same = original.and_then(|all| all.get(name)).filter(|it| bytes(it) == value);
    same.cloned().unwrap_or_else(|| attribute(value))
}

/// The headers that are packed in an attribute, or `None` if it is no pack that this version knows.
pub(crate) fn unpack(name: &str, value: &[u8]) -> Option<Vec<(String, Vec<u8>)>> {
    (name == PACK).then(|| Pack::read(value))?
}

pub(crate) fn bytes(attribute: &MessageAttributeValue) -> &[u8] {
    let binary = || attribute.binary_value().map(Blob::as_ref);
    attribute.string_value().map(str::as_bytes).or_else(binary).unwrap_or_default()
}

/// What the attributes count towards a message's size.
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
