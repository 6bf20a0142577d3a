//! Direct calls. Tests that depend on time run on a paused clock, over a [`memory_network`].

mod bad_input;
mod callbacks;
mod calls;
mod connections;
mod demo;
mod limits;
mod memory_network;
mod raw;
mod security;
mod sessions;
#[cfg(feature = "wcf")]
mod soap;

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::certificates;

const ANY_PORT: &str = "net.tcp://127.0.0.1:0/demo";

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Polls until the condition holds, and panics after a minute.
async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + seconds(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(2)).await;
    }
}

#[track_caller]
fn assert_fails<T>(result: wirecall::Result<T>, kind: wirecall::ErrorKind, text: &str) {
    let Err(error) = result else { panic!("it has succeeded, and not said {text:?}") };
    assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
}
