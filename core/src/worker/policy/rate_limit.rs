//! The rate limit.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// The starts of one period are counted in this many buckets, which bounds the memory whatever the limit.
const BUCKETS: u32 = 256;

/// A sliding window: it allows `limit` starts in any interval of one period. A token bucket would
/// allow twice as many.
pub(super) struct RateLimit {
    limit: usize,
    period: Duration,
    /// The starts of the last period, oldest first.
    buckets: VecDeque<Bucket>,
    used: usize,
}

/// Starts that came close together. All count as if they had come with the last.
struct Bucket {
    first: Instant,
    last: Instant,
    starts: usize,
}

impl RateLimit {
    pub(super) fn new(limit: u32, period: Duration) -> Self {
        Self { limit: limit as usize, period, buckets: VecDeque::new(), used: 0 }
    }

    /// How many attempts may start, as of the last [`advance`](Self::advance).
    pub(super) fn permits(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    /// How many starts are sure to be allowed within `time`.
    pub(super) fn permits_within(&self, time: Duration) -> usize {
        let periods = time.div_duration_f64(self.period) as usize;
        self.limit.saturating_mul(periods).saturating_add(self.permits())
    }

    pub(super) fn start(&mut self, now: Instant) {
        self.advance(now);
        self.used += 1;
        match self.buckets.back_mut() {
            Some(bucket) if now <= bucket.first + self.period / BUCKETS => {
                (bucket.last, bucket.starts) = (bucket.last.max(now), bucket.starts + 1);
            }
            _ => self.buckets.push_back(Bucket { first: now, last: now, starts: 1 }),
        }
    }

    pub(super) fn advance(&mut self, now: Instant) {
        while let Some(bucket) =
            self.buckets.pop_front_if(|bucket| bucket.last + self.period <= now)
        {
            self.used -= bucket.starts;
        }
    }

    /// When more attempts may start, if none may now.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.buckets.front().filter(|_| self.permits() == 0).map(|bucket| bucket.last + self.period)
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
            let (mut rate, mut now) = (RateLimit::new(limit, period), Instant::now());
            let mut starts = Vec::new();
            for (pause, wanted) in steps {
                now += Duration::from_micros(pause);
                rate.advance(now);
                for _ in 0..wanted.min(rate.permits()) {
                    rate.start(now);
                    starts.push(now);
                }
                let within = |time| starts.iter().filter(|&&start| now < start + time).count();
                prop_assert!(within(period) <= limit as usize);
                prop_assert!(within(period + period / BUCKETS) + rate.permits() >= limit as usize);
                prop_assert!(rate.buckets.len() <= BUCKETS as usize + 2);
                prop_assert_eq!(rate.permits() == 0, rate.next_due().is_some_and(|due| due > now));
            }
        }
    }
}
