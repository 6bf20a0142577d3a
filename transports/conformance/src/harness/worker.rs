//! A host with one endpoint, and the ways to stop it.

use std::sync::Weak;

use wirecall_core::{Endpoint, Health, Host, HostHandle, Router, Running, Status};

use super::{History, OrFail, eventually, waiting::poll_until};

#[must_use = "the worker stops when this is dropped"]
pub(crate) struct TestWorker {
    host: Running,
    history: History,
    /// The handler's reference to the history. While the handler exists, a run may be about to
    /// begin.
    handler_history: Weak<History>,
}

#[derive(Clone, Copy)]
pub(crate) enum Stop {
    Graceful,
    Abrupt,
}

impl TestWorker {
    pub(super) async fn start(endpoint: Endpoint, router: Router, history: &History) -> Self {
        let host = Host::new().serve(endpoint, router).start().await.or_fail("start a worker");
        Self { host, history: history.clone(), handler_history: Weak::new() }
    }

    pub(super) fn with_handler_history(self, handler_history: Weak<History>) -> Self {
        Self { handler_history, ..self }
    }

    pub(crate) fn status(&self) -> Status {
        self.host.status().remove(0)
    }

    pub(crate) fn handle(&self) -> HostHandle {
        self.host.handle()
    }

    pub(crate) async fn until(&self, what: &str, mut condition: impl FnMut(&Status) -> bool) {
        let met = poll_until(|| condition(&self.status())).await;
        assert!(met, "gave up waiting until {what}: {:#?}", self.status());
    }

    pub(crate) async fn until_health(&self, health: Health) {
        self.until(&format!("it is {health:?}"), |status| status.health == health).await;
    }

    pub(crate) async fn stop(self, how: Stop) {
        match how {
            Stop::Graceful => _ = self.shutdown().await,
            Stop::Abrupt => self.crash().await,
        }
    }

    /// Shuts down gracefully, and returns the endpoint's last status.
    pub(crate) async fn shutdown(self) -> Status {
        self.shutdown_and(|| ()).await
    }

    /// Shuts down, and calls `then` once intake has stopped.
    pub(crate) async fn shutdown_and(self, then: impl FnOnce()) -> Status {
        let handle = self.host.handle();
        let status = || handle.status().remove(0);
        let draining = async {
            let stopping = || matches!(status().health, Health::Draining | Health::Stopped);
            eventually("the worker drains", stopping).await;
            then();
        };
        tokio::join!(self.host.shutdown(), draining).0.or_fail("shut down");
        status()
    }

    /// Drops the host, and waits until its handlers are gone. It must be the queue's only worker.
    pub(crate) async fn crash(self) {
        let handle = self.host.handle();
        drop(self.host);
        eventually("the dropped worker has stopped", || {
            handle.status()[0].health == Health::Stopped
                && self.handler_history.strong_count() == 0
                && self.history.runs().iter().all(|run| run.ended.is_some())
        })
        .await;
    }
}
