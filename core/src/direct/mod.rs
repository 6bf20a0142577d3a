//! Direct calls, as far as they need no connection. This is not public API.
//!
//! A call comes in to a [`Service`]: throttle → layers → policy → decode and handle → answer. One
//! goes out over a [`Channel`], which a [`Session`] has, or which a client's `dialer` keeps open.

mod answer;
mod dialer;
mod group;
mod hooks;
mod problem;
mod seam;
mod service;
mod session;
mod throttle;

pub use answer::{Answer, RemoteFault};
pub use dialer::ConnectionState;
pub(crate) use dialer::Dialer;
pub use group::Group;
pub(crate) use hooks::Hooks;
pub use problem::Problem;
pub use seam::{Channel, Direct, Listening, Missed, NoQueue, Request};
pub use service::{Incoming, Limits, Operation, Origin, Service};
pub use session::{Peer, Session, SessionCodec};

pub use crate::worker::Stop;
