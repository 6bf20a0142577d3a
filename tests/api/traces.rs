//! Spans and trace context, as an OpenTelemetry exporter sees them.

use wirecall::{Fault, Message, Reason, Router};

use crate::shop::TestQueue;

const TRACE: &str = "0123456789abcdef0123456789abcdef";
const SPAN: &str = "00000000000000a7";

fn parent() -> String {
    format!("00-{TRACE}-{SPAN}-01")
}

fn failing() -> Router {
    wirecall::raw(|_| async { Err(Fault::new("out of stock")) })
}

#[tokio::test(start_paused = true)]
async fn with_nothing_exporting_spans_the_headers_travel_untouched() {
    let _subscribed = crate::logging::subscribe(tracing_subscriber::layer::Identity::new());
    for parent in [None, Some(parent()), Some("malformed".to_owned())] {
        let queue = TestQueue::serving(failing()).await;
        let message = Message::default().with_header("tracestate", "a=1");
        let message = parent.iter().fold(message, |m, parent| m.with_header("traceparent", parent));
        queue.deliver(message).await;

        let letter = queue.dead_letter(Reason::Exhausted);
        assert_eq!(letter.message().header("traceparent"), parent.as_deref());
        assert_eq!(letter.message().header("tracestate"), Some("a=1"));
    }
}

/// A span needs a connection, so this checks the description from which spans are made. It is the
/// same whichever features are on.
#[test]
fn every_form_of_address_names_its_system_its_queue_and_its_server() {
    for (address, system, host) in [
        ("net.memory://orders", "memory", None),
        ("net.sqlite:queues.db#orders", "sqlite", None),
        ("net.sqlite:///var/queues.db#orders", "sqlite", None),
        ("net.amqps://app:s3cret@a,b/shop/orders#new.*", "rabbitmq", Some("a")),
        ("kafka://a:9092/orders?group=g", "kafka", Some("a")),
        ("net.sqs://eu-west-1/orders", "aws_sqs", None),
        ("https://queue.amazonaws.com/123456789012/orders", "aws_sqs", Some("queue.amazonaws.com")),
        ("https://sqs.example/123456789012/orders", "https", Some("sqs.example")),
    ] {
        let description = wirecall::__private::describe(&address.parse().unwrap());
        let server = description.server.as_ref().map(|(host, _)| &**host);
        let found = (&*description.system, &*description.destination, server);
        assert_eq!(found, (system, "orders", host), "{address}");
    }
}

#[cfg(feature = "otel")]
mod exported {
    use std::collections::BTreeMap;

    use opentelemetry::trace::{SpanId, SpanKind, Status, TracerProvider};
    use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
    use tracing::{Instrument, subscriber::DefaultGuard};

    use super::*;
    use crate::{
        logging::subscribe,
        shop::{CallLog, OrdersClient, OrdersService, tea},
    };

    struct Collector {
        exporter: InMemorySpanExporter,
        _subscribed: DefaultGuard,
    }

    impl Collector {
        fn new() -> Self {
            let exporter = InMemorySpanExporter::default();
            let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone());
            let layer = tracing_opentelemetry::layer().with_tracer(provider.build().tracer("test"));
            Self { exporter, _subscribed: subscribe(layer) }
        }

        #[track_caller]
        fn spans<const N: usize>(&self, kind: SpanKind) -> [SpanData; N] {
            let mut spans = self.exporter.get_finished_spans().unwrap();
            spans.retain(|span| span.span_kind == kind);
            spans.try_into().unwrap()
        }
    }

    fn attributes(span: &SpanData) -> BTreeMap<&str, String> {
        span.attributes.iter().map(|pair| (pair.key.as_str(), pair.value.to_string())).collect()
    }

    fn traceparent(span: &SpanData) -> String {
        format!("00-{}-{}-01", span.span_context.trace_id(), span.span_context.span_id())
    }

    #[track_caller]
    fn assert_child(child: &SpanData, parent: &SpanData) {
        assert_eq!(child.span_context.trace_id(), parent.span_context.trace_id());
        assert_eq!(child.parent_span_id, parent.span_context.span_id());
    }

    #[tokio::test(start_paused = true)]
    async fn a_send_and_its_attempt_follow_the_messaging_conventions() {
        let collector = Collector::new();
        let queue = TestQueue::serving(OrdersService::new(CallLog::default())).await;
        queue.client::<OrdersClient>().place(tea(1)).id("order-1").await.unwrap();
        queue.idle().await;

        let name = queue.address().replace("net.memory://", "");
        let size = queue.sent()[0].body().len().to_string();
        for (kind, operation) in [(SpanKind::Producer, "send"), (SpanKind::Consumer, "process")] {
            let [span] = collector.spans(kind);
            assert_eq!(span.name, format!("{operation} {name}"));
            assert_eq!(span.status, Status::Unset);
            let mut found = attributes(&span);
            assert_eq!(found["wirecall.operation"], "Orders.place");
            found.retain(|name, _| name.starts_with("messaging.") || name.starts_with("error."));
            let expected = [
                ("messaging.system", "memory"),
                ("messaging.destination.name", &name),
                ("messaging.operation.name", operation),
                ("messaging.operation.type", operation),
                ("messaging.message.id", "order-1"),
                ("messaging.message.body.size", &size),
            ];
            assert_eq!(found, expected.map(|(name, value)| (name, value.to_owned())).into());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn one_trace_runs_from_the_caller_through_each_retry_to_the_dead_letter() {
        let collector = Collector::new();
        let queue = TestQueue::serving_with(failing(), |endpoint| endpoint.attempts(3)).await;
        queue.deliver(Message::default()).instrument(tracing::info_span!("checkout")).await;

        let [caller] = collector.spans(SpanKind::Internal);
        let [send] = collector.spans(SpanKind::Producer);
        assert_child(&send, &caller);
        for (attempt, number) in collector.spans::<3>(SpanKind::Consumer).iter().zip(1..) {
            assert_child(attempt, &send);
            assert_eq!(attempt.status, Status::error("out of stock"));
            assert_eq!(attributes(attempt)["error.type"], "fault");
            assert_eq!(attributes(attempt)["wirecall.attempt"], number.to_string());
        }
        let letter = queue.dead_letter(Reason::Exhausted);
        assert_eq!(letter.message().header("traceparent"), Some(&*traceparent(&send)));
        assert_eq!(letter.message().header("tracestate"), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_callers_context_is_kept_and_goes_on_through_what_the_handler_sends() {
        let (collector, next) = (Collector::new(), TestQueue::unserved().await);
        let producer = next.producer.clone();
        let queue = TestQueue::serving(wirecall::raw(move |_| {
            let send = producer.send(Message::default());
            async {
                tokio::task::yield_now().await;
                Ok(send.await?)
            }
        }))
        .await;
        let message = Message::default().with_header("traceparent", parent());
        queue.deliver(message.with_header("tracestate", "shop=1")).await;

        assert_eq!(queue.sent()[0].header("traceparent"), Some(&*parent()));
        let [first, onward] = collector.spans(SpanKind::Producer);
        let [attempt] = collector.spans(SpanKind::Consumer);
        for span in [&first, &attempt] {
            assert_eq!(span.span_context.trace_id().to_string(), TRACE);
            assert_eq!(span.parent_span_id.to_string(), SPAN);
        }
        assert_child(&onward, &attempt);
        assert_eq!(next.sent()[0].header("traceparent"), Some(&*traceparent(&onward)));
        assert_eq!(next.sent()[0].header("tracestate"), Some("shop=1"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_trace_that_is_not_sampled_stays_so() {
        let collector = Collector::new();
        let queue = TestQueue::serving(failing()).await;
        let unsampled = format!("00-{TRACE}-{SPAN}-00");
        queue.deliver(Message::default().with_header("traceparent", unsampled)).await;
        assert_eq!(queue.attempts().len(), 5);
        assert!(collector.exporter.get_finished_spans().unwrap().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_malformed_context_is_ignored_by_a_producer_and_by_a_worker() {
        for malformed in [
            Vec::from(""),
            Vec::from(b"\xff\xfe"),
            Vec::from("00-1-1-01"),
            format!("00-{:032}-{SPAN}-01", 0).into(),
            format!("ff-{TRACE}-{SPAN}-01").into(),
            format!("{}-more", parent()).into(),
            parent().to_uppercase().into(),
        ] {
            let message = Message::default().with_header("traceparent", &malformed);
            let message = message.with_header("tracestate", "stale=1");
            let queue = TestQueue::serving(CallLog::default().raw(|_| String::new())).await;
            queue.producer.send(message.clone()).delay(crate::control::SECOND).await.unwrap();
            let collector = Collector::new();
            queue.idle().await;
            queue.deliver(message).await;

            let [foreign, own] = collector.spans(SpanKind::Consumer);
            let [send] = collector.spans(SpanKind::Producer);
            assert_eq!([foreign.parent_span_id, send.parent_span_id], [SpanId::INVALID; 2]);
            assert_child(&own, &send);
            assert_eq!(queue.sent()[1].header("tracestate"), None);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_refused_send_and_an_undecodable_message_name_their_errors() {
        let collector = Collector::new();
        let queue = TestQueue::serving(OrdersService::new(CallLog::default())).await;
        queue.producer.send(Message::default()).header("", "no name").await.unwrap_err();
        queue.deliver(Message::default().with_op("Orders.place")).await;

        let [refused, _] = collector.spans(SpanKind::Producer);
        let [attempt] = collector.spans(SpanKind::Consumer);
        for (span, kind) in [(refused, "InvalidMessage"), (attempt, "undecodable")] {
            assert_eq!(attributes(&span)["error.type"], kind);
            assert!(
                matches!(span.status, Status::Error { description } if !description.is_empty())
            );
        }
    }
}
