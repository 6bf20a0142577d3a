//! The time limit on sends, which librdkafka must not keep itself. No I/O.
//!
//! When one of its records times out, librdkafka takes a new producer epoch and sends the others
//! again under that. The broker cannot tell that it has them already, and stores them twice.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::ClientConfig;

/// Two names of one setting.
const SETTINGS: [&str; 2] = ["message.timeout.ms", "delivery.timeout.ms"];
/// Sends that are this close together share a stamp, so that a send costs no entry of its own.
const GRAIN: Duration = Duration::from_millis(50);

/// When a send began. It is held until the send has its report.
pub(crate) type Stamp = Arc<Instant>;

pub(crate) struct Deadline {
    limit: Duration,
    /// Oldest first.
    stamps: Vec<Stamp>,
}

impl Deadline {
    /// Takes the limit out of `config`. One that is not a number stays, for librdkafka to refuse.
    pub(crate) fn take_from(config: &mut ClientConfig) -> Self {
        let mut limit = Duration::MAX;
        for name in SETTINGS {
            // To librdkafka, zero is no limit.
            if let Some(Ok(millis @ 1..)) = config.get(name).map(str::parse) {
                limit = Duration::from_millis(millis);
                config.set(name, "0");
            }
        }
        Self { limit, stamps: Vec::new() }
    }

    pub(crate) fn stamp(&mut self, now: Instant) -> Stamp {
        if let Some(recent) = self.stamps.last().filter(|last| now - ***last < GRAIN) {
            return Arc::clone(recent);
        }
        let stamp = Arc::new(now);
        self.stamps.push(Arc::clone(&stamp));
        stamp
    }

    /// Whether a send has waited for longer than the limit.
    pub(crate) fn has_passed(&mut self, now: Instant) -> bool {
        self.stamps.retain(|stamp| Arc::strong_count(stamp) > 1);
        self.stamps.first().is_some_and(|oldest| now - **oldest > self.limit)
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
            let (first, _second) = (deadline.stamp(at(0)), deadline.stamp(at(2)));
            assert!(!deadline.has_passed(at(3)) && deadline.has_passed(at(4)));
            drop(first);
            assert!(!deadline.has_passed(at(4)) && deadline.has_passed(at(6)));
        }
    }
}
