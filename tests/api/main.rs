//! The facade as an application sees it, on the memory transport.

mod addresses;
#[cfg(feature = "asyncapi")]
mod asyncapi;
pub mod awkward_contracts;
mod calls;
mod codecs;
mod control;
mod config;
mod faults;
mod front_page;
mod harness;
mod instances;
mod layers;
mod logging;
mod metrics;
#[cfg(feature = "listener")]
mod listener;
mod passwords;
mod protection;
mod routing;
mod shop;
mod start_up;
mod traces;
mod wire_format;
mod wrappers;
