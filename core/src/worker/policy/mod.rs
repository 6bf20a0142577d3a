//! The worker's decisions, each a plain struct with no I/O.
//!
//! | Module | Decides |
//! |---|---|
//! | [`prefetch`] | how many messages to take from the broker |
//! | [`throttle`] | how many attempts may start, by the pause, the [`rate_limit`] and the [`circuit_breaker`] |
//! | [`crash_guard`] | which message must run alone, or not at all, after the process has died |
//! | [`retry`] | whether a failed message is retried, dead-lettered or discarded |

mod circuit_breaker;
mod crash_guard;
mod prefetch;
mod rate_limit;
mod retry;
mod throttle;

pub(super) use circuit_breaker::BreakerFlags;
pub(crate) use crash_guard::IsolationLock;
pub(super) use crash_guard::{CrashGuard, NextStart, SuspectResult};
pub(super) use prefetch::Prefetch;
pub(super) use retry::{RetryPolicy, can_block_key};
pub(super) use throttle::Throttle;
