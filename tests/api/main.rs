//! The facade as an application sees it, on the memory transport and on loopback.

mod addresses;
#[cfg(feature = "asyncapi")]
mod asyncapi;
mod calls;
#[cfg(any(feature = "http", feature = "stream"))]
mod certificates;
mod codecs;
mod config;
mod control;
#[cfg(feature = "stream")]
mod direct;
mod faults;
mod harness;
#[cfg(feature = "http")]
mod http;
mod instances;
mod layers;
#[cfg(feature = "listener")]
mod listener;
mod logging;
pub mod macro_edge_cases;
mod metrics;
mod newer_formats;
mod passwords;
mod producer_close;
mod quick_start;
mod routing;
mod services;
mod shop;
mod single_runner;
mod stalls;
mod startup_errors;
mod throttling;
mod traces;
#[cfg(feature = "wcf")]
mod wcf;
mod wire_format;
mod wrappers;
