//! Logs, on standard error.

use std::{
    env,
    io::{self, IsTerminal},
};

use tracing::Level;
use tracing_subscriber::{
    EnvFilter,
    filter::{LevelFilter, Targets},
    fmt::{self, format},
    prelude::*,
};

use crate::{stderr::Stderr, terminal::Printable};

/// Other crates, `lapin` above all, would only repeat what a transport says better.
const DEFAULT_FILTER: &str = "wirecall=info";

pub(crate) fn init() {
    let wanted = env::var("RUST_LOG").ok().filter(|filter| !filter.trim().is_empty());
    let wanted = EnvFilter::new(wanted.as_deref().unwrap_or(DEFAULT_FILTER));
    // At its finer levels a broker's client logs whole frames, the login among them.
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
        .with_writer(|| Stderr);
    tracing_subscriber::registry().with(wanted).with(allowed).with(lines).init();
}
