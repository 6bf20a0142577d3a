//! W3C trace context in a message's headers.

use opentelemetry::{
    Context,
    propagation::{Extractor, TextMapPropagator},
    trace::TraceContextExt,
};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::message::Message;

const PARENT: &str = "traceparent";
const STATE: &str = "tracestate";
/// The most bytes of either header that are read or written. The standard asks for 512.
const MAX_HEADER: usize = 1024;

/// Sets the parent of `span` from the trace headers of `message`, if it has valid ones.
pub(super) fn adopt_parent(span: &Span, message: &Message) {
    if !span.is_disabled()
        && let Some(parent) = extract(message)
    {
        // It fails only if no layer exports spans.
        _ = span.set_parent(parent);
    }
}

/// Writes the trace headers of `span` into `message`, unless the message already has valid ones.
pub(crate) fn inject(span: &Span, message: Message) -> Message {
    if span.is_disabled() || extract(&message).is_some() {
        return message;
    }
    let context = span.context();
    let span = context.span();
    let own = span.span_context();
    if !own.is_valid() {
        return message;
    }
    let sampled = u8::from(own.is_sampled());
    let parent = format!("00-{}-{}-{sampled:02x}", own.trace_id(), own.span_id());
    let message = message.with_header(PARENT, parent);
    match own.trace_state().header() {
        state if (1..=MAX_HEADER).contains(&state.len()) => message.with_header(STATE, state),
        _ => message.without_header(STATE),
    }
}

fn extract(message: &Message) -> Option<Context> {
    let headers = Headers(message);
    // The propagator would accept fields that are too short, or that have a sign.
    let mut fields = headers.get(PARENT)?.trim().split('-');
    let is_hex = |field: &str| field.bytes().all(|byte| byte.is_ascii_hexdigit());
    for width in [2, 32, 16, 2] {
        fields.next().filter(|field| field.len() == width && is_hex(field))?;
    }
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
    context.has_active_span().then_some(context)
}

struct Headers<'a>(&'a Message);

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.header(name).filter(|value| value.len() <= MAX_HEADER)
    }

    fn keys(&self) -> Vec<&str> {
        self.0.headers().map(|(name, _)| name).collect()
    }
}
