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
    transport::Address,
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
        let system = match address.protocol() {
            "amqp" | "amqps" => "rabbitmq",
            "sqs" => "aws_sqs",
            other => other,
        };
        let host = address.hosts().next();
        let last = address.segments().iter().rfind(|segment| !segment.is_empty());
        let (destination, server) = match (host, last) {
            (None, _) => (address.fragment().unwrap_or(address.path()), None),
            (Some((name, _)), None) => (name, None),
            // What stands in the place of its host is a region.
            (Some(_), Some(name)) if address.scheme() == "net.sqs" => (&**name, None),
            (Some(_), Some(name)) => (&**name, host),
        };
        Self {
            system: system.to_owned(),
            destination: destination.to_owned(),
            host: server.map(|(host, _)| host.to_owned()),
            port: server.and_then(|(_, port)| port),
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_names_its_system_its_queue_and_its_server() {
        for (address, system, host) in [
            ("net.memory://orders", "memory", None),
            ("net.sqlite:queues.db#orders", "sqlite", None),
            ("net.sqlite:///var/queues.db#orders", "sqlite", None),
            ("net.amqps://app:s3cret@a,b/shop/orders#new.*", "rabbitmq", Some("a")),
            ("kafka://a:9092/orders?group=g", "kafka", Some("a")),
            ("net.sqs://eu-west-1/orders", "aws_sqs", None),
            (
                "https://queue.amazonaws.com/123456789012/orders",
                "aws_sqs",
                Some("queue.amazonaws.com"),
            ),
            ("https://sqs.example/123456789012/orders", "https", Some("sqs.example")),
        ] {
            let spans = Spans::new(&address.parse().unwrap());
            let found = (&*spans.system, &*spans.destination, spans.host.as_deref());
            assert_eq!(found, (system, "orders", host), "{address}");
        }
    }
}
