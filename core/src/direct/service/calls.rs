//! Runs one incoming call: its deadline, the size limit, the throttle, the layers and the handler.

use std::{
    fmt,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tower::{Service as _, ServiceExt};
use tracing::Span;

use super::{Operation, Service};
use crate::{
    client::{Answer, Session},
    codec::SessionCodec,
    endpoint::Routes,
    error::ErrorKind,
    handler::{Context, Reply, Scope},
    message::Message,
    outcome::Fault,
    telemetry::record_fault,
};

/// A handler that yields or ends within this long gains nothing from a task of its own.
const QUICK: Duration = Duration::from_micros(50);

/// Where a call has come from.
pub enum Origin<'a> {
    /// The call came on a session.
    Session(&'a Session),
    /// The call came without a session, as over HTTP. It has the codec for its answer, and values
    /// for its context.
    Alone(SessionCodec, Vec<Arc<dyn std::any::Any + Send + Sync>>),
}

impl fmt::Debug for Origin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Origin").finish_non_exhaustive()
    }
}

/// A call that has come in.
#[derive(Debug)]
pub struct Incoming {
    /// The operation's name and its arguments.
    pub message: Message,
    /// The operation, if there is one of that name.
    pub operation: Option<Operation>,
    /// Whether the caller waits for an answer.
    pub wants_answer: bool,
    /// When the caller gives up.
    pub deadline: Option<Instant>,
    /// Cancelling this token drops the handler.
    pub cancel: CancellationToken,
}

impl Service {
    /// Runs a call. Returns `None` if the call is cancelled.
    pub async fn answer(&self, origin: Origin<'_>, call: Incoming) -> Option<Answer> {
        let Incoming { mut message, operation, wants_answer, deadline, cancel } = call;
        message.ensure_id();
        let own_deadline = self.0.timeout.map(|timeout| Instant::now() + timeout);
        let deadline = deadline.into_iter().chain(own_deadline).min();
        let mut state = self.0.state.clone();
        let (session, codec) = match origin {
            Origin::Session(session) => (Some(session.clone()), session.codec().clone()),
            Origin::Alone(codec, values) => {
                state.extend(values);
                (None, codec)
            }
        };
        let scope = Scope { state, cancel: cancel.clone(), deadline, session, codec };
        let cx = Context::scoped(Arc::new(message), 1, Arc::new(scope));

        // If the handler is dropped, this guard cancels the token that its spawned tasks watch.
        let unfinished = cancel.drop_guard_ref();
        let running = self.run(&cx, operation.map(|it| it.route_index));
        let running = async {
            match deadline {
                Some(deadline) => timeout_at(deadline, running).await.ok(),
                None => Some(running.await),
            }
        };
        let result = match cancel.run_until_cancelled(running).await? {
            Some(result) => {
                unfinished.disarm();
                result
            }
            None => Err(Fault::visible_as(ErrorKind::Timeout, "the call ran out of time")),
        };
        let is_two_way = operation.is_some_and(|it| !it.is_one_way);
        Some(match result.map(|reply| reply.message) {
            Ok(Some(reply)) => Ok(*reply),
            Ok(None) if !is_two_way => Ok(Message::default()),
            Ok(None) => {
                Err(self.to_remote_fault(&cx, Fault::new("a layer gave no reply"), wants_answer))
            }
            Err(fault) => Err(self.to_remote_fault(&cx, fault, wants_answer)),
        })
    }

    async fn run(&self, cx: &Context, route_index: Option<usize>) -> Result<Reply, Fault> {
        let (size, limit) = (cx.message().body().len(), self.0.limits.max_message_size);
        if size > limit {
            let text = format!("the body has {size} bytes, and the service's limit is {limit}");
            return Err(Fault::visible_as(ErrorKind::TooLarge, text));
        }
        let unreadable = |text| Fault::visible_as(ErrorKind::InvalidMessage, text);
        cx.message().check_format().map_err(unreadable)?;
        let _permit = self.0.throttle.acquire().await;
        let span = self.0.spans.attempt(cx.message(), 1);
        let running = self.0.metrics.as_ref().map(|metrics| metrics.start(None));
        let started = Instant::now();
        let result = self.call_handler(cx, &span, route_index, started).await;
        if let Some(running) = running {
            running.end(route_index, result.is_ok(), started.elapsed());
        }
        match &result {
            Ok(_) => _ = self.0.handled.fetch_add(1, Relaxed),
            Err(fault) => record_fault(&span, fault),
        }
        result
    }

    /// Calls the handler through its layers. Turns a panic into a fault, and records whether the
    /// first poll was quick.
    async fn call_handler(
        &self,
        cx: &Context,
        span: &Span,
        route_index: Option<usize>,
        started: Instant,
    ) -> Result<Reply, Fault> {
        let mut was_quick = route_index.map(|route_index| &self.0.was_quick[route_index]);
        let mut calling = pin!(async {
            match &self.0.layered {
                None => handle(&self.0.routes, cx).await,
                Some(layered) => Ok(layered.clone().ready().await?.call(cx.clone()).await?),
            }
        });
        poll_fn(|waker| {
            let _entered = span.enter();
            let polled = catch_unwind(AssertUnwindSafe(|| calling.as_mut().poll(waker)));
            if let Some(was_quick) = was_quick.take() {
                let is_quick = started.elapsed() < QUICK;
                if was_quick.load(Relaxed) != is_quick {
                    was_quick.store(is_quick, Relaxed);
                }
            }
            polled.unwrap_or_else(|panic| Poll::Ready(Err(Fault::from_panic(&*panic))))
        })
        .await
    }
}

/// The service inside the layers: it checks the policy, decodes the call and runs the handler.
pub(super) async fn handle(routes: &Routes, cx: &Context) -> Result<Reply, Fault> {
    routes.answer(cx, cx.codec()).await
}
