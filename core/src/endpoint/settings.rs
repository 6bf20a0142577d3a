//! The groups of an endpoint's settings that the parts of a worker copy.

use std::time::Duration;

/// The settings for a message that fails.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retries {
    pub(crate) at_most_once: bool,
    pub(crate) attempts: u32,
    pub(crate) crashes: u32,
    pub(crate) min_backoff: Duration,
    pub(crate) max_backoff: Duration,
    pub(crate) discard: bool,
    pub(crate) block_key_on_dead_letter: bool,
}

/// How many handlers a worker runs, and how many messages and bytes it holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) concurrency: usize,
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
}
