//! Storing a dead letter.

use std::sync::Arc;

use wirecall_core::{
    Message, Result,
    transport::{header, without_error_text},
};

use crate::{properties::Properties, publisher::Publisher, wire::Outgoing};

pub(crate) async fn park(queue: &Publisher, letter: &Message) -> Result<()> {
    let max_size = queue.queue().await?.max_size;
    queue.publish(Arc::new(fit(letter, queue.settings().is_fifo(), max_size))).await
}

/// A message near the limit has no room for its record. Less of a record beats a stuck message.
pub(crate) fn fit(letter: &Message, fifo: bool, max_size: usize) -> Outgoing {
    let encode = |message: &Message| Outgoing::new(message, fifo, 0, None);
    let whole = encode(letter);
    if whole.size() <= max_size {
        return whole;
    }
    let terse = encode(&without_error_text(letter));
    match letter.properties::<Properties>() {
        Some(origin) if terse.size() > max_size => {
            let (id, fault) = (letter.id(), letter.header(header::FAULT));
            tracing::error!(id, fault, "a dead letter is too large to carry its reason");
            terse.into_delivered(origin)
        }
        _ => terse,
    }
}
