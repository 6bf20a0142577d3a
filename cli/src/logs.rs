//! Sets up `tracing`: logs go to standard error, and spans to the exporter if there is one.

use std::{
    env,
    io::{self, IsTerminal},
};

use tracing::Level;
use tracing_subscriber::{
    EnvFilter, Layer, Registry,
    filter::{LevelFilter, Targets, filter_fn},
    fmt::{self, format},
    prelude::*,
};

use crate::{stderr::Stderr, terminal::Printable};

/// Other crates, `lapin` above all, would only repeat what a transport logs more clearly.
const DEFAULT_FILTER: &str = "wirecall=info";
/// The target of the library's span for each send and each attempt.
const SPANS: &str = "wirecall::span";

type SpanLayer = Box<dyn Layer<Registry> + Send + Sync>;

/// Starts the logs, and the export of spans, which is flushed when the result is dropped.
#[cfg(feature = "otel")]
pub(crate) fn init() -> impl Sized {
    let traces = crate::traces::Traces::start();
    subscribe(traces.layer());
    traces.report();
    traces
}

#[cfg(not(feature = "otel"))]
pub(crate) fn init() -> impl Sized {
    subscribe(None);
}

fn subscribe(spans: Option<SpanLayer>) {
    let filter = env::var("RUST_LOG").ok().filter(|filter| !filter.trim().is_empty());
    let filter = EnvFilter::new(filter.as_deref().unwrap_or(DEFAULT_FILTER));
    // RUST_LOG does not control spans: they are enabled exactly when a layer uses them.
    let level = if spans.is_some() { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = filter.add_directive(format!("{SPANS}={level}").parse().expect("a directive"));
    // At debug and trace level, a broker's client logs whole frames, which include the password.
    let allowed =
        Targets::new().with_target("wirecall", LevelFilter::TRACE).with_default(Level::INFO);

    let fields = format::debug_fn(|out, field, value| {
        let value = format!("{value:?}");
        match field.name() {
            "message" => write!(out, "{}", Printable(&value)),
            name => write!(out, "{name}={}", Printable(&value)),
        }
    });
    let no_colour = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let lines = fmt::layer()
        .fmt_fields(fields.delimited(" "))
        .with_target(false)
        .with_ansi(io::stderr().is_terminal() && !no_colour)
        .with_writer(|| Stderr)
        // Otherwise a span's fields would be printed before every log line inside the span.
        .with_filter(filter_fn(|metadata| !metadata.is_span()));
    let spans =
        spans.map(|spans| spans.with_filter(filter_fn(|metadata| metadata.target() == SPANS)));
    tracing_subscriber::registry().with(spans).with(lines).with(filter).with(allowed).init();
}
