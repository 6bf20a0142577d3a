//! The user's functions that a direct endpoint calls.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{client::Session, handler::Context, outcome::Fault};

/// How long an `on_connect` or `on_disconnect` function may take.
const TIMEOUT: Duration = Duration::from_secs(30);

type SessionHook = Arc<dyn Fn(Session) -> BoxFuture<'static, ()> + Send + Sync>;
type MapError = Arc<dyn Fn(&Context, Fault) -> Fault + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) connected: SessionHooks,
    pub(crate) disconnected: SessionHooks,
    pub(crate) map_error: Option<MapError>,
    pub(crate) reveals_errors: bool,
}

#[derive(Clone, Default)]
pub(crate) struct SessionHooks(Vec<SessionHook>);

impl SessionHooks {
    pub(crate) fn add<Fut>(&mut self, call: impl Fn(Session) -> Fut + Send + Sync + 'static)
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.0.push(Arc::new(move |session| Box::pin(call(session))));
    }

    /// Runs the hooks in order. Returns false if any of them panicked or timed out.
    pub(crate) async fn run(&self, session: &Session) -> bool {
        let mut all_finished = true;
        for hook in &self.0 {
            let call = AssertUnwindSafe(async { hook(session.clone()).await }).catch_unwind();
            if !matches!(tokio::time::timeout(TIMEOUT, call).await, Ok(Ok(()))) {
                tracing::error!(session = session.id(), "a session's event panicked or timed out");
                all_finished = false;
            }
        }
        all_finished
    }
}
