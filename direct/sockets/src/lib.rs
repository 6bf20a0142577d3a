//! What wirecall's direct transports share: TCP, TLS, and accepting within a limit.
//!
//! Its public API is what `wirecall::stream` re-exports. The rest can change in any version.

#![allow(missing_docs, missing_debug_implementations)]

#[doc(hidden)]
pub mod accept;
#[doc(hidden)]
pub mod address;
mod carrier;
#[doc(hidden)]
pub mod serve;
mod tcp;
#[doc(hidden)]
pub mod tls;

pub use carrier::{Acceptor, ByteStream, Carrier};
#[doc(hidden)]
pub use carrier::{Duplex, Io, failed};
#[doc(hidden)]
pub use tcp::Tcp;
