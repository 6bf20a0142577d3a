//! Exponential back-off, for retries and reconnects.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// A connection that lasts this long counts as stable, so the back-off starts again when it is
/// lost.
pub(crate) const STABLE_AFTER: Duration = Duration::from_secs(1);

/// How long to wait before trying a broker again after so many failures in a row: from a tenth of a
/// second to five seconds, with jitter.
#[doc(alias = "backoff")]
pub fn pause_after(failures: u32) -> Duration {
    backoff(Duration::from_millis(100), Duration::from_secs(5), failures, fastrand::f64())
}

/// The wait after so many failures in a row. It doubles from `min`, and never exceeds `max`.
///
/// `jitter`, from 0 to 1, stretches the wait by up to a half. `backon`'s own jitter would overshoot
/// `max`.
pub(crate) fn backoff(min: Duration, max: Duration, failures: u32, jitter: f64) -> Duration {
    const SPREAD: f64 = 1.5;
    let steps = ExponentialBuilder::new().with_min_delay(min).with_max_delay(max);
    let step = steps.without_max_times().build().nth(failures.clamp(1, 64) as usize - 1);
    let ceiling = step.unwrap_or(max).mul_f64(SPREAD).clamp(min, max);
    let floor = ceiling.div_f64(SPREAD).clamp(min, ceiling);
    floor + (ceiling - floor).mul_f64(jitter).min(ceiling - floor)
}
