//! Exports spans by OTLP, as OpenTelemetry's standard environment variables configure it.
//!
//! Spans wait in a bounded queue for a thread of their own, so a collector can neither delay a
//! command nor make it fail.

use std::{
    collections::HashMap,
    env,
    future::pending,
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use opentelemetry::{
    Context, ContextGuard, Key,
    propagation::TextMapPropagator,
    trace::{TraceContextExt, Tracer, TracerProvider, noop::NoopTracer},
};
use opentelemetry_otlp::{
    Protocol, WithExportConfig, WithTonicConfig, tonic_types::transport::ClientTlsConfig,
};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    propagation::TraceContextPropagator,
    trace::{SdkTracerProvider, SpanData, SpanExporter},
};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{Layer, Registry};

/// How long the exit waits for the last spans.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping this exports the last spans.
pub(crate) struct Traces {
    /// An error says why spans are not exported although the environment asks for that.
    provider: Result<Option<SdkTracerProvider>, &'static str>,
    /// Makes the span in `TRACEPARENT` the parent of what this thread sends.
    parent: Option<ContextGuard>,
}

impl Traces {
    pub(crate) fn start() -> Self {
        let variable = |name: &str| env::var(name).ok();
        let provider = ExportConfig::from_env(variable).and_then(|it| it.map(provider).transpose());
        Self { provider, parent: parent_from_env().map(Context::attach) }
    }

    /// The layer that records spans, or `None` if there is neither an exporter nor a parent
    /// context.
    pub(crate) fn layer(&self) -> Option<Box<dyn Layer<Registry> + Send + Sync>> {
        match &self.provider {
            Ok(Some(provider)) => Some(layer(provider.tracer("wirecall"))),
            // A no-op span has its parent's context, so the context is still propagated.
            _ => self.parent.is_some().then(|| layer(NoopTracer::new())),
        }
    }

    /// Logs an error from [`start`](Self::start), which runs before logging is set up.
    pub(crate) fn report(&self) {
        if let Err(why) = self.provider {
            tracing::warn!("spans are not exported: {why}");
        }
    }
}

impl Drop for Traces {
    fn drop(&mut self) {
        let Ok(Some(provider)) = std::mem::replace(&mut self.provider, Ok(None)) else { return };
        // The SDK's own time limit does not cover the closing of its client.
        let (done, flushed) = mpsc::channel();
        thread::spawn(move || _ = done.send(provider.shutdown()));
        if flushed.recv_timeout(FLUSH_TIMEOUT).is_err() {
            tracing::warn!("cannot export spans: the collector did not answer in time");
        }
    }
}

/// The `traceparent` and `tracestate` of the current span, if it has a context.
pub(crate) fn current() -> HashMap<String, String> {
    let mut headers = HashMap::new();
    TraceContextPropagator::new().inject_context(&Span::current().context(), &mut headers);
    headers
}

fn parent_from_env() -> Option<Context> {
    let read = |name: &str| Some((name.to_lowercase(), env::var(name).ok()?));
    let headers: HashMap<_, _> =
        ["TRACEPARENT", "TRACESTATE"].into_iter().filter_map(read).collect();
    Some(TraceContextPropagator::new().extract(&headers)).filter(Context::has_active_span)
}

fn layer(
    tracer: impl Tracer<Span: Send + Sync> + Send + Sync + 'static,
) -> Box<dyn Layer<Registry> + Send + Sync> {
    let layer = tracing_opentelemetry::layer::<Registry>().with_tracer(tracer);
    layer
        .with_location(false)
        .with_threads(false)
        .with_target(false)
        .with_tracked_inactivity(false)
        .boxed()
}

/// The settings that the OTLP exporter does not read from the environment by itself.
#[derive(Debug, PartialEq)]
struct ExportConfig {
    protocol: Protocol,
    plain_text: bool,
}

impl ExportConfig {
    fn from_env(variable: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, &'static str> {
        let get =
            |name: &str| Some(variable(name)?.trim().to_lowercase()).filter(|it| !it.is_empty());
        let otlp = |name| {
            get(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
                .or_else(|| get(&format!("OTEL_EXPORTER_OTLP_{name}")))
        };
        let endpoint = otlp("ENDPOINT");
        match get("OTEL_TRACES_EXPORTER").as_deref() {
            _ if get("OTEL_SDK_DISABLED").as_deref() == Some("true") => return Ok(None),
            None if endpoint.is_some() => {}
            None | Some("none") => return Ok(None),
            Some(list) if list.split(',').any(|name| name.trim() == "otlp") => {}
            Some(_) => return Err("OTEL_TRACES_EXPORTER must be `otlp` or `none`"),
        }
        let protocol = match otlp("PROTOCOL").as_deref() {
            None | Some("http/protobuf") => Protocol::HttpBinary,
            Some("http/json") => Protocol::HttpJson,
            Some("grpc") => Protocol::Grpc,
            Some(_) => {
                return Err("the OTLP protocol must be `http/protobuf`, `http/json` or `grpc`");
            }
        };
        Ok(Some(Self { protocol, plain_text: endpoint.is_none_or(|it| it.starts_with("http://")) }))
    }
}

fn provider(export: ExportConfig) -> Result<SdkTracerProvider, &'static str> {
    let builder = opentelemetry_otlp::SpanExporter::builder();
    let exporter = if export.protocol == Protocol::Grpc {
        // The gRPC connection is a task, which must keep running while the main thread waits for
        // the flush.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|_| "the exporter cannot start")?;
        let handle = runtime.handle().clone();
        thread::spawn(move || runtime.block_on(pending::<()>()));
        let _entered = handle.enter();
        if export.plain_text {
            builder.with_tonic().build()
        } else {
            builder.with_tonic().with_tls_config(ClientTlsConfig::new().with_native_roots()).build()
        }
    } else {
        builder.with_http().with_protocol(export.protocol).build()
    };
    // The error would quote the variable, which may hold a login.
    let exporter = exporter.map_err(
        |_| "an OTEL_EXPORTER_OTLP_* variable is malformed, or there are no root certificates",
    )?;

    let mut resource = Resource::builder().build();
    let service = resource.get(&Key::from_static_str("service.name"));
    if service.is_none_or(|name| name.as_str().starts_with("unknown_service")) {
        resource = Resource::builder().with_service_name("wirecall").build();
    }
    let exporter = LoggingExporter { exporter, failing: AtomicBool::new(false) };
    Ok(SdkTracerProvider::builder().with_resource(resource).with_batch_exporter(exporter).build())
}

/// Wraps the exporter, and logs the first failure of each outage.
#[derive(Debug)]
struct LoggingExporter {
    exporter: opentelemetry_otlp::SpanExporter,
    failing: AtomicBool,
}

impl SpanExporter for LoggingExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let result = self.exporter.export(batch).await;
        if let (false, Err(error)) =
            (self.failing.swap(result.is_err(), Ordering::Relaxed), &result)
        {
            tracing::warn!("cannot export spans: {error}");
        }
        result
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn protocol(set: &[&str]) -> Result<Option<Protocol>, &'static str> {
        let variable = |name: &str| {
            set.iter().find_map(|pair| pair.strip_prefix(&format!("{name}="))).map(Into::into)
        };
        Ok(ExportConfig::from_env(variable)?.map(|export| export.protocol))
    }

    #[test]
    fn nothing_is_exported_unless_a_variable_asks() {
        const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT=http://collector";
        const GRPC: &str = "OTEL_EXPORTER_OTLP_PROTOCOL=grpc";
        for (set, expected) in [
            (&[][..], None),
            (&[GRPC, "OTEL_SERVICE_NAME=a", "OTEL_EXPORTER_OTLP_ENDPOINT="], None),
            (&[ENDPOINT, "OTEL_SDK_DISABLED=TRUE"], None),
            (&[ENDPOINT, "OTEL_TRACES_EXPORTER=none"], None),
            (&[ENDPOINT, "OTEL_SDK_DISABLED=false"], Some(Protocol::HttpBinary)),
            (&["OTEL_TRACES_EXPORTER=console, otlp", GRPC], Some(Protocol::Grpc)),
            (
                &[ENDPOINT, GRPC, "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL=http/json"],
                Some(Protocol::HttpJson),
            ),
        ] {
            assert_eq!(protocol(set), Ok(expected), "{set:?}");
        }
        assert!(protocol(&[ENDPOINT, "OTEL_TRACES_EXPORTER=zipkin"]).is_err());
        assert!(protocol(&[ENDPOINT, "OTEL_EXPORTER_OTLP_PROTOCOL=http"]).is_err());
    }
}
