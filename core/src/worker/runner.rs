//! The tasks that run attempts, each through decoding, the layers and the handler.

use std::{
    future::poll_fn,
    mem,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use tokio::{task, time::Instant};
use tokio_util::sync::CancellationToken;
use tower::{Service, ServiceExt};
use tracing::Span;

use super::{
    attempt::{Attempt, AttemptResult},
    policy::RetryPolicy,
    shared::SharedState,
};
use crate::{
    endpoint::{Endpoint, Routes},
    error::Result,
    handler::{Context, Extensions, Next, Reply, Router, Scope},
    outcome::{Fault, Outcome, Reason},
    telemetry::{AttemptMetrics, Spans, record_fault},
    transport::{Address, skipped_error},
};

/// How long a runner goes on with handlers that never wait, before it lets other tasks run.
const TIME_SLICE: Duration = Duration::from_micros(500);

/// All that is needed to turn a message into an outcome. Each runner task has a clone.
#[derive(Clone)]
pub(super) struct Runner {
    pub(super) address: Address,
    routes: Arc<Routes>,
    /// The routes inside their layers, if there are any.
    layered: Option<Next>,
    state: Extensions,
    retry_policy: RetryPolicy,
    timeout: Option<Duration>,
    max_message_size: usize,
    has_breaker: bool,
    spans: Arc<Spans>,
    metrics: Option<Arc<AttemptMetrics>>,
    /// Cancelled at the drain deadline.
    pub(super) cancel: CancellationToken,
}

impl Runner {
    pub(super) fn new(
        endpoint: &Endpoint,
        address: &Address,
        router: Router,
        host_state: &Extensions,
    ) -> Result<Self> {
        let routes = Routes::new(router, endpoint).and_then(Routes::for_queue);
        let routes = Arc::new(routes.map_err(|error| error.at(address))?);
        let (layers, inner) = (&endpoint.layers, Arc::clone(&routes));
        let innermost = tower::service_fn(move |cx: Context| {
            let routes = Arc::clone(&inner);
            async move {
                let handled = async { routes.dispatch(&cx)?.await };
                handled.await.map(|()| Reply::default()).map_err(Fault::into_error)
            }
        });
        Ok(Self {
            address: address.clone(),
            layered: (!layers.is_empty()).then(|| Next::around(innermost, layers)),
            has_breaker: endpoint.circuit_breaker.is_some(),
            spans: Arc::new(Spans::new(address)),
            metrics: AttemptMetrics::new(address, routes.names()).map(Arc::new),
            routes,
            state: endpoint.state.with_defaults(host_state),
            retry_policy: RetryPolicy::new(endpoint.retries, address.clone()),
            timeout: endpoint.timeout,
            max_message_size: endpoint.max_message_size,
            cancel: CancellationToken::new(),
        })
    }

    /// Takes attempts one after another until the task is aborted.
    pub(super) async fn run(self, shared: Arc<SharedState>, slot: usize) {
        let scope = self.scope(self.cancel.clone(), None);
        loop {
            let (first, mut now) = shared.next(slot).await;
            let mut next = Some(first);
            let mut busy = Duration::ZERO;
            let mut go_on = true;
            while let Some(attempt) = next {
                let span = self.spans.attempt(&attempt.message, attempt.number);
                let in_flight = self.metrics.as_ref().map(|metrics| metrics.start(attempt.sent_at));
                let (result, waited) = self.attempt(&attempt, &shared, &scope, &span).await;
                let started = mem::replace(&mut now, Instant::now());
                let elapsed = now - started;
                busy = if waited { Duration::ZERO } else { busy + elapsed };
                if let Some(in_flight) = in_flight {
                    in_flight.end(self.routes.index_of(&attempt.message), result.is_ok(), elapsed);
                }
                if let Err(fault) = &result {
                    record_fault(&span, fault);
                }
                let suspends = || self.has_breaker && shared.fault(slot, now);
                let result = span.in_scope(|| self.classify(attempt, result, elapsed, suspends));
                drop(span);
                // Tokio runs a task that this one wakes on this thread, once this one yields. A
                // handler that waits gains nothing from going before the driver, and might block it.
                next = shared.finish(
                    slot,
                    result,
                    (!waited).then_some(elapsed),
                    now,
                    |wakes_driver| {
                        go_on = busy < TIME_SLICE && !(waited && wakes_driver);
                        go_on
                    },
                );
            }
            if !go_on {
                task::yield_now().await;
            }
        }
    }

    fn scope(&self, cancel: CancellationToken, deadline: Option<Instant>) -> Arc<Scope> {
        Arc::new(Scope { state: self.state.clone(), cancel, deadline, session: None, codec: None })
    }

    /// Returns the result, and whether the handler ever had to wait.
    async fn attempt(
        &self,
        attempt: &Attempt,
        shared: &SharedState,
        scope: &Arc<Scope>,
        span: &Span,
    ) -> (Result<(), Fault>, bool) {
        let mut waited = false;
        let mut call = pin!(self.call_with_limits(attempt, scope));
        let result = poll_fn(|cx| {
            let _entered = span.enter();
            let polled = catch_unwind(AssertUnwindSafe(|| call.as_mut().poll(cx)));
            if matches!(polled, Ok(Poll::Pending))
                && !mem::replace(&mut waited, true)
                && attempt.is_single_runner
            {
                shared.end_single_runner_mode();
            }
            polled.unwrap_or_else(|panic| Poll::Ready(Err(Fault::from_panic(&*panic))))
        });
        (result.await, waited)
    }

    async fn call_with_limits(&self, attempt: &Attempt, scope: &Arc<Scope>) -> Result<(), Fault> {
        if let Some(last_error) = &attempt.skip {
            return Err(Fault::with_reason(Reason::Skipped, skipped_error(last_error)));
        }
        if let Some(times) = attempt.over_crash_limit {
            let times = if times == 1 { "once".into() } else { format!("{times} times") };
            let text = format!("the process died {times} while the endpoint ran only this message");
            return Err(Fault::with_reason(Reason::Crashed, text));
        }
        attempt.message.check_format().map_err(|text| {
            Fault::with_reason(Reason::NewerFormat, format!("{text}; upgrade the worker"))
        })?;
        let (size, limit) = (attempt.message.body().len(), self.max_message_size);
        if size > limit {
            let text = format!("the body has {size} bytes, and the limit is {limit}");
            return Err(Fault::with_reason(Reason::TooLarge, text));
        }
        let context = |scope| Context::scoped(Arc::clone(&attempt.message), attempt.number, scope);
        let Some(limit) = self.timeout else { return self.call(context(Arc::clone(scope))).await };

        let (cancel, deadline) = (self.cancel.child_token(), Instant::now() + limit);
        let call = self.call(context(self.scope(cancel.clone(), Some(deadline))));
        tokio::time::timeout_at(deadline, call).await.unwrap_or_else(|_| {
            cancel.cancel();
            Err(Fault::new(format!("timed out after {}", humantime::format_duration(limit))))
        })
    }

    async fn call(&self, cx: Context) -> Result<(), Fault> {
        match &self.layered {
            None => self.routes.dispatch(&cx)?.await,
            // A fresh clone, so that a call that is dropped while it waits to be ready keeps no capacity.
            Some(layered) => Ok(layered.clone().ready().await?.call(cx).await.map(drop)?),
        }
    }

    /// `breaker_suspends` is called for a retryable fault.
    pub(super) fn classify(
        &self,
        attempt: Attempt,
        result: Result<(), Fault>,
        elapsed: Duration,
        breaker_suspends: impl FnOnce() -> bool,
    ) -> AttemptResult {
        let Err(fault) = result else {
            return AttemptResult::Decided(attempt.report(Outcome::Handled, elapsed), None);
        };
        let is_cancelled = self.cancel.is_cancelled();
        self.retry_policy.classify(attempt, fault, elapsed, is_cancelled, breaker_suspends)
    }
}
