//! Waits for conditions, and fails the case with a clear message when one is never met.

use std::time::Duration;

use tokio::time::{Instant, sleep};

/// How long a case waits for anything that must happen.
pub(super) const WAIT_TIMEOUT: Duration = seconds(60);
const POLL_INTERVAL: Duration = millis(5);

pub(crate) const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Waits until `condition` is true, and fails the case on a timeout.
pub(crate) async fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(poll_until(condition).await, "gave up waiting until {what}");
}

/// Waits until `condition` is true, and returns false on a timeout.
pub(super) async fn poll_until(condition: impl FnMut() -> bool) -> bool {
    poll_for(WAIT_TIMEOUT, condition).await
}

/// Like [`poll_until`], with a timeout of the caller's choice.
pub(super) async fn poll_for(timeout: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + timeout;
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(POLL_INTERVAL).await;
    }
    true
}

/// Like `expect`, for a step that must succeed but is not what the case tests.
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
