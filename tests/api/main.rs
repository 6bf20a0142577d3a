//! The facade as an application sees it, on the memory transport.

mod addresses;
pub mod awkward_contracts;
mod calls;
mod codecs;
mod faults;
mod front_page;
mod harness;
mod instances;
mod layers;
mod passwords;
mod routing;
mod shop;
mod start_up;
mod wire_format;
mod wrappers;
