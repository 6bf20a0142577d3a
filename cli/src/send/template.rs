//! Builds a message from a body and the command's flags.

use std::{collections::BTreeMap, os::unix::ffi::OsStrExt};

use serde_json::value::RawValue;
use wirecall::{Bytes, Message, transport::header};

use super::Args;
use crate::failure::Failure;

/// The fields and headers that the flags set on every message.
pub(super) struct Template {
    message: Message,
    key_field: Option<String>,
    /// Whether a header sets the content type. An empty header means no content type.
    has_content_type: bool,
}

impl Template {
    pub(super) fn new(args: &Args) -> Result<Self, Failure> {
        let mut message = Message::default();
        let mut has_content_type = false;
        for (name, value) in &args.headers {
            has_content_type |= name.eq_ignore_ascii_case(header::CONTENT_TYPE);
            message = message.with_header(name.clone(), value);
        }
        if let Some(op) = &args.op {
            message = message.with_op(op.clone());
        }
        if let Some(key) = &args.key {
            message = message.with_key(key.as_bytes());
        }
        if message.id().is_some() && args.lines.is_some() {
            return Err(Failure::usage("with --lines, `wirecall-id` would give all lines one id"));
        }
        Ok(Self { message, key_field: args.key_field.clone(), has_content_type })
    }

    pub(super) fn build(&self, body: Bytes) -> Result<Message, Failure> {
        let mut message = self.message.clone();
        if let Some(field) = &self.key_field {
            let no_key = |why| Failure::new(format!("cannot take the key from `{field}`: {why}"));
            message = message.with_key(extract_key(&body, field).map_err(no_key)?);
        }
        if !self.has_content_type && serde_json::from_slice::<&RawValue>(&body).is_ok() {
            message = message.with_content_type("application/json");
        }
        Ok(message.with_body(body))
    }
}

/// Reads a top-level field of a JSON object. The errors quote nothing of the body, which may be
/// private.
fn extract_key(body: &[u8], field: &str) -> Result<String, &'static str> {
    let json = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let fields: BTreeMap<String, &RawValue> =
        serde_json::from_slice(json).map_err(|_| "the body is not a JSON object")?;
    let value = fields.get(field).ok_or("the body has no such field")?.get();
    // A number is taken as it is written, because a float would merge long ids.
    if value.starts_with(|c: char| c == '-' || c.is_ascii_digit()) {
        return Ok(value.to_owned());
    }
    match serde_json::from_str::<String>(value) {
        // The library would treat an empty key as no key, and the message would silently lose its
        // order.
        Ok(key) if key.is_empty() => Err("it is empty"),
        Ok(key) => Ok(key),
        Err(_) => Err("it is neither a string nor a number"),
    }
}
