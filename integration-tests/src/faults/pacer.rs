//! Paces the producers, so that the messages last through all the faults.

use std::time::{Duration, Instant};

/// The assumed duration of a fault until some faults have been timed.
const INITIAL_FAULT_ESTIMATE: Duration = Duration::from_secs(4);

#[derive(Debug)]
pub(super) struct Pacer {
    faults: usize,
    started: Instant,
    last: Instant,
    /// The fraction of a message that was left over.
    credit: f64,
}

impl Pacer {
    pub(super) fn new(faults: usize, now: Instant) -> Self {
        Self { faults, started: now, last: now, credit: 0.0 }
    }

    /// How many messages have come due since the last call.
    ///
    /// The unsent messages are spread over the remaining faults and one more. So a slow fault
    /// lowers the rate instead of using up the messages.
    pub(super) fn due(&mut self, unsent: u32, faults_done: usize, now: Instant) -> usize {
        let seconds_per_fault =
            (now - self.started + INITIAL_FAULT_ESTIMATE).as_secs_f64() / (faults_done + 1) as f64;
        let time_left = seconds_per_fault * (self.faults - faults_done + 1) as f64;
        self.credit += f64::from(unsent) * (now - self.last).as_secs_f64() / time_left;
        self.last = now;
        let due = self.credit.floor();
        self.credit -= due;
        due as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_fault_has_traffic_whether_faults_are_quick_or_slow() {
        for tenths_each in [10, 50, 300] {
            let mut now = Instant::now();
            let (mut pacer, mut unsent) = (Pacer::new(10, now), 10_000);
            for done in 0..10 {
                let before = unsent;
                for _ in 0..tenths_each {
                    now += Duration::from_millis(100);
                    unsent -= pacer.due(unsent, done, now) as u32;
                }
                assert!(before - unsent > 100, "{unsent} are left after fault {done}");
            }
        }
    }
}
