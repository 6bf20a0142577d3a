//! The user's functions that a direct endpoint calls.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};

use crate::{client::Session, handler::Context, outcome::Fault};

/// How long an event's function may take.
const TIMEOUT: Duration = Duration::from_secs(30);

type Event = Arc<dyn Fn(Session) -> BoxFuture<'static, ()> + Send + Sync>;
type MapError = Arc<dyn Fn(&Context, Fault) -> Fault + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) connected: Events,
    pub(crate) disconnected: Events,
    pub(crate) map_error: Option<MapError>,
    pub(crate) reveals_errors: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Events(Vec<Event>);

impl Events {
    pub(crate) fn add<Fut>(&mut self, call: impl Fn(Session) -> Fut + Send + Sync + 'static)
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.0.push(Arc::new(move |session| Box::pin(call(session))));
    }

    /// Returns whether each came to its end.
    pub(crate) async fn run(&self, session: &Session) -> bool {
        let mut all_ended = true;
        for event in &self.0 {
            let call = AssertUnwindSafe(async { event(session.clone()).await }).catch_unwind();
            if !matches!(tokio::time::timeout(TIMEOUT, call).await, Ok(Ok(()))) {
                tracing::error!(session = session.id(), "a session's event panicked or timed out");
                all_ended = false;
            }
        }
        all_ended
    }
}
