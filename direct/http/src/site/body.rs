//! Reading bodies, in bounded time and memory.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, HttpBody},
    http::StatusCode,
};
use futures_util::StreamExt;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout_at},
};
use wirecall_core::{__private::direct::Limits, Bytes};

use super::form::Refusal;

/// A body may fall behind this many bytes a second by the read timeout. It cannot save time up.
const SLOWEST: f64 = 16_384.0;

/// What the requests of one endpoint may hold together.
pub(super) struct Budget {
    bytes: Arc<Semaphore>,
    requests: Arc<Semaphore>,
    max_body: usize,
    timeout: Duration,
}

/// A request's share, until its answer is written.
pub(super) type Held = [OwnedSemaphorePermit; 2];

impl Budget {
    pub(super) fn new(limits: Limits, timeout: Duration) -> Self {
        let semaphore = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Self {
            bytes: semaphore(limits.bytes.max(limits.max_message_size)),
            requests: semaphore(limits.calls),
            max_body: limits.max_message_size,
            timeout,
        }
    }

    pub(super) async fn read(&self, body: Body) -> Result<(Bytes, Held), Refusal> {
        let too_large = || {
            Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body has over {} bytes", self.max_body),
            )
        };
        let busy = || {
            Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the service is too busy; it has not run")
        };
        let take = |bytes: usize| {
            Arc::clone(&self.bytes).try_acquire_many_owned(bytes.try_into().ok()?).ok()
        };
        if body.size_hint().lower() > self.max_body as u64 {
            return Err(too_large());
        }
        let (mut chunks, mut all) = (body.into_data_stream(), Vec::new());
        let mut deadline = Instant::now() + self.timeout;
        let mut held = take(0).ok_or_else(busy)?;
        loop {
            let chunk = match timeout_at(deadline, chunks.next()).await {
                Ok(Some(Ok(chunk))) => chunk,
                // Only now, or a few slow senders could take every place.
                Ok(None) => {
                    return Ok((
                        all.into(),
                        [held, Arc::clone(&self.requests).try_acquire_owned().map_err(|_| busy())?],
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
            deadline += Duration::from_secs_f64(chunk.len() as f64 / SLOWEST);
            deadline = deadline.min(Instant::now() + self.timeout);
        }
    }
}

/// A body that keeps its request's share for as long as anything keeps the body.
pub(super) fn holding(body: Bytes, held: Held) -> Bytes {
    struct Holding(Bytes, #[expect(dead_code, reason = "it is only dropped")] Held);

    impl AsRef<[u8]> for Holding {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    Bytes::from_owner(Holding(body, held))
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_quick_start_buys_a_drip_no_time() {
        let limits =
            Limits { max_message_size: 1 << 24, calls: 1, bytes: 1, drain: Duration::ZERO };
        let (budget, began) = (Budget::new(limits, Duration::from_secs(10)), Instant::now());
        let drip = stream::repeat(())
            .then(|()| tokio::time::sleep(Duration::from_secs(3)))
            .map(|()| vec![0]);
        let chunks = stream::iter([vec![0; 1 << 23]]).chain(drip).map(Ok::<_, std::io::Error>);
        assert!(budget.read(Body::from_stream(chunks)).await.is_err());
        assert_eq!((began.elapsed().as_secs(), budget.bytes.available_permits()), (10, 1 << 24));
    }
}
