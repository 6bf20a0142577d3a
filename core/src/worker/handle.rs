//! Running one attempt: decoding, the layers and the handler.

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
    crew::Shared,
    job::{Attempt, Ending},
};
use crate::{
    endpoint::{Endpoint, Retries, Routes},
    error::Result,
    handler::{Context, Extensions, Next, Reply, Router, Scope},
    outcome::{DeadLetter, Fault, Outcome, Reason, Report, RetryAction},
    telemetry::{AttemptMetrics, Spans, record_fault},
    transport::{Address, MAX_WAIT},
};

/// How long a runner goes on with handlers that never wait, before it lets other tasks run.
const TIME_SLICE: Duration = Duration::from_micros(500);

/// All that a runner needs to turn a message into an outcome. Each runner has a clone.
#[derive(Clone)]
pub(super) struct Handler {
    pub(super) address: Address,
    routes: Arc<Routes>,
    /// The routes inside their layers, if there are any.
    layered: Option<Next>,
    state: Extensions,
    retries: Retries,
    timeout: Option<Duration>,
    max_message_size: usize,
    has_breaker: bool,
    spans: Arc<Spans>,
    meters: Option<Arc<AttemptMetrics>>,
    /// Cancelled at the drain deadline.
    pub(super) cancel: CancellationToken,
}

impl Handler {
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
            meters: AttemptMetrics::new(address, routes.names()).map(Arc::new),
            routes,
            state: endpoint.state.with_defaults(host_state),
            retries: endpoint.retries,
            timeout: endpoint.timeout,
            max_message_size: endpoint.max_message_size,
            cancel: CancellationToken::new(),
        })
    }

    /// A runner: it takes attempts one after another until its task is aborted.
    pub(super) async fn run(self, shared: Arc<Shared>, slot: usize) {
        let scope = self.scope(self.cancel.clone(), None);
        loop {
            let (first, mut now) = shared.next(slot).await;
            let mut next = Some(first);
            let mut busy = Duration::ZERO;
            let mut go_on = true;
            while let Some(attempt) = next {
                let span = self.spans.attempt(&attempt.message, attempt.number);
                let in_flight = self.meters.as_ref().map(|meters| meters.start(attempt.sent_at));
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
                let is_spared = || self.has_breaker && shared.fault(slot, now);
                let ending = span.in_scope(|| self.conclude(attempt, result, elapsed, is_spared));
                drop(span);
                // A task that we wake runs on this thread, after us. Handlers that wait gain
                // nothing from going first, and the next one might block.
                next = shared.finish(
                    slot,
                    ending,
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
        shared: &Shared,
        scope: &Arc<Scope>,
        span: &Span,
    ) -> (Result<(), Fault>, bool) {
        let mut waited = false;
        let mut call = pin!(self.call_in_time(attempt, scope));
        let result = poll_fn(|cx| {
            let _entered = span.enter();
            let polled = catch_unwind(AssertUnwindSafe(|| call.as_mut().poll(cx)));
            if matches!(polled, Ok(Poll::Pending))
                && !mem::replace(&mut waited, true)
                && attempt.is_solo
            {
                shared.end_solo();
            }
            polled.unwrap_or_else(|panic| Poll::Ready(Err(Fault::from_panic(&*panic))))
        });
        (result.await, waited)
    }

    async fn call_in_time(&self, attempt: &Attempt, scope: &Arc<Scope>) -> Result<(), Fault> {
        if let Some(times) = attempt.crashed {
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
            // A fresh clone, so that one dropped while it waited to be ready keeps no capacity.
            Some(layered) => Ok(layered.clone().ready().await?.call(cx).await.map(drop)?),
        }
    }

    /// `is_spared` is asked about each fault that a retry could mend.
    pub(super) fn conclude(
        &self,
        attempt: Attempt,
        result: Result<(), Fault>,
        elapsed: Duration,
        is_spared: impl FnOnce() -> bool,
    ) -> Ending {
        let Err(fault) = result else {
            return Ending::Decided(attempt.report(Outcome::Handled, elapsed), None);
        };
        // Under at most once there is no going back, so a cancelled message is dead-lettered.
        if self.cancel.is_cancelled() && !self.retries.at_most_once {
            return Ending::Cancelled;
        }
        let error = fault.summary();
        let Attempt { message, number, .. } = &attempt;
        let (address, id, op) = (&self.address, message.id(), message.op());
        let least_wait = match fault.retry_action() {
            RetryAction::Retry => Some(Duration::ZERO),
            RetryAction::RetryAfter(wait) => Some(wait.min(MAX_WAIT)),
            RetryAction::GiveUp(_) => None,
        };
        if let Some(wait) = least_wait
            && is_spared()
        {
            tracing::warn!(%address, id, op, attempt = number, error, "will retry, uncharged");
            return Ending::Spared(wait);
        }
        let outcome = self.retries.decide(fault.retry_action(), *number, fastrand::f64());
        let mut dead_letter = None;
        match outcome {
            Outcome::DeadLettered(reason) => {
                tracing::error!(
                    %address, id, op, attempt = number, %reason, error,
                    "dead-lettering; mend the cause, then `wirecall dlq redrive`",
                );
                let copy = DeadLetter::copy(message, reason, error, *number, address.to_string());
                dead_letter = Some(Arc::new(copy));
            }
            Outcome::Discarded(reason) => {
                tracing::error!(%address, id, op, attempt = number, %reason, error, "discarding");
            }
            Outcome::Retrying(wait) => {
                tracing::warn!(%address, id, op, attempt = number, ?wait, error, "will retry");
            }
            Outcome::Handled => {}
        }
        let report = Report { fault: Some(Arc::new(fault)), ..attempt.report(outcome, elapsed) };
        Ending::Decided(report, dead_letter)
    }
}
