//! The things that the driver, the runners and the broker do when nothing goes wrong.

use std::{mem, time::Duration};

use super::{
    Simulation,
    history::index_of,
    process::Phase,
    scenario::{Behaviour, Injected, Party},
};
use crate::{
    error::{Error, ErrorKind},
    outcome::{Fault, Outcome, Reason},
    worker::{
        attempt::AttemptResult,
        state::{BatchKind, Event},
    },
};

#[derive(Clone, Copy, Debug)]
enum Step {
    /// The driver runs, because it was woken or its timer is due.
    Drive,
    Deliver,
    /// The broker applies a batch.
    Apply(BatchKind),
    /// The worker gets the batch's results.
    Answer(BatchKind),
    StoreMarks,
    HearOfRevocation,
    Reconnect,
    Start(usize),
    Finish(usize),
    EndCallbacks,
    EndShutdown,
}

impl Step {
    fn party(self) -> Party {
        match self {
            Self::Drive | Self::Reconnect | Self::EndShutdown => Party::Driver,
            Self::Deliver | Self::HearOfRevocation => Party::Deliveries,
            Self::Apply(_) | Self::Answer(_) | Self::StoreMarks => Party::Settlements,
            Self::Start(_) | Self::Finish(_) => Party::Handlers,
            Self::EndCallbacks => Party::Callbacks,
        }
    }
}

impl Simulation<'_> {
    /// Takes one of the steps that are possible now. Returns whether there was one.
    pub(super) fn take_a_step(&mut self) -> bool {
        let mut steps = self.possible_steps();
        if self.has_faults {
            steps.retain(|step| {
                !self.scenario.slow.contains(&step.party()) || self.rng.u8(..16) == 0
            });
        }
        let Some(step) = self.rng.choice(steps) else { return false };
        self.trace.push(format!("{step:?}"));
        let connection = &mut self.process.connection;
        match step {
            Step::Drive => self.drive(None),
            Step::Deliver => self.deliver(),
            Step::Apply(kind) => self.apply(kind),
            Step::Answer(kind) => {
                let results = connection.batches[kind as usize].take().unwrap().results.unwrap();
                let is_refusal = |error: &Error| error.kind() == ErrorKind::Refused;
                let was_refused = results.iter().any(|it| it.as_ref().is_err_and(is_refusal));
                self.process.was_refused |= was_refused && self.process.phase != Phase::Consuming;
                self.drive(Some(Event::Settled(kind, results)));
            }
            Step::StoreMarks => {
                let marks = connection.marks.take().unwrap();
                if !self.refuses() {
                    self.broker.mark(&marks);
                }
                self.drive(Some(Event::Marked));
            }
            Step::HearOfRevocation => {
                let receipts = mem::take(&mut connection.revoked);
                self.drive(Some(Event::Revoked(receipts)));
            }
            Step::Reconnect => {
                connection.is_down = false;
                self.drive(Some(Event::Reconnected));
            }
            Step::Start(slot) => self.start(slot),
            Step::Finish(slot) => self.finish_attempt(slot),
            Step::EndCallbacks => {
                let reports = self.process.callbacks.remove(0);
                let bytes = reports.iter().map(|report| report.message.size()).sum();
                self.process.state.callbacks_ended(reports.len(), bytes);
                self.drive(None);
            }
            Step::EndShutdown => self.end_shutdown(),
        }
        self.check_bounds();
        true
    }

    fn possible_steps(&self) -> Vec<Step> {
        let (process, connection) = (&self.process, &self.process.connection);
        let mut steps = Vec::new();
        let mut add = |step, is_possible: bool| steps.extend(is_possible.then_some(step));

        add(Step::Drive, process.is_woken || process.timer.is_some_and(|due| due <= self.now));
        add(Step::Reconnect, connection.is_down);
        add(Step::EndCallbacks, !process.callbacks.is_empty());
        add(Step::EndShutdown, process.phase != Phase::Consuming && process.state.is_empty());
        // The real connection reports a revocation before any other event of its receiver.
        let is_revoking = !connection.revoked.is_empty();
        add(Step::HearOfRevocation, is_revoking);
        add(Step::StoreMarks, connection.marks.is_some() && !is_revoking);
        let has_messages = || !self.broker.deliverable(&self.history, self.now).is_empty();
        add(Step::Deliver, connection.receive.is_some() && !is_revoking && has_messages());
        for (kind, batch) in BatchKind::ALL.into_iter().zip(&connection.batches) {
            let Some(batch) = batch else { continue };
            add(Step::Apply(kind), batch.results.is_none());
            add(Step::Answer(kind), batch.results.is_some() && !is_revoking);
        }
        let can_start = process.state.startable() > 0 && process.phase != Phase::Aborted;
        for (slot, attempt) in process.runners.iter().enumerate() {
            add(Step::Start(slot), attempt.is_none() && can_start);
            add(Step::Finish(slot), attempt.is_some());
        }
        steps
    }

    /// One turn of the driver's loop.
    pub(super) fn drive(&mut self, event: Option<Event>) {
        if self.process.phase == Phase::Aborted {
            self.cancel_attempts();
        }
        let process = &mut self.process;
        let was_receiving = process.connection.receive.is_some();
        process.state.step(event, self.now, &mut process.connection);
        (process.timer, process.is_woken) = (process.state.next_due(), false);
        process.runners.resize_with(process.state.runners(), || None);
        // The driver goes round again for a job whose ack has just been confirmed.
        process.is_woken = process.phase == Phase::Aborted && process.state.startable() > 0;

        if let Some(room) = process.connection.receive.filter(|_| !was_receiving) {
            assert_eq!(process.phase, Phase::Consuming, "the worker receives during a shutdown");
            assert!(!process.is_paused, "the worker receives while it is paused");
            let buffer = self.scenario.limits.messages.max(process.concurrency);
            let held = process.state.status(self.now).held;
            assert!(held + room.messages <= buffer, "it holds {held}, and asks for {room:?}");
            let bytes = self.broker.unsettled_bytes();
            assert!(
                bytes + room.bytes <= self.scenario.limits.bytes,
                "{bytes} bytes, and {room:?}"
            );
        }
        let reports = process.state.take_reports();
        reports.iter().for_each(|report| self.history.reported(report));
        process.callbacks.extend((!reports.is_empty()).then_some(reports));
    }

    fn deliver(&mut self) {
        let room = self.process.connection.receive.take().unwrap();
        let deliverable = self.broker.deliverable(&self.history, self.now);
        let deliveries = self.broker.deliver(deliverable, room, self.now, &mut self.rng);
        for delivery in &deliveries {
            let index = index_of(&delivery.message);
            self.trace.push(format!("  message {index} as {:?}", delivery.receipt));
            if self.process.runners.iter().flatten().any(|it| index_of(&it.message) == index) {
                self.history.reached("a redelivery of a message that is running");
            }
        }
        self.drive(Some(Event::Received(deliveries)));
    }

    fn refuses(&mut self) -> bool {
        self.has_faults
            && self.scenario.faults.contains(&Injected::Refusal)
            && self.rng.u8(..5) == 0
    }

    fn apply(&mut self, kind: BatchKind) {
        let mut batch = self.process.connection.batches[kind as usize].take().unwrap();
        let (mut results, mut is_refusing) = (Vec::new(), false);
        for settlement in &batch.settlements {
            is_refusing = is_refusing || self.refuses();
            let result = if is_refusing {
                self.history.reached("a refused settlement");
                Err(Error::new(ErrorKind::Refused, "the broker refuses"))
            } else if self.process.connection.is_forwarded(kind) {
                self.history.dead_letter_stored(settlement);
                Ok(())
            } else {
                self.broker.settle(settlement, &mut self.history, self.now)
            };
            let receipt = settlement.receipt();
            self.trace.push(format!("  {receipt:?}: {:?}", result.as_ref().map_err(Error::kind)));
            results.push(result);
        }
        batch.results = Some(results);
        self.process.connection.batches[kind as usize] = Some(batch);
    }

    fn start(&mut self, slot: usize) {
        let process = &mut self.process;
        let attempt = process.state.start(slot, self.now).expect("a startable job did not start");
        let index = index_of(&attempt.message);
        self.trace.push(format!("  message {index}, attempt {}", attempt.number));
        self.history.started(&attempt);

        // Under at most once the slot was taken earlier, when the ack was sent.
        if !self.scenario.retries.at_most_once {
            assert!(process.running() < process.concurrency, "too many handlers run");
            assert!(!process.is_paused, "a handler starts while the worker is paused");
            assert_eq!(process.phase, Phase::Consuming, "a handler starts during a shutdown");
        }
        process.starts.push(self.now);
        if let Some((limit, period)) = self.scenario.rate_limit {
            let recent = process.starts.iter().filter(|&&start| self.now < start + period);
            assert!(recent.count() <= limit as usize, "the rate limit is passed");
        }
        let stored = &self.broker.messages[index];
        let is_due = stored.due <= self.now || self.history.messages[index].may_be_held_twice;
        assert!(is_due, "message {index} runs early");
        process.is_woken |= process.state.waits_for_crash_guard();
        process.runners[slot] = Some(attempt);

        // A count above two is stored only for a run alone. A fault can leave one raised.
        let is_isolated = |index: usize| self.broker.messages[index].crashes > 2;
        let mut running =
            process.runners.iter().flatten().filter(|it| it.over_crash_limit.is_none());
        if self.scenario.faults.is_empty() && running.any(|it| is_isolated(index_of(&it.message))) {
            assert_eq!(process.running(), 1, "a suspect does not run alone");
            self.history.reached("an isolated run");
        }
    }

    fn finish_attempt(&mut self, slot: usize) {
        let attempt = self.process.runners[slot].take().unwrap();
        let index = index_of(&attempt.message);
        let message = &self.history.messages[index];
        let is_cancelled = self.process.phase >= Phase::Cancelling;
        // A breaker stays open for as long as nothing succeeds, so then the outage must end too.
        let can_fail = self.has_faults || self.scenario.breaker.is_none();
        let fault = match message.behaviour {
            _ if attempt.skip.is_some() => Some(Fault::with_reason(Reason::Skipped, "skipped")),
            _ if attempt.over_crash_limit.is_some() => {
                Some(Fault::with_reason(Reason::Crashed, "crashed"))
            }
            Behaviour::KillsTheProcess => return self.crash(),
            Behaviour::Fails(times) | Behaviour::Rejects(times)
                if message.runs <= times && can_fail =>
            {
                Some(Fault::new("failed"))
            }
            _ if !can_fail && self.scenario.rejects_after_outage => {
                Some(Fault::permanent("rejected"))
            }
            Behaviour::Rejects(_) => Some(Fault::permanent("rejected")),
            Behaviour::Fails(_) => {
                (is_cancelled && self.rng.bool()).then(|| Fault::new("cancelled"))
            }
        };
        let (process, now) = (&mut self.process, self.now);
        let result = match fault {
            None => AttemptResult::Decided(attempt.report(Outcome::Handled, Duration::ZERO), None),
            Some(fault) => {
                let suspends = || process.state.fault(slot, now);
                process.retry_policy.classify(
                    attempt,
                    fault,
                    Duration::ZERO,
                    is_cancelled,
                    suspends,
                )
            }
        };
        self.trace.push(format!("  message {index}, succeeded: {}", result.is_success()));
        self.history.finished(index, &result);
        process.state.finish(slot, result, now);
        process.is_woken = true;
    }

    fn check_bounds(&mut self) {
        let (process, limits) = (&self.process, self.scenario.limits);
        // The concurrency can have been higher, and the runners are as many as it has been.
        let most_handlers = process.state.runners();
        let (unsettled, buffer) = (self.broker.unsettled(), limits.messages.max(most_handlers));
        // A refusal during a shutdown leaves a receipt behind, but then nothing more is received.
        assert!(unsettled <= buffer, "the worker has {unsettled} unsettled deliveries");
        if unsettled == buffer {
            self.history.reached("a full buffer");
        }
        let held = process.state.status(self.now).held;
        self.history.was_half_full |= held > limits.messages / 2 || limits.bytes < usize::MAX;
        let at_risk = self.history.at_risk();
        assert!(at_risk.len() <= most_handlers, "a crash would lose {at_risk:?}");
        assert_eq!(process.state.status(self.now).running, process.running());
    }
}
