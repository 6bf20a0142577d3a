//! How fast messages are sent, so that they last through all the faults.

use std::time::{Duration, Instant};

/// What a fault is taken to last until some have been timed.
const FIRST_GUESS: Duration = Duration::from_secs(4);

#[derive(Debug)]
pub(super) struct Pace {
    faults: usize,
    started: Instant,
    last: Instant,
    /// The fraction of a message that was left over.
    credit: f64,
}

impl Pace {
    pub(super) fn new(faults: usize, now: Instant) -> Self {
        Self { faults, started: now, last: now, credit: 0.0 }
    }

    /// How many messages have come due since the last call.
    ///
    /// The unsent ones are spread over the faults to come and one more. So a fault that takes long
    /// thins the traffic, and does not use it up.
    pub(super) fn due(&mut self, unsent: u32, faults_done: usize, now: Instant) -> usize {
        let each = (now - self.started + FIRST_GUESS).as_secs_f64() / (faults_done + 1) as f64;
        let time_left = each * (self.faults - faults_done + 1) as f64;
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
            let (mut pace, mut unsent) = (Pace::new(10, now), 10_000);
            for done in 0..10 {
                let before = unsent;
                for _ in 0..tenths_each {
                    now += Duration::from_millis(100);
                    unsent -= pace.due(unsent, done, now) as u32;
                }
                assert!(before - unsent > 100, "{unsent} are left after fault {done}");
            }
        }
    }
}
