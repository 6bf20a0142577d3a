//! Background services: tasks that a host runs beside its endpoints, and shuts down with them.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{task::JoinSet, time::timeout};

use crate::{
    error::{Error, ErrorKind, Result},
    outcome::{Fault, Health, Status},
    shutdown::Stop,
};

type Run = Box<dyn FnOnce(Stop) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// A background service that has not started. See [`Host::background`](super::Host::background).
pub(super) struct BackgroundService {
    name: String,
    run: Run,
}

/// Reports the status of a background service that has started.
#[derive(Clone)]
pub(super) struct BackgroundHandle {
    status: Arc<Mutex<Status>>,
    stop: Stop,
}

impl BackgroundService {
    pub(super) fn new(name: String, run: Run) -> Self {
        Self { name, run }
    }

    /// Returns a handle, and the task that runs the service. Once `stop` has begun a shutdown, the
    /// service has `drain` in which to return.
    pub(super) fn start(
        self,
        stop: Stop,
        drain: Duration,
    ) -> (BackgroundHandle, impl Future<Output = Result<()>>) {
        let status = Arc::new(Mutex::new(Status::new(self.name.clone(), 0)));
        let handle = BackgroundHandle { status: Arc::clone(&status), stop: stop.clone() };
        let stopped = StoppedOnDrop(status);
        let task = async move {
            let Self { name, run } = self;
            let result = supervise(&name, run, &stop, drain).await.map_err(|error| {
                tracing::error!(service = name, %error, "a background service has failed");
                Error::new(error.kind(), format!("the service `{name}` has stopped: {error}"))
            });
            stopped.set_error(result.clone().err());
            result
        };
        (handle, task)
    }
}

/// Runs a service until it returns or the drain is over. A panic is an error, and so is a return
/// before the shutdown.
async fn supervise(name: &str, run: Run, host: &Stop, drain: Duration) -> Result<()> {
    // The service has tokens of its own, so that it cannot shut the host down by cancelling them.
    let own = Stop { intake: host.intake.child_token(), handlers: host.handlers.child_token() };
    // However the service ends, the tasks that it has spawned learn of it.
    let _cancel_on_drop = (own.intake.clone().drop_guard(), own.handlers.clone().drop_guard());
    let drain_is_over = async {
        host.intake.cancelled().await;
        _ = timeout(drain, host.handlers.cancelled()).await;
    };
    let failure = |text: String| Err(Error::new(ErrorKind::Other, text));
    // In a task of its own, the service cannot block the drain's timer. Dropping the set aborts it.
    let mut task = JoinSet::new();
    task.spawn(AssertUnwindSafe(async { run(own).await }).catch_unwind());
    tokio::select! {
        biased;
        Some(Ok(ended)) = task.join_next() => match ended {
            Ok(Ok(())) if !host.intake.is_cancelled() => {
                failure("it returned before the shutdown".into())
            }
            Ok(result) => result,
            Err(panic) => failure(Fault::from_panic(&*panic).summary()),
        },
        () = drain_is_over => {
            tracing::warn!(service = name, "the drain is over; cancelling");
            Ok(())
        }
    }
}

impl BackgroundHandle {
    pub(super) fn status(&self) -> Status {
        let mut status = self.status.lock().clone();
        if status.health != Health::Stopped && self.stop.intake.is_cancelled() {
            status.health = Health::Draining;
        }
        status
    }
}

/// Marks a service as stopped when its task ends, even if the task is aborted.
struct StoppedOnDrop(Arc<Mutex<Status>>);

impl StoppedOnDrop {
    fn set_error(&self, error: Option<Error>) {
        self.0.lock().error = error;
    }
}

impl Drop for StoppedOnDrop {
    fn drop(&mut self) {
        self.0.lock().health = Health::Stopped;
    }
}
