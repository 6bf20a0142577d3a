//! The facade as an application sees it, on the memory transport and on loopback.

mod addresses;
#[cfg(feature = "asyncapi")]
mod asyncapi;
pub mod awkward_contracts;
mod calls;
#[cfg(any(feature = "http", feature = "stream"))]
mod certificates;
mod closing;
mod codecs;
mod config;
mod control;
#[cfg(feature = "stream")]
mod direct;
mod faults;
mod formats;
mod front_page;
mod harness;
#[cfg(feature = "http")]
mod http;
mod instances;
mod layers;
#[cfg(feature = "listener")]
mod listener;
mod logging;
mod metrics;
mod passwords;
mod protection;
mod quick_handlers;
mod routing;
mod shop;
mod start_up;
mod traces;
#[cfg(feature = "wcf")]
mod wcf;
mod wire_format;
mod wrappers;
