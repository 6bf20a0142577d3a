//! The errors that a memory queue returns.

use wirecall_core::{Error, ErrorKind};

pub(crate) fn missing_queue() -> Error {
    let text = "there is no such queue; drop `provision=false`, or call `wirecall::provision`";
    Error::new(ErrorKind::NotFound, text)
}

pub(crate) fn queue_full(capacity: usize) -> Error {
    Error::new(ErrorKind::Refused, format!("the queue is full, at its `capacity` of {capacity}"))
}

/// The error for a receipt whose message is not in flight with this receiver.
pub(crate) fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the delivery is not lent to this receiver")
}
