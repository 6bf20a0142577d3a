//! Checks a message before it is sent.

use std::time::Duration;

use crate::{
    error::{Error, ErrorKind, Result},
    message::{Message, header},
    transport::MAX_WAIT,
};

/// The most bytes of id, operation, key and headers together.
const MAX_METADATA: usize = 64 << 10;
/// The most bytes of an id, an operation, a content type or a header's name.
const MAX_NAME: usize = 255;

/// Refuses a message that any one transport could not carry, so that a program behaves the same
/// when its address changes.
pub(super) fn validate(message: &Message, delay: Duration, max_size: usize) -> Result<()> {
    let too_large = |what, size, limit| {
        let text = format!("{what} {size} bytes, and the limit is {limit}");
        Err(Error::new(ErrorKind::TooLarge, text))
    };
    let invalid = |text: String| Err(Error::new(ErrorKind::InvalidMessage, text));

    if message.body().len() > max_size {
        return too_large("the body has", message.body().len(), max_size);
    }
    if message.metadata_size() > MAX_METADATA {
        return too_large("the key and headers have", message.metadata_size(), MAX_METADATA);
    }
    let fields =
        [("id", message.id()), ("operation", message.op()), ("type", message.content_type())];
    for (field, value) in fields {
        if value.is_some_and(|value| value.len() > MAX_NAME) {
            return invalid(format!("the message's {field} is longer than {MAX_NAME} bytes"));
        }
    }
    for (name, _) in message.headers() {
        if name.is_empty() || name.len() > MAX_NAME {
            return invalid(format!("a header's name must have 1 to {MAX_NAME} bytes"));
        }
        if name == header::ATTEMPTS || name == header::DUE {
            return invalid(format!("the header `{name}` is wirecall's own; use another name"));
        }
    }
    if delay > MAX_WAIT {
        return invalid("a delay can be 365 days at most".into());
    }
    Ok(())
}

/// Validates a direct call, which also cannot be delayed.
pub(super) fn validate_direct(message: &Message, delay: Duration, max_size: usize) -> Result<()> {
    if !delay.is_zero() {
        return Err(Error::new(ErrorKind::Unsupported, "only a queue can delay a call"));
    }
    validate(message, delay, max_size)
}
