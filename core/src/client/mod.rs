//! The sending side: producers, their calls, and the sessions that carry direct calls.
//!
//! A [`Producer`] makes a [`Call`], which goes to one of its backends when it is awaited: to
//! [`queue`] for a broker, or to [`direct`] for a service. Producers are opened in
//! [`connect`](crate::connect).

mod call;
mod channel;
mod config;
mod dialer;
mod direct;
mod group;
mod producer;
mod queue;
mod reconnect;
mod session;
mod validate;

pub(crate) use call::Decode;
pub use call::{Call, CallFuture};
pub use channel::{Answer, Channel, Missed, Request};
pub(crate) use config::{DEFAULT_MAX_MESSAGE_SIZE, DEFAULT_TIMEOUT, ProducerConfig};
pub use dialer::ConnectionState;
pub(crate) use dialer::Dialer;
pub use group::Group;
pub use producer::Producer;
pub use session::{Peer, Session};
