//! A message's count of attempts and its due time, as a transport stores them.

use std::time::{Duration, SystemTime};

use super::{MAX_WAIT, header};

/// A message's count of failed attempts and its due time. A transport can store them in the
/// [`ATTEMPTS`](super::header::ATTEMPTS) and [`DUE`](super::header::DUE) headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "RetryState")]
pub struct Progress {
    /// How many attempts have failed.
    pub attempts: u32,
    /// When the message may run, as Unix time in milliseconds. Zero means at once.
    pub due: u64,
}

impl Progress {
    /// A message that has failed `attempts` times, and is due at the Unix time `due`, in
    /// milliseconds.
    pub const fn new(attempts: u32, due: u64) -> Self {
        Self { attempts, due }
    }

    /// The headers that carry these values. A header whose value would be zero is left out.
    pub fn headers(self) -> impl Iterator<Item = (&'static str, u64)> {
        let both = [(header::ATTEMPTS, self.attempts.into()), (header::DUE, self.due)];
        both.into_iter().filter(|(_, value)| *value > 0)
    }

    /// A message that is due `wait` from now. The time is rounded up, so it is never due too soon.
    pub fn after(attempts: u32, wait: Duration) -> Self {
        let due = if wait.is_zero() { 0 } else { (unix_time() + wait).as_millis() as u64 + 1 };
        Self { attempts, due }
    }

    /// How long until the message is due.
    pub fn wait(self) -> Duration {
        match self.due {
            0 => Duration::ZERO,
            due => Duration::from_millis(due).saturating_sub(unix_time()).min(MAX_WAIT),
        }
    }
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
