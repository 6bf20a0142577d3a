//! The task that moves an endpoint along, from its start to its shutdown.

use std::{future::poll_fn, pin::pin, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{
    Stop, Worker,
    callbacks::Callbacks,
    crew::Shared,
    handle::Handler,
    ledger::Ledger,
    receive::{Connection, Event},
    settle::Lane,
};
use crate::Fault;

// What a shutdown may take past its deadline.
/// For cancelled handlers to return.
const CANCEL_GRACE: Duration = Duration::from_millis(250);
/// For the last settlements.
const SETTLE_GRACE: Duration = Duration::from_millis(500);
/// For the close.
const CLOSE_GRACE: Duration = Duration::from_secs(1);
/// The longest that a close may take before the deadline.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Driver {
    shared: Arc<Shared>,
    connection: Connection,
    handler: Handler,
    runners: JoinSet<()>,
    callbacks: Arc<Callbacks>,
    calling_back: JoinSet<(usize, usize)>,
    drain: Duration,
}

impl Driver {
    pub(super) fn new(worker: Worker) -> Self {
        let Worker { shared, connection, handler, callbacks, concurrency, drain } = worker;
        let runners = (0..concurrency).map(|slot| handler.clone().run(Arc::clone(&shared), slot));
        Self {
            runners: runners.collect(),
            shared,
            connection,
            handler,
            callbacks: Arc::new(callbacks),
            calling_back: JoinSet::new(),
            drain,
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
            ledger.finish_all(|attempt| self.handler.conclude(attempt, fault(), self.drain));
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
        event: Option<Event>,
        is_done: fn(&Ledger) -> bool,
    ) -> (Option<Instant>, bool) {
        let now = Instant::now();
        let mut failure = None;
        let (reports, due, done) = self.shared.update(|ledger| {
            match event {
                Some(Event::Received(deliveries)) => ledger.admit(deliveries, now),
                Some(Event::Recalled(receipts)) => ledger.recall(receipts),
                Some(Event::Settled(lane, results)) => failure = ledger.settled(lane, results, now),
                Some(Event::Disconnected(error)) => ledger.disconnected(error),
                Some(Event::Reconnected) => ledger.reconnected(),
                None => {}
            }
            ledger.advance(now);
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
            (ledger.take_reports(), ledger.next_due(), is_done(ledger))
        });
        if let Some(error) = failure {
            let address = self.shared.status().address;
            tracing::error!(address, %error, "cannot settle; the message stays with the broker");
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
