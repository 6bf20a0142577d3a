//! WCF's formats for wirecall: SOAP envelopes, DataContract XML, and .NET's binary XML.
//!
//! Applications turn on the `wcf` feature of the `wirecall` crate, and find this as `wirecall::wcf`.
//! A contract that is marked `wcf` is served in JSON, text SOAP and binary SOAP side by side, and its
//! client writes SOAP when its producer has the codec [`Soap`].
//!
//! ```
//! # extern crate self as wirecall;
//! # pub use wirecall_core::*;
//! # pub mod wcf { pub use wirecall_wcf::*; }
//! use serde::{Deserialize, Serialize};
//! use wirecall::wcf::{DataContract, Soap};
//!
//! #[derive(Serialize, Deserialize, DataContract)]
//! #[wcf(clr_namespace = "Shop.Orders")]
//! pub struct Order {
//!     pub item: String,
//!     pub quantity: i32,
//! }
//!
//! /// In C#, `interface IOrders { void Place(Order order); }`.
//! #[wirecall::contract(wcf)]
//! pub trait Orders {
//!     #[one_way]
//!     async fn place(&self, order: Order) -> Result<(), wirecall::Fault>;
//! }
//!
//! async fn order_tea(address: &str) -> wirecall::Result<()> {
//!     let producer = wirecall::Producer::builder(address).codec(Soap::text()).connect().await?;
//!     OrdersClient::from(producer).place(Order { item: "tea".into(), quantity: 2 }).await
//! }
//! # fn main() {}
//! ```

// From the bottom up: `xml` reads and writes text and binary XML, and `encoding` tells them apart.
// `data` maps Rust values to DataContract XML. `envelope`, `operation` and `fault` put that XML in
// SOAP, and `soap` is the codec. `http`, `session` and `wsdl` serve the direct transports.
mod data;
mod encoding;
mod envelope;
mod fault;
#[doc(hidden)]
pub mod http;
mod operation;
#[doc(hidden)]
pub mod session;
mod soap;
#[cfg(test)]
mod tests;
mod version;
mod wsdl;
mod xml;

pub use data::shape::DataContract;
pub use envelope::Envelope;
pub use soap::Soap;
pub use version::MessageVersion;
pub use wirecall_wcf_macros::DataContract;

/// Only generated code uses this module.
#[doc(hidden)]
pub mod __private {
    pub use wirecall_core::__private::EnvelopeInfo;
    pub use wirecall_wcf_macros::operation;

    pub use crate::{data::shape::*, fault::FaultLayout, operation::Operation, soap::reader};
}

// These let the derives in this crate's tests use the same paths as they do with the facade.
#[cfg(test)]
extern crate self as wirecall;
#[cfg(test)]
mod wcf {
    pub(crate) use crate::{__private, DataContract};
}
