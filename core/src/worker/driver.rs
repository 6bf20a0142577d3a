//! The task that runs an endpoint from its start to its shutdown. It passes the connection's events
//! to the state machine, and spawns the runners and the callbacks.

use std::{future::poll_fn, mem, pin::pin, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{
    Worker,
    connection::Connection,
    health_log::HealthLog,
    runner::Runner,
    shared::SharedState,
    state::{Event, WorkerState},
};
use crate::{
    endpoint::Callbacks,
    outcome::Fault,
    shutdown::Stop,
    telemetry::{Gauges, fill_in_sent_at},
};

/// How long past the deadline a shutdown waits for cancelled handlers to return.
const CANCEL_GRACE: Duration = Duration::from_millis(250);
/// How long it then waits for the last settlements.
const SETTLE_GRACE: Duration = Duration::from_millis(500);
/// How long it then waits for the connection to close.
const CLOSE_GRACE: Duration = Duration::from_secs(1);
/// The longest that a close may take before the deadline.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// How often the endpoint's health is checked, since a stall, a hung handler or a hung settlement
/// wakes nobody.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Driver {
    shared: Arc<SharedState>,
    connection: Connection,
    runner: Runner,
    runners: JoinSet<()>,
    /// How many runners have been spawned.
    spawned: usize,
    callbacks: Arc<Callbacks>,
    /// Each task ends with the count and the size of its reports.
    callback_tasks: JoinSet<(usize, usize)>,
    drain: Duration,
    gauges: Option<Gauges>,
    /// Whether the receiver has a status of its own to report.
    has_receiver_status: bool,
    health_log: HealthLog,
    next_check: Instant,
    /// Whether the breaker was open at the last step.
    breaker_open: bool,
}

impl Worker {
    pub(crate) fn run(self, stop: Stop) -> impl Future<Output = ()> + Send {
        Driver::new(self).run(stop)
    }
}

impl Driver {
    pub(super) fn new(worker: Worker) -> Self {
        let Worker { shared, connection, runner, callbacks, mut gauges, drain } = worker;
        if let Some(gauges) = &mut gauges {
            gauges.update(shared.update(|state| state.gauge_values(Instant::now())));
        }
        Self {
            runners: JoinSet::new(),
            spawned: 0,
            shared,
            has_receiver_status: connection.status().is_some(),
            connection,
            runner,
            callbacks: Arc::new(callbacks),
            callback_tasks: JoinSet::new(),
            drain,
            gauges,
            health_log: HealthLog::default(),
            next_check: Instant::now(),
            breaker_open: false,
        }
    }

    pub(super) async fn run(mut self, stop: Stop) {
        self.drive(stop.intake.cancelled(), |_| false).await;

        self.shared.update(WorkerState::drain);
        self.connection.stop_intake();
        let mut deadline = Instant::now() + self.drain;
        let time_is_up = async {
            _ = timeout_at(deadline, stop.handlers.cancelled()).await;
        };
        if !self.drive(time_is_up, WorkerState::is_empty).await {
            deadline = Instant::now();
            self.cancel().await;
        }

        let now = Instant::now();
        let limit = (deadline.max(now) + CLOSE_GRACE).min(now + CLOSE_TIMEOUT);
        match timeout_at(limit, self.connection.close()).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::warn!(%error, "the close failed; messages may run again"),
            Err(_) => tracing::warn!("the close timed out; messages may run again"),
        }
    }

    async fn cancel(&mut self) {
        tracing::warn!(running = self.shared.status().running, "the drain is over; cancelling");
        self.runner.cancel.cancel();
        if self.drive(sleep(CANCEL_GRACE), WorkerState::is_empty).await {
            return;
        }
        // A handler that blocks its thread cannot be aborted, so nothing waits for the runners.
        self.runners.abort_all();
        let deadline = Instant::now() + SETTLE_GRACE;
        // Under at most once an ack may yet be confirmed, and then the worker has the only copy.
        let empty_or_acked = |state: &WorkerState| state.is_empty() || state.startable() > 0;
        while !self.cancel_attempts() && self.drive(sleep_until(deadline), empty_or_acked).await {}
    }

    /// Ends every attempt as cancelled. Returns whether that leaves nothing to settle.
    fn cancel_attempts(&self) -> bool {
        let fault = || Err(Fault::new("cancelled at shutdown"));
        self.shared.update(|state| {
            state.finish_all(Instant::now(), |attempt| {
                self.runner.classify(attempt, fault(), self.drain, || false)
            });
            state.is_empty()
        })
    }

    /// Runs the endpoint until `is_done` or `interrupted`. Returns whether it is done.
    async fn drive(&mut self, interrupted: impl Future, is_done: fn(&WorkerState) -> bool) -> bool {
        let mut interrupted = pin!(interrupted);
        let mut timer = pin!(sleep_until(Instant::now()));
        let mut event = None;
        loop {
            let (due, done) = self.step(event.take(), is_done);
            if done {
                return true;
            }
            if let Some(due) = due.filter(|&due| due != timer.deadline()) {
                timer.as_mut().reset(due);
            }
            // A transport that is always ready must not keep the runners off this thread.
            tokio::task::consume_budget().await;
            tokio::select! {
                biased;
                _ = &mut interrupted => return false,
                Some(Ok((reports, bytes))) = self.callback_tasks.join_next() => {
                    self.shared.update(|state| state.callbacks_ended(reports, bytes));
                }
                next = poll_fn(|cx| self.connection.poll_event(cx)) => event = Some(next),
                () = self.shared.changed() => {}
                () = &mut timer, if due.is_some() => {}
                Some(Err(ended)) = self.runners.join_next() => {
                    // A runner's panic ends the endpoint, or its slot and its key would stay taken.
                    if let Ok(panic) = ended.try_into_panic() {
                        std::panic::resume_unwind(panic);
                    }
                }
            }
        }
    }

    /// Applies an event, and starts all that follows from it. Returns when the next timer is due,
    /// and whether the state `is_done`.
    fn step(
        &mut self,
        mut event: Option<Event>,
        is_done: fn(&WorkerState) -> bool,
    ) -> (Option<Instant>, bool) {
        let now = Instant::now();
        if let (Some(Event::Received(deliveries)), Some(_)) = (&mut event, &self.gauges) {
            deliveries.iter_mut().for_each(fill_in_sent_at);
        }
        if self.next_check <= now {
            self.check_health(now);
        }
        let mut needs_check = self.gauges.is_some() || self.has_receiver_status;
        let (mut refusal, mut values, mut runners, mut breaker_open) = (None, None, 0, false);
        let ((reports, due, done), check) = self.shared.step(now, |state| {
            refusal = state.step(event, now, &mut self.connection);
            values = self.gauges.is_some().then(|| state.gauge_values(now));
            (runners, breaker_open) = (state.runners(), state.is_breaker_open());
            needs_check = needs_check || state.needs_health_check();
            (state.take_reports(), state.next_due(), is_done(state))
        });
        let due = due.into_iter().chain(check).chain(needs_check.then_some(self.next_check)).min();
        for slot in mem::replace(&mut self.spawned, runners)..runners {
            self.runners.spawn(self.runner.clone().run(Arc::clone(&self.shared), slot));
        }
        if let (Some(gauges), Some(values)) = (&mut self.gauges, values) {
            gauges.update(values);
        }
        let address = &self.runner.address;
        match (mem::replace(&mut self.breaker_open, breaker_open), breaker_open) {
            (false, true) => tracing::warn!(%address, "the circuit breaker has opened"),
            (true, false) => tracing::info!(%address, "the circuit breaker has closed"),
            _ => {}
        }
        if let Some(error) = refusal {
            tracing::error!(%address, %error, "cannot settle; the message stays with the broker");
        }
        if !reports.is_empty() {
            self.callback_tasks.spawn(Arc::clone(&self.callbacks).run(reports));
        }
        (due, done)
    }

    fn check_health(&mut self, now: Instant) {
        self.next_check = now + CHECK_INTERVAL;
        let status = self.connection.status().unwrap_or_default();
        let error = status.error.clone();
        let findings = self.shared.update(|state| state.check_health(status, now));
        self.health_log.write(&self.runner.address, findings, error, now);
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.runners.abort_all();
        for message in self.shared.update(WorkerState::stop) {
            tracing::error!(id = message.id(), "an at-most-once message may be lost at shutdown");
        }
        self.runner.cancel.cancel();
    }
}
