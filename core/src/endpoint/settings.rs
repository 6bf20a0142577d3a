//! The settings that the steps of a worker take with them.

use std::time::Duration;

/// What becomes of a message that fails.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retries {
    pub(crate) at_most_once: bool,
    pub(crate) attempts: u32,
    pub(crate) crashes: u32,
    pub(crate) min_backoff: Duration,
    pub(crate) max_backoff: Duration,
    pub(crate) discard: bool,
}

/// How much a worker runs and holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) concurrency: usize,
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
}
