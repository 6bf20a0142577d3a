//! Reading bodies, in bounded time and memory.

use std::time::Duration;

use axum::{
    body::{Body, HttpBody},
    http::StatusCode,
};
use futures_util::StreamExt;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout_at},
};
use wirecall_core::{Bytes, direct::Limits};

use super::form::Refusal;

/// A body has the read timeout, and a second more for so many of its bytes.
const SLOWEST: usize = 16 << 10;

/// What the requests of one endpoint may hold together.
pub(super) struct Budget {
    bytes: Semaphore,
    requests: Semaphore,
    max_body: usize,
    timeout: Duration,
}

/// A request's share, until it is answered.
pub(super) type Held<'a> = [SemaphorePermit<'a>; 2];

impl Budget {
    pub(super) fn new(limits: Limits, timeout: Duration) -> Self {
        let semaphore = |count: usize| Semaphore::new(count.min(Semaphore::MAX_PERMITS));
        Self {
            bytes: semaphore(limits.bytes.max(limits.max_message_size)),
            requests: semaphore(limits.calls),
            max_body: limits.max_message_size,
            timeout,
        }
    }

    pub(super) async fn read(&self, body: Body) -> Result<(Bytes, Held<'_>), Refusal> {
        let too_large = || {
            Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body has over {} bytes", self.max_body),
            )
        };
        let busy = || {
            Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the service is too busy; it has not run")
        };
        let take = |bytes: usize| self.bytes.try_acquire_many(bytes.try_into().ok()?).ok();
        if body.size_hint().lower() > self.max_body as u64 {
            return Err(too_large());
        }
        let (mut chunks, mut all, began) = (body.into_data_stream(), Vec::new(), Instant::now());
        let mut held = take(0).ok_or_else(busy)?;
        loop {
            let deadline = began + self.timeout + Duration::from_secs((all.len() / SLOWEST) as u64);
            let chunk = match timeout_at(deadline, chunks.next()).await {
                Ok(Some(Ok(chunk))) => chunk,
                // Only now, or a few slow senders could take every place.
                Ok(None) => {
                    return Ok((
                        all.into(),
                        [held, self.requests.try_acquire().map_err(|_| busy())?],
                    ));
                }
                Ok(Some(Err(_))) => {
                    return Err(Refusal::new(StatusCode::BAD_REQUEST, "the body is cut off"));
                }
                Err(_) => {
                    return Err(Refusal::new(
                        StatusCode::REQUEST_TIMEOUT,
                        "the body came too slowly",
                    ));
                }
            };
            if chunk.len() > self.max_body - all.len() {
                return Err(too_large());
            }
            held.merge(take(chunk.len()).ok_or_else(busy)?);
            all.extend_from_slice(&chunk);
        }
    }
}
