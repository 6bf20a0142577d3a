//! Reads request bodies, with limits on time and memory.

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

use super::format::HttpError;

/// The slowest rate at which a body may arrive. A body times out when it falls behind this rate by
/// the read timeout. Arriving faster earns no extra time.
const MIN_BYTES_PER_SECOND: f64 = 16_384.0;

/// Reads the bodies of one endpoint, and limits how many requests and bytes are in memory at once.
pub(super) struct BodyReader {
    bytes: Arc<Semaphore>,
    requests: Arc<Semaphore>,
    max_body: usize,
    timeout: Duration,
}

/// A request's permits for its bytes and for itself, which it holds until its response is written.
pub(super) type RequestPermits = [OwnedSemaphorePermit; 2];

impl BodyReader {
    pub(super) fn new(limits: Limits, timeout: Duration) -> Self {
        let semaphore = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Self {
            bytes: semaphore(limits.bytes.max(limits.max_message_size)),
            requests: semaphore(limits.calls),
            max_body: limits.max_message_size,
            timeout,
        }
    }

    pub(super) async fn read(&self, body: Body) -> Result<(Bytes, RequestPermits), HttpError> {
        let too_large = || {
            HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body has over {} bytes", self.max_body),
            )
        };
        let busy = || {
            HttpError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the service is too busy; it has not run",
            )
        };
        let acquire = |bytes: usize| {
            Arc::clone(&self.bytes).try_acquire_many_owned(bytes.try_into().ok()?).ok()
        };
        if body.size_hint().lower() > self.max_body as u64 {
            return Err(too_large());
        }
        let (mut chunks, mut buffer) = (body.into_data_stream(), Vec::new());
        let mut deadline = Instant::now() + self.timeout;
        let mut permits = acquire(0).ok_or_else(busy)?;
        loop {
            let chunk = match timeout_at(deadline, chunks.next()).await {
                Ok(Some(Ok(chunk))) => chunk,
                // The request permit is taken last, or a few slow senders could hold them all.
                Ok(None) => {
                    return Ok((
                        buffer.into(),
                        [
                            permits,
                            Arc::clone(&self.requests).try_acquire_owned().map_err(|_| busy())?,
                        ],
                    ));
                }
                Ok(Some(Err(_))) => {
                    return Err(HttpError::new(StatusCode::BAD_REQUEST, "the body is cut off"));
                }
                Err(_) => {
                    return Err(HttpError::new(
                        StatusCode::REQUEST_TIMEOUT,
                        "the body came too slowly",
                    ));
                }
            };
            if chunk.len() > self.max_body - buffer.len() {
                return Err(too_large());
            }
            permits.merge(acquire(chunk.len()).ok_or_else(busy)?);
            buffer.extend_from_slice(&chunk);
            deadline += Duration::from_secs_f64(chunk.len() as f64 / MIN_BYTES_PER_SECOND);
            deadline = deadline.min(Instant::now() + self.timeout);
        }
    }
}

/// Ties the permits to a response body, so that they are released when the body is dropped.
pub(super) fn with_permits(body: Bytes, permits: RequestPermits) -> Bytes {
    struct BodyWithPermits(
        Bytes,
        #[expect(dead_code, reason = "it is only dropped")] RequestPermits,
    );

    impl AsRef<[u8]> for BodyWithPermits {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    Bytes::from_owner(BodyWithPermits(body, permits))
}

#[cfg(test)]
mod tests {
    use futures_util::stream;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_fast_start_does_not_extend_the_deadline_of_a_slow_body() {
        let limits =
            Limits { max_message_size: 1 << 24, calls: 1, bytes: 1, drain: Duration::ZERO };
        let (body_reader, began) =
            (BodyReader::new(limits, Duration::from_secs(10)), Instant::now());
        let trickle = stream::repeat(())
            .then(|()| tokio::time::sleep(Duration::from_secs(3)))
            .map(|()| vec![0]);
        let chunks = stream::iter([vec![0; 1 << 23]]).chain(trickle).map(Ok::<_, std::io::Error>);
        assert!(body_reader.read(Body::from_stream(chunks)).await.is_err());
        assert_eq!(
            (began.elapsed().as_secs(), body_reader.bytes.available_permits()),
            (10, 1 << 24)
        );
    }
}
