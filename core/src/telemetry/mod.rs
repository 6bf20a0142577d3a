//! Spans and metrics. With no subscriber and no recorder, a message pays a few branches for them.

mod metrics;
mod spans;
#[cfg(feature = "otel")]
mod w3c;

pub(crate) use self::metrics::{
    AttemptMetrics, Counters, GaugeValues, Gauges, PendingSend, SendMetrics, SessionGauge,
    fill_in_sent_at,
};
pub(crate) use spans::{Spans, record_error, record_fault};
#[cfg(feature = "otel")]
pub(crate) use w3c::inject;

/// Without OpenTelemetry a span has no context to pass on.
#[cfg(not(feature = "otel"))]
pub(crate) fn inject(
    _: &tracing::Span,
    message: crate::message::Message,
) -> crate::message::Message {
    message
}
