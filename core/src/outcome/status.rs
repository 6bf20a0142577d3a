//! An endpoint's health and counts.

use std::fmt;

use crate::error::Error;

/// What an endpoint is doing.
///
/// If several states apply, a shutdown is reported first, then trouble with the broker, then a
/// pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Health {
    /// The endpoint is connected, and takes messages whenever it has room.
    Consuming,
    /// The endpoint has lost its connection to the broker, and is trying to connect again.
    Reconnecting,
    /// The endpoint is connected, but some settlements fail or hang, as when dead letters cannot be
    /// stored. Those messages stay at the broker, and the endpoint keeps trying. Or the
    /// transport reports another problem, such as that it cannot park a blocked key.
    Degraded,
    /// The endpoint has been paused through its [handle](crate::EndpointHandle::pause).
    Paused,
    /// The endpoint's [circuit breaker](crate::Endpoint::circuit_breaker) is open, so it runs only
    /// probes.
    Tripped,
    /// The endpoint takes no new messages, and is waiting for its handlers to finish.
    Draining,
    /// The endpoint has stopped.
    Stopped,
    /// The endpoint has idle handlers, but messages that cannot run yet have filled its buffer or
    /// reached a limit of its transport. Other messages wait because of them.
    Stalled,
}

/// Shows the name in lower case.
impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Consuming => "consuming",
            Self::Reconnecting => "reconnecting",
            Self::Degraded => "degraded",
            Self::Paused => "paused",
            Self::Tripped => "tripped",
            Self::Draining => "draining",
            Self::Stopped => "stopped",
            Self::Stalled => "stalled",
        })
    }
}

/// A snapshot of one endpoint. The counts are of settlements since the host started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The address, without any password. For a direct endpoint it has the port that was bound, and
    /// no options.
    pub address: String,
    /// What the endpoint is doing.
    pub health: Health,
    /// Why the endpoint is reconnecting, degraded or stalled.
    pub error: Option<Error>,
    /// Handlers that may run at once.
    pub concurrency: usize,
    /// Handlers that are running.
    pub running: usize,
    /// Messages that the endpoint holds, from their arrival to the end of their callbacks.
    pub held: usize,
    /// The blocked keys that this endpoint is responsible for. It is `None` where the broker and not
    /// the worker keeps track of them.
    pub blocked_keys: Option<u64>,
    /// The messages of those keys that wait at the broker. It is `None` if `blocked_keys` is.
    pub parked: Option<u64>,
    /// Messages that were handled.
    pub handled: u64,
    /// Attempts that failed and will be retried.
    pub retried: u64,
    /// Messages that were dead-lettered.
    pub dead_lettered: u64,
    /// Messages that were discarded.
    pub discarded: u64,
    /// How many times the endpoint has lost the broker and connected again.
    pub reconnects: u64,
    /// The sessions that a direct endpoint has open.
    pub sessions: usize,
}

impl Status {
    pub(crate) fn new(address: String, concurrency: usize) -> Self {
        Self {
            address,
            health: Health::Consuming,
            error: None,
            concurrency,
            running: 0,
            held: 0,
            blocked_keys: None,
            parked: None,
            handled: 0,
            retried: 0,
            dead_lettered: 0,
            discarded: 0,
            reconnects: 0,
            sessions: 0,
        }
    }
}
