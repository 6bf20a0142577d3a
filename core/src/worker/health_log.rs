//! Logs what the periodic health check finds, without repeating itself too often.

use std::time::Duration;

use tokio::time::Instant;

use super::state::Findings;
use crate::{error::Error, transport::Address};

/// How often a problem that lasts is logged again.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct HealthLog {
    stall: Problem,
    receiver_error: Problem,
}

impl HealthLog {
    pub(super) fn write(
        &mut self,
        address: &Address,
        Findings { stall, long_running }: Findings,
        receiver_error: Option<Error>,
        now: Instant,
    ) {
        self.stall.update(address, "stalled", stall, now);
        self.receiver_error.update(address, "degraded", receiver_error, now);
        for (message, elapsed) in long_running {
            let (id, op, key) = (message.id(), message.op(), message.key_for_log());
            tracing::warn!(
                %address, id, op, key = key.as_deref(), seconds = elapsed.as_secs(),
                "a handler runs unusually long; if it hangs, set a `timeout`",
            );
        }
    }
}

/// One kind of problem, with when it was last logged if it still lasts.
#[derive(Default)]
struct Problem(Option<Instant>);

impl Problem {
    fn update(&mut self, address: &Address, health: &str, error: Option<Error>, now: Instant) {
        match (error, self.0) {
            (Some(error), logged) if logged.is_none_or(|at| now - at >= REPEAT_AFTER) => {
                tracing::warn!(%address, %error, "the endpoint is {health}");
                self.0 = Some(now);
            }
            (None, Some(_)) => {
                tracing::info!(%address, "the endpoint is no longer {health}");
                self.0 = None;
            }
            _ => {}
        }
    }
}
