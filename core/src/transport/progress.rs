use std::time::{Duration, SystemTime};

use super::{MAX_WAIT, header};

/// How far a message has come, in a form that a transport can store: in the
/// [`ATTEMPTS`](super::header::ATTEMPTS) and [`DUE`](super::header::DUE) headers, say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The attempts that have failed.
    pub attempts: u32,
    /// When it may run, as Unix time in milliseconds. Zero is at once.
    pub due: u64,
}

impl Progress {
    /// So many attempts have failed, and it is due at this Unix time in milliseconds.
    pub const fn new(attempts: u32, due: u64) -> Self {
        Self { attempts, due }
    }

    /// The headers that carry it. One that would be zero is left out.
    pub fn headers(self) -> impl Iterator<Item = (&'static str, u64)> {
        let both = [(header::ATTEMPTS, self.attempts.into()), (header::DUE, self.due)];
        both.into_iter().filter(|(_, value)| *value > 0)
    }

    /// Due after `wait` from now, and never sooner for the rounding.
    pub fn after(attempts: u32, wait: Duration) -> Self {
        let due = if wait.is_zero() { 0 } else { (unix_time() + wait).as_millis() as u64 + 1 };
        Self { attempts, due }
    }

    /// How long until it is due.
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
