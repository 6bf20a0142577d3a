//! A host that has started: its status, its failures and its shutdown.

use std::pin::pin;

use tokio::task::JoinSet;

use super::HostHandle;
use crate::{
    error::{Error, ErrorKind, Result},
    outcome::Status,
    shutdown::{Signals, Stop},
};

/// A host that has started.
///
/// Dropping it stops everything at once, as a crash would: nothing is lost, but messages that were
/// running are run again. [`shutdown`](Self::shutdown) drains first.
#[derive(Debug)]
#[must_use = "the host stops when this is dropped"]
pub struct Running {
    /// A task for each worker, each direct transport and each background service.
    pub(super) tasks: JoinSet<Result<()>>,
    pub(super) handle: HostHandle,
    pub(super) stop: Stop,
}

impl Running {
    /// The state of each endpoint in the order that they were added, and then of any background
    /// services.
    pub fn status(&self) -> Vec<Status> {
        self.handle.status()
    }

    /// Returns a handle through which other tasks can read the status, even during the shutdown.
    pub fn handle(&self) -> HostHandle {
        self.handle.clone()
    }

    /// Runs until SIGINT or SIGTERM, as [`Host::run`](crate::Host::run) does.
    pub async fn run(self) -> Result<()> {
        self.run_with(Signals::listen()?).await
    }

    /// Stops taking new messages, and lets running handlers finish and settle.
    ///
    /// At an endpoint's [`drain`](crate::Endpoint::drain) deadline its handlers are cancelled.
    /// Cancelled and unstarted messages go back to the queue, with no attempt used up. This returns
    /// within two seconds of the deadline, even if the broker is gone.
    pub async fn shutdown(self) -> Result<()> {
        self.shutdown_until(std::future::pending::<()>()).await
    }

    /// Like [`shutdown`](Self::shutdown), but the drain also ends when `cancel` completes.
    pub async fn shutdown_until(mut self, cancel: impl Future) -> Result<()> {
        self.stop.intake.cancel();
        let mut cancel = pin!(cancel);
        let mut result = Ok(());
        loop {
            tokio::select! {
                ended = self.tasks.join_next() => match ended {
                    Some(ended) => result = result.and(ended.map_err(panic_error).flatten()),
                    None => return result,
                },
                _ = &mut cancel, if !self.stop.handlers.is_cancelled() => self.stop.handlers.cancel(),
            }
        }
    }

    /// Waits until an endpoint's transport has panicked, or a background service has failed. A
    /// program that does not use [`run`](Self::run) should then exit, and not stay idle. This is
    /// cancel-safe.
    pub async fn failed(&mut self) -> Error {
        match self.tasks.join_next().await {
            Some(Ok(Err(error))) => error,
            Some(Err(error)) => panic_error(error),
            _ => Error::new(ErrorKind::Other, "an endpoint has stopped"),
        }
    }

    pub(super) async fn run_with(mut self, mut signals: Signals) -> Result<()> {
        let ended = tokio::select! {
            () = signals.next() => Ok(()),
            error = self.failed() => Err(error),
        };
        ended.and(self.shutdown_until(signals.next()).await)
    }
}

fn panic_error(error: tokio::task::JoinError) -> Error {
    Error::new(ErrorKind::Other, format!("an endpoint has stopped: {error}"))
}
