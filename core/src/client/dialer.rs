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

/// All that a client needs of a session.
pub(super) type Line = Arc<dyn Channel>;

pub(super) fn closed() -> Error {
    Error::new(ErrorKind::Closed, "the client is closed")
}

/// Where a client stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionState {
    /// It has no session, and the next call opens one.
    Idle,
    /// It is opening a session for a call.
    Connecting,
    /// It has a session.
    Connected,
    /// It has lost its session, and keeps trying for another. Calls wait for that.
    Reconnecting,
    /// It has been closed.
    Closed,
}

pub(crate) struct Dialer {
    shared: Arc<Shared>,
}

struct Shared {
    view: watch::Sender<View>,
    wanted: Notify,
    closing: CancellationToken,
    /// The dialing, and a wait for the end of each session.
    tasks: TaskTracker,
}

struct View {
    state: ConnectionState,
    session: Option<Line>,
    /// Why the last attempt failed, and how many have failed in all.
    error: Option<Error>,
    failures: u64,
    /// How the last session to end did so.
    ending: Result<()>,
}

impl Dialer {
    /// `connect` opens one session.
    pub(crate) fn new<F>(address: Address, connect: impl FnMut() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<Line>> + Send,
    {
        let view = View {
            state: ConnectionState::Idle,
            session: None,
            error: None,
            failures: 0,
            ending: Ok(()),
        };
        let (wanted, closing, tasks) = Default::default();
        let shared = Arc::new(Shared { view: watch::Sender::new(view), wanted, closing, tasks });
        let own = Arc::clone(&shared);
        shared.tasks.spawn(async move {
            let _closed = Closed(&own);
            own.closing.run_until_cancelled(own.dial(&address, connect)).await;
        });
        Self { shared }
    }

    pub(crate) fn state(&self) -> ConnectionState {
        self.shared.view.borrow().state
    }

    /// Why it is not connected, if an attempt has failed.
    pub(crate) fn error(&self) -> Option<Error> {
        self.shared.view.borrow().error.clone()
    }

    /// The session in use, if there is one now.
    pub(crate) fn current(&self) -> Option<Line> {
        self.shared.view.borrow().session.clone()
    }

    /// Waits for the end of the first attempt.
    pub(crate) async fn first(&self) -> Result<()> {
        self.want();
        let mut views = self.shared.view.subscribe();
        let view = views.wait_for(|view| view.state != ConnectionState::Connecting).await;
        view.ok().and_then(|view| view.error.clone()).map_or(Ok(()), Err)
    }

    /// Waits for a session other than `spent`. It rides out an outage, but fails with an attempt
    /// that no more will follow or that time cannot mend.
    pub(crate) async fn next(&self, spent: Option<&Line>) -> Result<Line> {
        let mut views = self.shared.view.subscribe();
        let failures_before = views.borrow().failures;
        loop {
            if let Some(outcome) = views.borrow_and_update().outcome(spent, failures_before) {
                return outcome;
            }
            self.want();
            _ = views.changed().await;
        }
    }

    fn want(&self) {
        let was_idle = self.shared.view.send_if_modified(|view| {
            let is_idle = view.state == ConnectionState::Idle;
            view.state = if is_idle { ConnectionState::Connecting } else { view.state };
            is_idle
        });
        if was_idle {
            self.shared.wanted.notify_one();
        }
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.shared.closing.cancel();
        self.shared.tasks.wait().await;
        self.shared.view.borrow().ending.clone()
    }
}

impl Drop for Dialer {
    fn drop(&mut self) {
        self.shared.closing.cancel();
    }
}

impl View {
    fn outcome(&self, spent: Option<&Line>, failures_before: u64) -> Option<Result<Line>> {
        let is_final =
            |error: &Error| self.state != ConnectionState::Reconnecting || !error.is_temporary();
        match (&self.session, &self.error) {
            (Some(session), _) if spent.is_none_or(|spent| !Arc::ptr_eq(spent, session)) => {
                Some(Ok(session.clone()))
            }
            _ if self.state == ConnectionState::Closed => Some(Err(closed())),
            (_, Some(error)) if self.failures > failures_before && is_final(error) => {
                Some(Err(error.clone()))
            }
            _ => None,
        }
    }
}

impl Shared {
    async fn dial<F>(&self, address: &Address, mut connect: impl FnMut() -> F)
    where
        F: Future<Output = Result<Line>>,
    {
        use ConnectionState::{Connected, Idle, Reconnecting};
        let mut failures = 0u32;
        loop {
            while self.view.borrow().state == Idle {
                self.wanted.notified().await;
            }
            match connect().await {
                Ok(session) => {
                    let (began, watched) = (Instant::now(), session.clone());
                    let views = self.view.clone();
                    self.tasks.spawn(async move {
                        let ending = watched.closed().await;
                        views.send_modify(|view| view.ending = ending);
                    });
                    self.view.send_modify(|view| {
                        (view.state, view.error) = (Connected, None);
                        view.session = Some(session.clone());
                    });
                    let is_lost = session.retired().await;
                    let state = if is_lost { Reconnecting } else { Idle };
                    self.view.send_modify(|view| (view.state, view.session) = (state, None));
                    // A service that hangs up at once must not have us spin, unless it has taken a call.
                    let is_brief = began.elapsed() < STABLE_AFTER && !session.has_called();
                    failures = if is_brief { failures.saturating_add(1) } else { 0 };
                }
                Err(error) => {
                    let is_lost = self.view.borrow().state == Reconnecting;
                    if is_lost {
                        tracing::warn!(%address, %error, "cannot reconnect");
                    }
                    failures = if is_lost { failures.saturating_add(1) } else { 0 };
                    self.view.send_modify(|view| {
                        view.state = if is_lost { Reconnecting } else { Idle };
                        (view.error, view.failures) = (Some(error), view.failures + 1);
                    });
                }
            }
            if failures > 0 {
                sleep(pause_after(failures)).await;
            }
        }
    }
}

/// Ends the dialer however its task does.
struct Closed<'a>(&'a Shared);

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        self.0.view.send_modify(|view| {
            view.state = ConnectionState::Closed;
            view.session.take().inspect(|session| session.close());
        });
        self.0.tasks.close();
    }
}
