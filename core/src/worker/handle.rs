//! Running one attempt: decoding, the layers and the handler.

use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use tokio::{task, time::Instant};
use tokio_util::sync::CancellationToken;
use tower::{Service, ServiceExt};

use super::{
    crew::Shared,
    decide::Policy,
    job::{Attempt, Ending},
};
use crate::{
    Context, DeadLetter, Endpoint, Fault, Next, Outcome, Reason, Report, Result, Router,
    context::{Extensions, Scope},
    router::Routes,
    transport::Address,
};

/// How long a runner goes on with handlers that never wait, before it lets other tasks run.
const TIME_SLICE: Duration = Duration::from_micros(500);

/// All that a runner needs to turn a message into an outcome. Each runner has a clone.
#[derive(Clone)]
pub(super) struct Handler {
    address: Address,
    routes: Arc<Routes>,
    /// The routes inside their layers, if there are any.
    layered: Option<Next>,
    state: Extensions,
    policy: Policy,
    timeout: Option<Duration>,
    max_message_size: usize,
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
        let routes = router.into_routes(endpoint.codecs.clone());
        let routes = Arc::new(routes.map_err(|error| error.at(address))?);
        let layers = &endpoint.layers;
        Ok(Self {
            address: address.clone(),
            layered: (!layers.is_empty()).then(|| Next::stack(Arc::clone(&routes), layers)),
            routes,
            state: endpoint.state.or(host_state),
            policy: endpoint.policy,
            timeout: endpoint.timeout,
            max_message_size: endpoint.max_message_size,
            cancel: CancellationToken::new(),
        })
    }

    /// A runner: it takes attempts one after another until its task is aborted.
    pub(super) async fn run(mut self, shared: Arc<Shared>, slot: usize) {
        let scope = self.scope(self.cancel.clone());
        loop {
            let mut next = Some(shared.next(slot).await);
            let mut now = Instant::now();
            let mut slice_start = now;
            let mut go_on = true;
            while let Some(attempt) = next {
                let (result, waited) = self.attempt(&attempt, &scope).await;
                let started = std::mem::replace(&mut now, Instant::now());
                if waited {
                    slice_start = now;
                }
                let ending = self.conclude(attempt, result, now - started);
                // A task that we wake runs on this thread, after us. Handlers that wait gain
                // nothing from going first, and the next one might block.
                next = shared.finish(slot, ending, |wakes_driver| {
                    go_on = now - slice_start < TIME_SLICE && !(waited && wakes_driver);
                    go_on
                });
            }
            if !go_on {
                task::yield_now().await;
            }
        }
    }

    fn scope(&self, cancel: CancellationToken) -> Arc<Scope> {
        Arc::new(Scope { state: self.state.clone(), cancel })
    }

    /// Returns the result, and whether the handler ever had to wait.
    async fn attempt(
        &mut self,
        attempt: &Attempt,
        scope: &Arc<Scope>,
    ) -> (Result<(), Fault>, bool) {
        let mut waited = false;
        let mut call = pin!(self.call_in_time(attempt, scope));
        let result = poll_fn(|cx| {
            let polled = catch_unwind(AssertUnwindSafe(|| call.as_mut().poll(cx)));
            waited |= matches!(polled, Ok(Poll::Pending));
            polled.unwrap_or_else(|panic| Poll::Ready(Err(Fault::from_panic(&*panic))))
        });
        (result.await, waited)
    }

    async fn call_in_time(&mut self, attempt: &Attempt, scope: &Arc<Scope>) -> Result<(), Fault> {
        let (size, limit) = (attempt.message.body().len(), self.max_message_size);
        if size > limit {
            let text = format!("the body has {size} bytes, and the limit is {limit}");
            return Err(Fault::giving_up(Reason::TooLarge, text));
        }
        let context = |scope| Context::scoped(Arc::clone(&attempt.message), attempt.number, scope);
        let Some(limit) = self.timeout else { return self.call(context(Arc::clone(scope))).await };

        let cancel = self.cancel.child_token();
        let call = self.call(context(self.scope(cancel.clone())));
        tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
            cancel.cancel();
            Err(Fault::new(format!("timed out after {}", humantime::format_duration(limit))))
        })
    }

    async fn call(&mut self, cx: Context) -> Result<(), Fault> {
        match &self.layered {
            None => self.routes.dispatch(&cx)?.await,
            // A fresh clone, so that one dropped while it waited to be ready keeps no capacity.
            Some(layered) => Ok(layered.clone().ready().await?.call(cx).await.map(drop)?),
        }
    }

    pub(super) fn conclude(
        &self,
        attempt: Attempt,
        result: Result<(), Fault>,
        elapsed: Duration,
    ) -> Ending {
        let Err(fault) = result else {
            return Ending::Decided(attempt.report(Outcome::Handled, elapsed), None);
        };
        // Under at most once there is no going back, so a cancelled message is parked.
        if self.cancel.is_cancelled() && !self.policy.at_most_once {
            return Ending::Cancelled;
        }
        let outcome = self.policy.decide(fault.remedy(), attempt.number, fastrand::f64());
        let error = fault.summary();
        let Attempt { message, number } = &attempt;
        let (address, id, op) = (&self.address, message.id(), message.op());
        let mut dead_letter = None;
        match outcome {
            Outcome::DeadLettered(reason) => {
                tracing::error!(%address, id, op, attempt = number, %reason, error, "dead-lettering");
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
