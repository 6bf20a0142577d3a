//! The serving of direct calls, as far as that needs no connection, and the seam of their transports.
//!
//! A call comes in to a [`Service`]: throttle → layers → policy → decode and handle → answer.

mod service;
mod throttle;
mod transport;

pub use service::{Incoming, Limits, Operation, Origin, Service};
pub use transport::{Direct, Listening, NoQueue, find};
