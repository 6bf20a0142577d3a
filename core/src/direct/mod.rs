//! Serves direct calls, apart from the connections, which a [`Direct`] transport provides.
//!
//! A call to a [`Service`] passes the throttle, the layers and the policy. Then it is decoded,
//! handled and answered.

mod service;
mod throttle;
mod transport;

pub use service::{Incoming, Limits, Operation, Origin, Service};
pub use transport::{Direct, Listening, NoQueue, find};
