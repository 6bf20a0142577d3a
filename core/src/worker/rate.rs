//! The rate limit.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// A period is remembered in this many parts, which bounds the memory whatever the limit.
const PARTS: u32 = 256;

/// Allows so many starts in any stretch of one period. A token bucket would allow twice as many.
pub(super) struct Rate {
    limit: usize,
    period: Duration,
    /// The starts of the last period, oldest first.
    parts: VecDeque<Part>,
    used: usize,
}

/// Starts that came close together. All count as if they had come with the last.
struct Part {
    first: Instant,
    last: Instant,
    starts: usize,
}

impl Rate {
    pub(super) fn new(limit: u32, period: Duration) -> Self {
        Self { limit: limit as usize, period, parts: VecDeque::new(), used: 0 }
    }

    /// How many may start, as of the last [`advance`](Self::advance).
    pub(super) fn allowance(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    /// How many are sure to be allowed within `time`.
    pub(super) fn allowance_within(&self, time: Duration) -> usize {
        let periods = time.div_duration_f64(self.period) as usize;
        self.limit.saturating_mul(periods).saturating_add(self.allowance())
    }

    pub(super) fn start(&mut self, now: Instant) {
        self.advance(now);
        self.used += 1;
        match self.parts.back_mut() {
            Some(part) if now <= part.first + self.period / PARTS => {
                (part.last, part.starts) = (part.last.max(now), part.starts + 1);
            }
            _ => self.parts.push_back(Part { first: now, last: now, starts: 1 }),
        }
    }

    pub(super) fn advance(&mut self, now: Instant) {
        while let Some(part) = self.parts.pop_front_if(|part| part.last + self.period <= now) {
            self.used -= part.starts;
        }
    }

    /// When more may start, if none may now.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.parts.front().filter(|_| self.allowance() == 0).map(|part| part.last + self.period)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn no_period_has_more_than_the_limit_and_little_of_it_is_wasted(
            limit in prop_oneof![1..5u32, 1..2000u32],
            period in 1..100_000u64,
            steps in prop::collection::vec((prop_oneof![0..300u64, 0..50_000u64], 0..9usize), 0..400),
        ) {
            let period = Duration::from_micros(period);
            let (mut rate, mut now) = (Rate::new(limit, period), Instant::now());
            let mut starts = Vec::new();
            for (pause, wanted) in steps {
                now += Duration::from_micros(pause);
                rate.advance(now);
                for _ in 0..wanted.min(rate.allowance()) {
                    rate.start(now);
                    starts.push(now);
                }
                let within = |time| starts.iter().filter(|&&start| now < start + time).count();
                prop_assert!(within(period) <= limit as usize);
                prop_assert!(within(period + period / PARTS) + rate.allowance() >= limit as usize);
                prop_assert!(rate.parts.len() <= PARTS as usize + 2);
                prop_assert_eq!(rate.allowance() == 0, rate.next_due().is_some_and(|due| due > now));
            }
        }
    }
}
