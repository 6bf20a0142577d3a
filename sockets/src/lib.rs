//! What wirecall's direct transports share: TCP, TLS, and accepting within a limit.
//!
//! It is not public API, but for what `wirecall::stream` re-exports.

#![allow(missing_docs, missing_debug_implementations)]

pub mod accept;
pub mod carrier;
pub mod place;
mod tcp;
pub mod tls;
