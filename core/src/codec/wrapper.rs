//! JSON wrappers that other systems put round a payload.

use std::{collections::HashMap, sync::LazyLock};

use base64::{Engine, prelude::BASE64_STANDARD};
use memchr::memmem::Finder;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::MediaType;
use crate::message::header;

/// The payload of a wrapper.
#[derive(Debug, PartialEq)]
pub(crate) struct Unwrapped {
    /// The operation, if the wrapper names one explicitly.
    pub(crate) op: Option<String>,
    /// A CloudEvent's type, which may or may not be the name of an operation.
    pub(crate) event_type: Option<String>,
    pub(crate) content_type: Option<String>,
    /// The payload, or why it cannot be read.
    pub(crate) body: Result<Vec<u8>, &'static str>,
}

/// Unwraps an SNS notification, a CloudEvent in structured mode, or a CloudEvent in a notification.
pub(super) fn unwrap(json: &[u8]) -> Option<Unwrapped> {
    let Some(outer) = sns_notification(json) else { return cloud_event(json) };
    Some(match outer.body.as_deref().ok().and_then(cloud_event) {
        Some(inner) => Unwrapped { op: outer.op, ..inner },
        None => outer,
    })
}

fn sns_notification(json: &[u8]) -> Option<Unwrapped> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Notification {
        r#type: String,
        #[serde(rename = "TopicArn")]
        _topic: String,
        message: String,
        #[serde(default)]
        message_attributes: HashMap<String, Attribute>,
    }

    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Attribute {
        value: String,
    }

    // Searching for the name of one field first saves ordinary bodies from being parsed twice.
    static FIELD: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""TopicArn""#));
    FIELD.find(json)?;
    let mut sns: Notification = serde_json::from_slice(json).ok()?;
    let mut attribute = |name| sns.message_attributes.remove(name).map(|found| found.value);
    (sns.r#type == "Notification").then(|| Unwrapped {
        op: attribute(header::OP),
        event_type: None,
        content_type: attribute(header::CONTENT_TYPE),
        body: match attribute(header::FORMAT).as_deref() {
            None | Some("1") => Ok(sns.message.into_bytes()),
            Some(_) => Err("the notification has a format that this wirecall cannot read"),
        },
    })
}

fn cloud_event(json: &[u8]) -> Option<Unwrapped> {
    #[derive(Deserialize)]
    struct Event<'a> {
        #[serde(rename = "specversion")]
        _version: String,
        #[serde(rename = "source")]
        _source: String,
        r#type: String,
        datacontenttype: Option<String>,
        #[serde(borrow)]
        data: Option<&'a RawValue>,
        data_base64: Option<String>,
    }

    static FIELD: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""specversion""#));
    FIELD.find(json)?;
    let event: Event<'_> = serde_json::from_slice(json).ok()?;
    let mut content_type = event.datacontenttype;
    let is_json = content_type.as_deref().is_none_or(|name| MediaType::new(Some(name)).is_json());
    let body = match (event.data, event.data_base64) {
        (Some(data), _) if is_json => {
            // The event is UTF-8 by now, whatever charset its data once had.
            content_type = None;
            Ok(data.get().into())
        }
        (Some(data), _) => Ok(serde_json::from_str::<String>(data.get())
            .map_or_else(|_| data.get().into(), String::into_bytes)),
        (None, Some(encoded)) => {
            BASE64_STANDARD.decode(encoded).or(Err("the event's `data_base64` is not Base64"))
        }
        (None, None) => Ok(b"{}".into()),
    };
    Some(Unwrapped { op: None, event_type: Some(event.r#type), content_type, body })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn unwrapped(value: &Value) -> Option<Unwrapped> {
        unwrap(value.to_string().as_bytes())
    }

    fn event(field: &str, data: Value) -> Value {
        json!({"specversion": "1.0", "id": "1", "source": "/shop", "type": "placed", field: data})
    }

    #[test]
    fn an_events_data_is_json_or_base64() {
        let body = |field, data| unwrapped(&event(field, data)).unwrap().body.unwrap();
        assert_eq!(body("data", json!({"id": 7})), br#"{"id":7}"#);
        assert_eq!(body("data_base64", json!("AP8=")), [0, 255]);
    }

    #[test]
    fn an_event_inside_a_notification_is_unwrapped_twice() {
        let inner = unwrapped(&json!({
            "Type": "Notification",
            "TopicArn": "arn:aws:sns:eu-west-1:1:orders",
            "Message": event("data", json!([1])).to_string(),
            "MessageAttributes": {"wirecall-op": {"Type": "String", "Value": "Orders.place"}},
        }));
        let inner = inner.unwrap();
        assert_eq!((inner.op.as_deref(), inner.body), (Some("Orders.place"), Ok(b"[1]".into())));
    }

    #[test]
    fn a_body_that_only_mentions_a_wrappers_field_is_left_alone() {
        assert_eq!(unwrapped(&json!({"TopicArn": "a", "Message": "b"})), None);
        assert_eq!(unwrapped(&json!({"event": event("data", json!(1))})), None);
    }
}
