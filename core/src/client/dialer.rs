//! Keeps a client's session open, and opens another when it is lost.

use std::sync::Arc;

use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::Channel;
use crate::{
    error::{Error, ErrorKind, Result},
    transport::{Address, STABLE_AFTER, pause_after},
};

pub(super) fn closed_error() -> Error {
    Error::new(ErrorKind::Closed, "the client is closed")
}

/// The state of a client's connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionState {
    /// The client has no session, and the next call opens one.
    Idle,
    /// The client is opening a session for a call.
    Connecting,
    /// The client has a session.
    Connected,
    /// The client has lost its session, and keeps trying to open another. Calls wait for that.
    Reconnecting,
    /// The client has been closed.
    Closed,
}

/// The handle of a background task that opens sessions. Dropping it closes the session.
pub(crate) struct Dialer {
    task: Arc<DialTask>,
}

/// The state of that task, which the handle shares.
struct DialTask {
    snapshot: watch::Sender<Snapshot>,
    connect_requested: Notify,
    closing: CancellationToken,
    /// The task that connects, and for each session a task that waits for its end.
    tasks: TaskTracker,
}

/// What the task has published about the connection.
struct Snapshot {
    state: ConnectionState,
    session: Option<Arc<dyn Channel>>,
    /// Why the last attempt to connect failed.
    error: Option<Error>,
    /// How many attempts to connect have failed in all.
    failures: u64,
    /// Whether the last session that ended closed cleanly.
    close_result: Result<()>,
}

impl Dialer {
    /// Starts the task, which calls `connect` each time that it needs a session.
    pub(crate) fn new<F>(address: Address, connect: impl FnMut() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Arc<dyn Channel>>> + Send,
    {
        let snapshot = Snapshot {
            state: ConnectionState::Idle,
            session: None,
            error: None,
            failures: 0,
            close_result: Ok(()),
        };
        let (connect_requested, closing, tasks) = Default::default();
        let task = Arc::new(DialTask {
            snapshot: watch::Sender::new(snapshot),
            connect_requested,
            closing,
            tasks,
        });
        let background = Arc::clone(&task);
        task.tasks.spawn(async move {
            let _closed = CloseOnDrop(&background);
            background.closing.run_until_cancelled(background.dial(&address, connect)).await;
        });
        Self { task }
    }

    pub(crate) fn state(&self) -> ConnectionState {
        self.task.snapshot.borrow().state
    }

    /// Why there is no session, if an attempt to connect has failed.
    pub(crate) fn last_error(&self) -> Option<Error> {
        self.task.snapshot.borrow().error.clone()
    }

    /// The session in use, if there is one now.
    pub(crate) fn current(&self) -> Option<Arc<dyn Channel>> {
        self.task.snapshot.borrow().session.clone()
    }

    /// Makes the first attempt to connect, and returns its result.
    pub(crate) async fn connect_once(&self) -> Result<()> {
        self.request_connect();
        let mut snapshots = self.task.snapshot.subscribe();
        let snapshot =
            snapshots.wait_for(|snapshot| snapshot.state != ConnectionState::Connecting).await;
        snapshot.ok().and_then(|snapshot| snapshot.error.clone()).map_or(Ok(()), Err)
    }

    /// Waits for a session other than `failed`. It keeps waiting through an outage, but fails if an
    /// attempt to connect fails permanently, or will not be followed by another.
    pub(crate) async fn next_session(
        &self,
        failed: Option<&Arc<dyn Channel>>,
    ) -> Result<Arc<dyn Channel>> {
        let mut snapshots = self.task.snapshot.subscribe();
        let failures_before = snapshots.borrow().failures;
        loop {
            if let Some(result) =
                snapshots.borrow_and_update().session_or_error(failed, failures_before)
            {
                return result;
            }
            self.request_connect();
            _ = snapshots.changed().await;
        }
    }

    fn request_connect(&self) {
        let was_idle = self.task.snapshot.send_if_modified(|snapshot| {
            let is_idle = snapshot.state == ConnectionState::Idle;
            snapshot.state = if is_idle { ConnectionState::Connecting } else { snapshot.state };
            is_idle
        });
        if was_idle {
            self.task.connect_requested.notify_one();
        }
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.task.closing.cancel();
        self.task.tasks.wait().await;
        self.task.snapshot.borrow().close_result.clone()
    }
}

impl Drop for Dialer {
    fn drop(&mut self) {
        self.task.closing.cancel();
    }
}

impl Snapshot {
    fn session_or_error(
        &self,
        failed: Option<&Arc<dyn Channel>>,
        failures_before: u64,
    ) -> Option<Result<Arc<dyn Channel>>> {
        let is_final =
            |error: &Error| self.state != ConnectionState::Reconnecting || !error.is_temporary();
        match (&self.session, &self.error) {
            (Some(session), _) if failed.is_none_or(|failed| !Arc::ptr_eq(failed, session)) => {
                Some(Ok(session.clone()))
            }
            _ if self.state == ConnectionState::Closed => Some(Err(closed_error())),
            (_, Some(error)) if self.failures > failures_before && is_final(error) => {
                Some(Err(error.clone()))
            }
            _ => None,
        }
    }
}

impl DialTask {
    async fn dial<F>(&self, address: &Address, mut connect: impl FnMut() -> F)
    where
        F: Future<Output = Result<Arc<dyn Channel>>>,
    {
        use ConnectionState::{Connected, Idle, Reconnecting};
        let mut failures = 0u32;
        loop {
            while self.snapshot.borrow().state == Idle {
                self.connect_requested.notified().await;
            }
            match connect().await {
                Ok(session) => {
                    let (began, watched) = (Instant::now(), session.clone());
                    let snapshots = self.snapshot.clone();
                    self.tasks.spawn(async move {
                        let close_result = watched.closed().await;
                        snapshots.send_modify(|snapshot| snapshot.close_result = close_result);
                    });
                    self.snapshot.send_modify(|snapshot| {
                        (snapshot.state, snapshot.error) = (Connected, None);
                        snapshot.session = Some(session.clone());
                    });
                    let is_lost = session.retired().await;
                    let state = if is_lost { Reconnecting } else { Idle };
                    self.snapshot
                        .send_modify(|snapshot| (snapshot.state, snapshot.session) = (state, None));
                    // Back off from a service that hangs up at once, unless the session has taken a
                    // call.
                    let is_brief = began.elapsed() < STABLE_AFTER && !session.has_called();
                    failures = if is_brief { failures.saturating_add(1) } else { 0 };
                }
                Err(error) => {
                    let is_lost = self.snapshot.borrow().state == Reconnecting;
                    if is_lost {
                        tracing::warn!(%address, %error, "cannot reconnect");
                    }
                    failures = if is_lost { failures.saturating_add(1) } else { 0 };
                    self.snapshot.send_modify(|snapshot| {
                        snapshot.state = if is_lost { Reconnecting } else { Idle };
                        (snapshot.error, snapshot.failures) = (Some(error), snapshot.failures + 1);
                    });
                }
            }
            if failures > 0 {
                sleep(pause_after(failures)).await;
            }
        }
    }
}

/// Closes the session and the dialer when the task ends, even by a panic.
struct CloseOnDrop<'a>(&'a DialTask);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.snapshot.send_modify(|snapshot| {
            snapshot.state = ConnectionState::Closed;
            snapshot.session.take().inspect(|session| session.close());
        });
        self.0.tasks.close();
    }
}
