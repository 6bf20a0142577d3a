//! The task that moves an endpoint along, from its start to its shutdown.

use std::{future::poll_fn, mem, pin::pin, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{
    Worker,
    crew::Shared,
    handle::Handler,
    ledger::Ledger,
    receive::{Connection, Event},
    settle::Lane,
};
use crate::{
    endpoint::Callbacks,
    outcome::Fault,
    shutdown::Stop,
    telemetry::{Gauges, fill_in_sent_at},
};

// What a shutdown may take past its deadline.
/// For cancelled handlers to return.
const CANCEL_GRACE: Duration = Duration::from_millis(250);
/// For the last settlements.
const SETTLE_GRACE: Duration = Duration::from_millis(500);
/// For the close.
const CLOSE_GRACE: Duration = Duration::from_secs(1);
/// The longest that a close may take before the deadline.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// How often the gauges are read when nothing happens, since a hung settlement wakes nobody.
const READING_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Driver {
    shared: Arc<Shared>,
    connection: Connection,
    handler: Handler,
    runners: JoinSet<()>,
    /// How many runners have been started.
    hired: usize,
    callbacks: Arc<Callbacks>,
    calling_back: JoinSet<(usize, usize)>,
    drain: Duration,
    gauges: Option<Gauges>,
    next_reading: Instant,
    /// Whether the breaker was open at the last step.
    tripped: bool,
}

impl Worker {
    pub(crate) fn run(self, stop: Stop) -> impl Future<Output = ()> + Send {
        Driver::new(self).run(stop)
    }
}

impl Driver {
    pub(super) fn new(worker: Worker) -> Self {
        let Worker { shared, connection, handler, callbacks, mut gauges, drain } = worker;
        if let Some(gauges) = &mut gauges {
            gauges.update(shared.update(|ledger| ledger.reading(Instant::now())));
        }
        Self {
            runners: JoinSet::new(),
            hired: 0,
            shared,
            connection,
            handler,
            callbacks: Arc::new(callbacks),
            calling_back: JoinSet::new(),
            drain,
            gauges,
            next_reading: Instant::now(),
            tripped: false,
        }
    }

    pub(super) async fn run(mut self, stop: Stop) {
        self.drive(stop.intake.cancelled(), |_| false).await;

        self.shared.update(Ledger::drain);
        self.connection.stop_intake();
        let mut deadline = Instant::now() + self.drain;
        let time_is_up = async {
            _ = timeout_at(deadline, stop.handlers.cancelled()).await;
        };
        if !self.drive(time_is_up, Ledger::is_empty).await {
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
        self.handler.cancel.cancel();
        if self.drive(sleep(CANCEL_GRACE), Ledger::is_empty).await {
            return;
        }
        // A handler that blocks its thread cannot be aborted, so nothing waits for the runners.
        self.runners.abort_all();
        let deadline = Instant::now() + SETTLE_GRACE;
        // Under at most once a claim may yet be confirmed, and then we have the only copy.
        let empty_or_claimed = |ledger: &Ledger| ledger.is_empty() || ledger.startable() > 0;
        while !self.cancel_attempts() && self.drive(sleep_until(deadline), empty_or_claimed).await {
        }
    }

    /// Ends every attempt as cancelled. Returns whether that leaves nothing to settle.
    fn cancel_attempts(&self) -> bool {
        let fault = || Err(Fault::new("cancelled at shutdown"));
        self.shared.update(|ledger| {
            ledger.finish_all(Instant::now(), |attempt| {
                self.handler.conclude(attempt, fault(), self.drain, || false)
            });
            ledger.is_empty()
        })
    }

    /// Works until `is_done`, and returns true, or until `interrupted`.
    async fn drive(&mut self, interrupted: impl Future, is_done: fn(&Ledger) -> bool) -> bool {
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
                Some(Ok((reports, bytes))) = self.calling_back.join_next() => {
                    self.shared.update(|ledger| ledger.reported(reports, bytes));
                }
                next = poll_fn(|cx| self.connection.poll_event(cx)) => event = Some(next),
                () = self.shared.changed() => {}
                () = &mut timer, if due.is_some() => {}
                Some(Err(ended)) = self.runners.join_next() => {
                    // Its slot would stay taken for ever, and its key with it.
                    if let Ok(panic) = ended.try_into_panic() {
                        std::panic::resume_unwind(panic);
                    }
                }
            }
        }
    }

    /// Enters an event in the ledger, and starts all that follows from it.
    fn step(
        &mut self,
        mut event: Option<Event>,
        is_done: fn(&Ledger) -> bool,
    ) -> (Option<Instant>, bool) {
        let now = Instant::now();
        if let (Some(Event::Received(deliveries)), Some(_)) = (&mut event, &self.gauges) {
            deliveries.iter_mut().for_each(fill_in_sent_at);
        }
        let (mut failure, mut reading, mut runners, mut tripped) = (None, None, 0, false);
        let ((reports, due, done), check) = self.shared.step(now, |ledger| {
            match event {
                Some(Event::Received(deliveries)) => ledger.admit(deliveries, now),
                Some(Event::Recalled(receipts)) => ledger.recall(receipts),
                Some(Event::Settled(lane, results)) => failure = ledger.settled(lane, results, now),
                Some(Event::Marked) => ledger.marked(),
                Some(Event::Disconnected(error)) => ledger.disconnected(error),
                Some(Event::Reconnected) => ledger.reconnected(),
                None => {}
            }
            ledger.advance(now);
            if let Some(marks) = ledger.next_marks() {
                self.connection.mark(marks);
            }
            for lane in Lane::ALL {
                if self.connection.can_settle(lane)
                    && let Some(batch) = ledger.next_batch(lane, now)
                {
                    self.connection.settle(lane, batch);
                }
            }
            if let Some(room) = ledger.room(now) {
                self.connection.receive(room);
            }
            reading = self.gauges.is_some().then(|| ledger.reading(now));
            (runners, tripped) = (ledger.runners(), ledger.is_tripped());
            (ledger.take_reports(), ledger.next_due(), is_done(ledger))
        });
        let mut due = due.into_iter().chain(check).min();
        for slot in mem::replace(&mut self.hired, runners)..runners {
            self.runners.spawn(self.handler.clone().run(Arc::clone(&self.shared), slot));
        }
        if let (Some(gauges), Some(reading)) = (&mut self.gauges, reading) {
            gauges.update(reading);
            if self.next_reading <= now {
                self.next_reading = now + READING_INTERVAL;
            }
            due = due.into_iter().chain([self.next_reading]).min();
        }
        let address = &self.handler.address;
        match (mem::replace(&mut self.tripped, tripped), tripped) {
            (false, true) => tracing::warn!(%address, "the circuit breaker has opened"),
            (true, false) => tracing::info!(%address, "the circuit breaker has closed"),
            _ => {}
        }
        if let Some(error) = failure {
            tracing::error!(%address, %error, "cannot settle; the message stays with the broker");
        }
        if !reports.is_empty() {
            self.calling_back.spawn(Arc::clone(&self.callbacks).run(reports));
        }
        (due, done)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.runners.abort_all();
        for message in self.shared.update(Ledger::stop) {
            tracing::error!(id = message.id(), "an at-most-once message may be lost at shutdown");
        }
        self.handler.cancel.cancel();
    }
}
