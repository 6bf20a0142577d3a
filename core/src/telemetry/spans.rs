//! A span for each send and each attempt, by OpenTelemetry's conventions for messaging.

use tracing::{
    Level, Span,
    field::{Empty, debug, display},
    level_filters::LevelFilter,
};

use crate::{
    error::Error,
    message::Message,
    outcome::{Fault, RetryAction},
    transport::{Address, Description, describe},
};

/// Makes the spans of one address.
pub(crate) struct Spans {
    system: String,
    destination: String,
    host: Option<String>,
    port: Option<u16>,
}

/// This is a macro because a span's name and fields must be literals, and both kinds of span have
/// the same fields.
macro_rules! messaging_span {
    ($spans:expr, $message:expr, $operation:literal, $kind:literal, [$($parent:tt)*], $attempt:expr) => {{
        // With the `log` feature of `tracing`, even a disabled span would work out its fields.
        if LevelFilter::current() < Level::INFO {
            return Span::none();
        }
        let span = tracing::info_span!(
            target: "wirecall::span",
            $($parent)*
            $operation,
            otel.name = %format_args!("{} {}", $operation, $spans.destination),
            otel.kind = $kind,
            otel.status_code = Empty,
            otel.status_description = Empty,
            messaging.system = $spans.system,
            messaging.destination.name = $spans.destination,
            messaging.operation.name = $operation,
            "messaging.operation.type" = $operation,
            messaging.message.id = $message.id(),
            messaging.message.body.size = $message.body().len() as i64,
            server.address = $spans.host,
            server.port = $spans.port.map(i64::from),
            wirecall.operation = $message.op(),
            wirecall.attempt = $attempt,
            "error.type" = Empty,
        );
        #[cfg(feature = "otel")]
        super::w3c::adopt_parent(&span, $message);
        span
    }};
}

impl Spans {
    pub(crate) fn new(address: &Address) -> Self {
        let Description { system, destination, server, .. } = describe(address);
        let (host, port) = server.unzip();
        Self { system, destination, host, port: port.flatten() }
    }

    pub(crate) fn send(&self, message: &Message) -> Span {
        messaging_span!(self, message, "send", "producer", [], Empty)
    }

    pub(crate) fn attempt(&self, message: &Message, number: u32) -> Span {
        messaging_span!(self, message, "process", "consumer", [parent: None,], i64::from(number))
    }
}

pub(crate) fn record_error(span: &Span, error: &Error) {
    span.record("error.type", debug(error.kind()));
    record_status(span, error.text());
}

pub(crate) fn record_fault(span: &Span, fault: &Fault) {
    if span.is_disabled() {
        return;
    }
    match fault.retry_action() {
        RetryAction::GiveUp(reason) => span.record("error.type", display(reason)),
        RetryAction::Retry | RetryAction::RetryAfter(_) => span.record("error.type", "fault"),
    };
    record_status(span, &fault.summary());
}

fn record_status(span: &Span, description: &str) {
    span.record("otel.status_code", "error").record("otel.status_description", description);
}
