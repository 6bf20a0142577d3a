//! What wirecall's direct transports share: TCP, TLS, and a listener with a connection limit.
//!
//! The public API is the part that `wirecall::stream` re-exports. The rest can change in any
//! version.

#![allow(missing_docs, missing_debug_implementations)]

#[doc(hidden)]
pub mod address;
mod carrier;
#[doc(hidden)]
pub mod endpoints;
#[doc(hidden)]
pub mod listener;
mod tcp;
#[doc(hidden)]
pub mod tls;

pub use carrier::{Acceptor, ByteStream, Carrier};
#[doc(hidden)]
pub use carrier::{Duplex, Io, io_error};
#[doc(hidden)]
pub use tcp::Tcp;
