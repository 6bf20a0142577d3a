//! The export of spans, to a collector on loopback.

use std::{
    convert::Infallible,
    env,
    future::ready,
    net::TcpListener,
    process::Command,
    sync::Arc,
    thread::{self, JoinHandle},
};

use http_body_util::{BodyExt, Full};
use hyper::{
    HeaderMap, Request, Response,
    body::{Body, Bytes, Incoming},
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceRequest,
    common::v1::{KeyValue, any_value::Value},
    trace::v1::{Span, status::StatusCode},
};
use parking_lot::Mutex;
use prost::Message as _;
use tokio::sync::oneshot;
use wirecall::Message;

use crate::{
    fixture::Fixture,
    process::{Output, Process},
};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";
const TRACEPARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

type Requests = Mutex<Vec<Request<Bytes>>>;

/// Accepts OTLP over HTTP or gRPC, until it is dropped.
struct Collector {
    url: String,
    requests: Arc<Requests>,
    _serving: (oneshot::Sender<()>, JoinHandle<()>),
}

impl Collector {
    fn start(grpc: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (requests, (stop, stopped)) = (Arc::default(), oneshot::channel());
        let accepting = accept(listener, grpc, Arc::clone(&requests));
        let thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let runtime = runtime.unwrap();
            runtime.spawn(accepting);
            _ = runtime.block_on(stopped);
        });
        Self { url, requests, _serving: (stop, thread) }
    }

    /// Each span with the name of its service, in the order that they began.
    fn spans(&self) -> Vec<(Value, Span)> {
        let mut spans = Vec::new();
        for request in self.requests.lock().iter() {
            // gRPC puts a flag and a length before a message.
            let skip = if request.headers()["content-type"] == "application/grpc" { 5 } else { 0 };
            let export = ExportTraceServiceRequest::decode(&request.body()[skip..]).unwrap();
            for group in export.resource_spans {
                let service = attribute(&group.resource.unwrap().attributes, "service.name");
                let all = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
                spans.extend(all.map(|span| (service.clone(), span)));
            }
        }
        spans.sort_by_key(|(_, span)| span.start_time_unix_nano);
        spans
    }
}

async fn accept(listener: TcpListener, grpc: bool, requests: Arc<Requests>) {
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    loop {
        let stream = TokioIo::new(listener.accept().await.unwrap().0);
        let requests = Arc::clone(&requests);
        let service = service_fn(move |request| receive(request, grpc, Arc::clone(&requests)));
        if grpc {
            tokio::spawn(
                http2::Builder::new(TokioExecutor::new()).serve_connection(stream, service),
            );
        } else {
            tokio::spawn(http1::Builder::new().serve_connection(stream, service));
        }
    }
}

async fn receive(
    request: Request<Incoming>,
    grpc: bool,
    requests: Arc<Requests>,
) -> hyper::Result<Response<impl Body<Data = Bytes, Error = Infallible>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    requests.lock().push(Request::from_parts(head, body));
    let mut ok = HeaderMap::new();
    ok.insert("grpc-status", 0.into());
    let empty = Bytes::from_static(if grpc { &[0; 5] } else { &[] });
    Ok(Response::new(Full::new(empty).with_trailers(ready(grpc.then_some(Ok(ok))))))
}

fn attribute(attributes: &[KeyValue], key: &str) -> Value {
    let found = attributes.iter().find(|pair| pair.key == key).expect(key);
    found.value.clone().unwrap().value.unwrap()
}

fn text(text: &str) -> Value {
    Value::StringValue(text.into())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Starts the command with these variables, and without any inherited variable that affects
/// tracing.
fn start(mut command: Command, variables: &[(&str, &str)]) -> Process {
    for (name, _) in env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        if upper.starts_with("OTEL_") || upper.starts_with("TRACE") || upper.ends_with("_PROXY") {
            command.env_remove(name);
        }
    }
    Process::start(command.envs(variables.iter().copied()))
}

fn send(fixture: &Fixture, variables: &[(&str, &str)]) -> Output {
    start(fixture.command("send Q hello"), variables).wait().succeeds()
}

#[test]
fn one_trace_runs_from_the_send_through_a_retry_to_the_dead_letter() {
    let (fixture, collector) = (Fixture::new(), Collector::start(false));
    let endpoint = ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.url);
    let context = [("TRACEPARENT", TRACEPARENT), ("TRACESTATE", "shop=7")];
    send(&fixture, &[endpoint, context[0], context[1], ("RUST_LOG", "off")]);

    let script = "echo $TRACEPARENT $TRACESTATE >>log; exit 3";
    let command = fixture.worker("Q --attempts 2 --backoff 1ms..1ms", script);
    let worker = start(command, &[endpoint, ("OTEL_SERVICE_NAME", "shipping")]);
    worker.until_logged("dead-lettering");
    let logs = worker.stop().stderr;
    assert!(!logs.contains("messaging.") && !logs.contains("process"), "{logs}");

    let [(sender, sent), (service, first), (_, second)] = collector.spans().try_into().unwrap();
    assert_eq!((sender, service), (text("wirecall"), text("shipping")));
    assert_eq!((&*sent.name, &*hex(&sent.parent_span_id)), ("send jobs", CALLER));
    for ((number, span), seen) in (1..).zip([first, second]).zip(fixture.until_lines("log", 2)) {
        assert_eq!((&*span.name, &*hex(&span.trace_id)), ("process jobs", TRACE));
        assert_eq!(span.parent_span_id, sent.span_id);
        assert_eq!(attribute(&span.attributes, "wirecall.attempt"), Value::IntValue(number));
        assert_eq!(seen, format!("00-{TRACE}-{}-01 shop=7", hex(&span.span_id)));
        assert_eq!(span.status.unwrap().code(), StatusCode::Error);
    }
    let parent = format!("00-{TRACE}-{}-01", hex(&sent.span_id));
    assert_eq!(fixture.take_only_dead_letter().message().header("traceparent"), Some(&*parent));
}

#[test]
fn each_protocol_exports_with_the_given_headers() {
    let grpc_path = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
    for (protocol, path, content_type) in [
        ("http/protobuf", "/own", "application/x-protobuf"),
        ("http/json", "/own", "application/json"),
        ("grpc", grpc_path, "application/grpc"),
    ] {
        let collector = Collector::start(protocol == "grpc");
        let url = format!("{}{}", collector.url, if protocol == "grpc" { "" } else { path });
        let variables = [
            ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &*url),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_HEADERS", "x-team=a%20b"),
        ];
        assert_eq!(send(&Fixture::new(), &variables).stderr, "");

        let [request] = &collector.requests.lock().clone()[..] else { panic!("{protocol}") };
        assert_eq!(request.uri().path(), path);
        assert_eq!(request.headers()["content-type"], content_type);
        assert_eq!(request.headers()["x-team"], "a b");
        if protocol == "http/json" {
            let json: serde_json::Value = serde_json::from_slice(request.body()).unwrap();
            assert_eq!(json["resourceSpans"][0]["scopeSpans"][0]["spans"][0]["name"], "send jobs");
        } else {
            assert_eq!(collector.spans()[0].1.name, "send jobs");
        }
    }
}

#[test]
fn a_collector_that_never_answers_costs_only_a_warning() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://app:s3cret@{}", silent.local_addr().unwrap());
    for protocol in ["http/protobuf", "grpc"] {
        // If anything waited for an export, it would exceed the test's wait limit.
        let variables = [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*url),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "3600000"),
            ("OTEL_BSP_MAX_QUEUE_SIZE", "2"),
        ];
        let fixture = Fixture::new();
        fixture.send((0..20).map(|_| Message::default()));
        let worker = start(fixture.worker("Q", "echo >>log"), &variables);
        fixture.until_lines("log", 20);
        let logs = worker.stop().stderr;
        assert!(logs.contains("cannot export spans") && !logs.contains("s3cret"), "{logs}");
    }
}

#[test]
fn a_failed_export_or_a_malformed_endpoint_is_logged_without_its_login() {
    // The collector speaks the other protocol, so it hangs up.
    let collector = Collector::start(true);
    let url = collector.url.replace("//", "//app:s3cret@");
    for (url, expected) in [(&*url, "cannot export spans"), (&format!("{url}/ /"), "is malformed")]
    {
        let logs = send(&Fixture::new(), &[("OTEL_EXPORTER_OTLP_ENDPOINT", url)]).stderr;
        assert!(logs.contains(expected) && !logs.contains("s3cret"), "{logs}");
    }
}

#[test]
fn with_no_export_a_context_is_passed_on_and_none_is_made_up() {
    let (fixture, collector) = (Fixture::new(), Collector::start(false));
    let off = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.url), ("OTEL_SDK_DISABLED", "true")];
    let workers_own = TRACEPARENT.replace("0af7", "ffff");
    for own in ["", &workers_own] {
        send(&fixture, &[off[0], off[1], ("TRACEPARENT", TRACEPARENT)]);
        send(&fixture, &[("TRACEPARENT", "not one")]);
        fixture.write("log", "");
        let command = fixture.worker("Q --concurrency 1", "echo ${TRACEPARENT-unset} >>log");
        let worker = start(command, &[("TRACEPARENT", own)]);
        assert_eq!(fixture.until_lines("log", 2), [TRACEPARENT, "unset"]);
        worker.stop();
    }
    assert!(collector.requests.lock().is_empty());
}
