//! The time limit on sends, which is enforced here and not by librdkafka. This module has no I/O.
//!
//! When a record times out in librdkafka, the producer takes a new epoch and sends the other
//! records again. The broker cannot tell that it already has them, and stores them twice.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::ClientConfig;

/// These are two names for the same librdkafka setting.
const SETTINGS: [&str; 2] = ["message.timeout.ms", "delivery.timeout.ms"];
/// Sends that start this close together share a start time, so that a send needs no allocation.
const RESOLUTION: Duration = Duration::from_millis(50);

/// The time at which a send began. The send holds it until its delivery report arrives.
pub(crate) type StartTime = Arc<Instant>;

/// Tracks how long the oldest unfinished send has waited.
pub(crate) struct Deadline {
    limit: Duration,
    /// The start times of sends, oldest first.
    start_times: Vec<StartTime>,
}

impl Deadline {
    /// Takes the limit out of `config`. A value that is not a number stays, for librdkafka to
    /// refuse.
    pub(crate) fn take_from(config: &mut ClientConfig) -> Self {
        let mut limit = Duration::MAX;
        for name in SETTINGS {
            // For librdkafka, zero means no limit.
            if let Some(Ok(millis @ 1..)) = config.get(name).map(str::parse) {
                limit = Duration::from_millis(millis);
                config.set(name, "0");
            }
        }
        Self { limit, start_times: Vec::new() }
    }

    /// Registers a send that starts `now`.
    pub(crate) fn start_send(&mut self, now: Instant) -> StartTime {
        if let Some(recent) = self.start_times.last().filter(|last| now - ***last < RESOLUTION) {
            return Arc::clone(recent);
        }
        let start_time = Arc::new(now);
        self.start_times.push(Arc::clone(&start_time));
        start_time
    }

    /// Whether a send has waited for longer than the limit.
    pub(crate) fn has_passed(&mut self, now: Instant) -> bool {
        self.start_times.retain(|start_time| Arc::strong_count(start_time) > 1);
        self.start_times.first().is_some_and(|oldest| now - **oldest > self.limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_send_that_still_waits_can_pass_the_deadline() {
        for name in SETTINGS {
            let mut config = ClientConfig::new();
            let mut deadline = Deadline::take_from(config.set(name, "3000"));
            assert_eq!(config.get(name), Some("0"));

            let start = Instant::now();
            let at = |seconds| start + Duration::from_secs(seconds);
            let (first, _second) = (deadline.start_send(at(0)), deadline.start_send(at(2)));
            assert!(!deadline.has_passed(at(3)) && deadline.has_passed(at(4)));
            drop(first);
            assert!(!deadline.has_passed(at(4)) && deadline.has_passed(at(6)));
        }
    }
}
