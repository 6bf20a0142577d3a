//! Unwraps the JSON envelope that SNS puts around a message, unless the subscription uses raw
//! delivery.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Notification {
    r#type: String,
    #[serde(rename = "TopicArn")]
    _topic: String,
    pub(crate) message_id: Option<String>,
    pub(crate) message: String,
    message_attributes: Option<BTreeMap<String, Attribute>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Attribute {
    #[serde(default)]
    r#type: String,
    value: String,
}

impl Notification {
    pub(crate) fn parse(body: &str) -> Option<Self> {
        // Searching for one field's name first avoids parsing ordinary bodies.
        let parsed = body.contains(r#""TopicArn""#).then(|| serde_json::from_str::<Self>(body));
        parsed?.ok().filter(|sns| sns.r#type == "Notification")
    }

    pub(crate) fn take_attributes(&mut self) -> impl Iterator<Item = (String, Vec<u8>)> + use<> {
        self.message_attributes.take().into_iter().flatten().map(|(name, attribute)| {
            let binary = attribute.r#type.starts_with("Binary");
            let decoded = binary.then(|| BASE64_STANDARD.decode(&attribute.value).ok()).flatten();
            (name, decoded.unwrap_or_else(|| attribute.value.into_bytes()))
        })
    }
}
