//! Direct calls. Tests of time run on a paused clock, over the pipes of [`cable`].

mod bad_input;
mod cable;
mod calls;
mod connections;
mod desk;
mod duplex;
mod raw;
mod security;
mod sessions;
#[cfg(feature = "wcf")]
mod soap;
mod throttles;

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::certificates;

const ANY_PORT: &str = "net.tcp://127.0.0.1:0/desk";

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + seconds(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(2)).await;
    }
}

#[track_caller]
fn assert_fails<T>(result: wirecall::Result<T>, kind: wirecall::ErrorKind, text: &str) {
    let Err(error) = result else { panic!("it has succeeded, and not said {text:?}") };
    assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
}
