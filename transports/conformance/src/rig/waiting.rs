//! Waiting for what must happen, and saying so when it does not.

use std::time::Duration;

use tokio::time::{Instant, sleep};

/// How long anything that must happen may take.
pub(super) const PATIENCE: Duration = seconds(60);
const POLL: Duration = millis(5);

pub(crate) const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Waits until `holds`, and fails the case if that takes too long.
pub(crate) async fn eventually(what: &str, holds: impl FnMut() -> bool) {
    assert!(in_time(holds).await, "gave up waiting until {what}");
}

/// Waits until `holds`, and returns false if that takes too long.
pub(super) async fn in_time(mut holds: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(POLL).await;
    }
    true
}

/// Like `expect`, for a step that a case takes for granted.
pub(crate) trait OrFail<T> {
    fn or_fail(self, step: &str) -> T;
}

impl<T> OrFail<T> for wirecall_core::Result<T> {
    #[track_caller]
    fn or_fail(self, step: &str) -> T {
        match self {
            Ok(value) => value,
            Err(error) => panic!("cannot {step}: {error:?}"),
        }
    }
}
