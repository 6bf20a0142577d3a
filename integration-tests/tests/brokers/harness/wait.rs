//! Waits for a condition, and panics if it takes too long.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirecall::{Health, Running};

/// This is long enough that only a hang reaches it, although the brokers and all tests share the
/// machine.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(90);

pub(crate) async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

pub(crate) async fn wait_for_health(worker: &Running, health: Health) {
    eventually(&format!("{health:?}"), || worker.status()[0].health == health).await;
}
