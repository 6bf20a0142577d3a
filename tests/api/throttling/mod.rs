//! The rate limit and the circuit breaker, on a paused clock.

mod circuit_breaker;
mod rate_limit;

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

use tokio::time::Instant;
use wirecall::{Endpoint, Fault, Health, Router, Status};

use crate::control::{HOUR, Worker};

/// A service that handlers call, and that a test can take down. A message whose id begins with `bad`
/// fails even while the service is up.
#[derive(Clone, Default)]
struct Dependency {
    is_down: Arc<AtomicBool>,
    calls: Arc<Mutex<Vec<Call>>>,
}

#[derive(Clone)]
struct Call {
    id: String,
    at: Instant,
    succeeded: bool,
}

impl Dependency {
    fn down() -> Self {
        Self { is_down: Arc::new(true.into()), ..Self::default() }
    }

    fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Ordering::Relaxed);
    }

    fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    async fn serve(&self, endpoint: Endpoint) -> Worker {
        Worker::start(endpoint, self.handler()).await
    }

    fn handler(&self) -> Router {
        let this = self.clone();
        wirecall::raw(move |cx| {
            let id = cx.id().to_owned();
            let succeeded = !this.is_down.load(Ordering::Relaxed) && !id.starts_with("bad");
            let result = match &*id {
                _ if succeeded => Ok(()),
                "bad-for-good" => Err(Fault::permanent("no such customer")),
                "retry-after" => Err(Fault::retry_after(HOUR, "busy")),
                _ => Err(Fault::new("no answer")),
            };
            this.calls.lock().unwrap().push(Call { id, at: Instant::now(), succeeded });
            async {
                tokio::task::yield_now().await;
                result
            }
        })
    }
}

/// The worker's health, and how many messages it has handled and dead-lettered.
fn health_and_counts(worker: &Worker) -> (Health, u64, u64) {
    let Status { health, handled, dead_lettered, .. } = worker.status();
    (health, handled, dead_lettered)
}
