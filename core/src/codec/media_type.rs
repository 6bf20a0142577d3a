//! Parses and compares content types.

use std::fmt;

pub(super) const JSON: &str = "application/json";
pub(super) const PROTOBUF: &str = "application/x-protobuf";

/// A content type, read as loosely as other clients write it.
#[derive(Clone, Copy)]
pub(super) struct MediaType<'a> {
    essence: &'a str,
    parameters: &'a str,
}

impl<'a> MediaType<'a> {
    pub(super) fn new(content_type: Option<&'a str>) -> Self {
        let content_type = content_type.unwrap_or_default();
        if content_type.is_empty() || content_type == JSON {
            return Self { essence: content_type, parameters: "" };
        }
        let (essence, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
        Self { essence: essence.trim_ascii(), parameters }
    }

    pub(super) fn charset(self) -> Option<&'a str> {
        if self.parameters.is_empty() {
            return None;
        }
        self.parameters.split(';').find_map(|parameter| {
            let (name, value) = parameter.split_once('=')?;
            name.trim().eq_ignore_ascii_case("charset").then(|| value.trim().trim_matches('"'))
        })
    }

    pub(super) fn is(self, content_type: &str) -> bool {
        self.is_any(&[MediaType::new(Some(content_type)).essence])
    }

    pub(super) fn is_json(self) -> bool {
        let suffix = || self.essence.rsplit_once('+').map_or("", |(_, suffix)| suffix);
        self.is_any(&[JSON, "text/json"]) || suffix().eq_ignore_ascii_case("json")
    }

    /// A fast test for the usual cases: the type is exactly `application/json`, or there is no type
    /// and the body is an object.
    pub(super) fn is_plain_json(self, body: &[u8]) -> bool {
        self.essence == JSON || (self.essence.is_empty() && body.first() == Some(&b'{'))
    }

    pub(super) fn is_message_pack(self) -> bool {
        self.is_any(&["application/msgpack", "application/x-msgpack", "application/vnd.msgpack"])
    }

    pub(super) fn is_protobuf(self) -> bool {
        self.is_any(&[PROTOBUF, "application/protobuf", "application/vnd.google.protobuf"])
    }

    /// Whether the type is absent, or is one that clients put on any kind of body.
    pub(super) fn is_generic(self) -> bool {
        self.is_any(&["", "text/plain", "application/octet-stream"])
    }

    fn is_any(self, essences: &[&str]) -> bool {
        essences.iter().any(|essence| self.essence.eq_ignore_ascii_case(essence))
    }
}

impl fmt::Display for MediaType<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.essence)
    }
}
