//! A producer's limits and telemetry.

use std::time::Duration;

use tracing::Span;

use crate::{
    error::Result,
    message::Message,
    telemetry::{PendingSend, SendMetrics, Spans, record_error},
    transport::Address,
};

pub(crate) const DEFAULT_MAX_MESSAGE_SIZE: usize = 16 << 20;
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// The address, limits and telemetry of a producer. A direct endpoint has a producer for each
/// session, and they all share one configuration.
pub(crate) struct ProducerConfig {
    pub(super) address: Address,
    pub(super) timeout: Duration,
    pub(super) max_message_size: usize,
    spans: Spans,
    metrics: Option<SendMetrics>,
}

impl ProducerConfig {
    pub(crate) fn new(address: Address, timeout: Duration, max_message_size: usize) -> Self {
        let (spans, metrics) = (Spans::new(&address), SendMetrics::new(&address));
        Self { address, timeout, max_message_size, spans, metrics }
    }

    /// The configuration with which a direct endpoint calls its clients back.
    pub(crate) fn for_callbacks(address: Address, max_message_size: usize) -> Self {
        Self::new(address, DEFAULT_TIMEOUT, max_message_size)
    }

    /// Opens the span of a send, and counts the send as pending.
    pub(super) fn start_send(&self, message: &Message) -> (Span, Option<PendingSend<'_>>) {
        (self.spans.send(message), self.metrics.as_ref().map(SendMetrics::start))
    }
}

/// Records the result of a send that [`ProducerConfig::start_send`] began.
pub(super) fn end_send<T>(span: &Span, pending: Option<PendingSend<'_>>, result: &Result<T>) {
    if let Some(pending) = pending {
        pending.end(result.is_ok());
    }
    if let Err(error) = result {
        record_error(span, error);
    }
}
