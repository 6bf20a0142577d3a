//! Sends a dead letter, and shortens its failure record if the message would be too large.

use std::sync::Arc;

use wirecall_core::{
    Message, Result,
    transport::{header, without_error_text},
};

use super::publisher::Publisher;
use crate::wire::{Outgoing, properties::Properties};

pub(crate) async fn send(publisher: &Publisher, letter: &Message) -> Result<()> {
    let max_size = publisher.queue().await?.max_size;
    publisher
        .publish(Arc::new(encode_to_fit(letter, publisher.settings().is_fifo(), max_size)))
        .await
}

/// Encodes a dead letter within `max_size`. If it is too large, the error text is dropped, and then
/// the whole failure record. Losing those is better than a message that can never be dead-lettered.
pub(crate) fn encode_to_fit(letter: &Message, fifo: bool, max_size: usize) -> Outgoing {
    let encode = |message: &Message| Outgoing::new(message, fifo, 0, None);
    let whole = encode(letter);
    if whole.size() <= max_size {
        return whole;
    }
    let shortened = encode(&without_error_text(letter));
    match letter.properties::<Properties>() {
        Some(origin) if shortened.size() > max_size => {
            let (id, fault) = (letter.id(), letter.header(header::FAULT));
            tracing::error!(id, fault, "a dead letter is too large to carry its reason");
            shortened.into_delivered(origin)
        }
        _ => shortened,
    }
}
