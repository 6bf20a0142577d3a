//! Spans and metrics. With no subscriber and no recorder, a message pays a few branches for them.

mod meters;
mod spans;
#[cfg(feature = "otel")]
mod w3c;

pub(crate) use meters::{
    AttemptMeters, Counters, Gauges, Reading, SendMeters, Sending, SessionGauge, fill_in_sent_at,
};
pub(crate) use spans::{Spans, record_error, record_fault};
#[cfg(feature = "otel")]
pub(crate) use w3c::inject;

/// Without OpenTelemetry a span has no context to pass on.
#[cfg(not(feature = "otel"))]
pub(crate) fn inject(_: &tracing::Span, message: crate::Message) -> crate::Message {
    message
}
