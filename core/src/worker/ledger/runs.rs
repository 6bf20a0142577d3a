//! Starting and ending attempts.

use tokio::time::Instant;

use super::Ledger;
use crate::{
    outcome::{Fault, Health, Outcome},
    transport::Capabilities,
    worker::{
        breaker::Run,
        guard::{Clearance, Exit},
        job::{Attempt, Ending, Job},
        schedule::Keyed,
        settle::Action,
    },
};

impl Ledger {
    /// How many attempts could start now.
    pub(in crate::worker) fn startable(&self) -> usize {
        // What is claimed has passed the gate, and we have the only copy, so nothing holds it back.
        if self.rules.at_most_once {
            self.claimed.len()
        } else {
            match self.clearance() {
                Clearance::First => self.scheduler.ready(),
                Clearance::Only(_) => 1,
                Clearance::Nothing => 0,
            }
            .min(self.vacancies())
        }
    }

    fn clearance(&self) -> Clearance {
        self.guard.clearance(|| self.scheduler.first().and_then(Job::as_suspect))
    }

    /// Whether only the guard keeps the next job from starting.
    pub(in crate::worker) fn awaits_the_guard(&self) -> bool {
        self.clearance() == Clearance::Nothing
    }

    /// How many more attempts the concurrency and the gate allow.
    pub(super) fn vacancies(&self) -> usize {
        // A runner that is aborted on another thread can still come for one more.
        if self.status.health == Health::Stopped {
            return 0;
        }
        let free = self.status.concurrency.saturating_sub(self.status.running + self.unparked);
        free.min(self.gate.allowance()).saturating_sub(self.claims)
    }

    pub(in crate::worker) fn start(&mut self, slot: usize, now: Instant) -> Option<Attempt> {
        let mut job = if self.rules.at_most_once {
            self.claimed.pop_front().inspect(|_| self.claims -= 1)?
        } else if self.vacancies() > 0 {
            match self.clearance() {
                Clearance::First => self.scheduler.pop()?,
                Clearance::Only(lone) => self.scheduler.pick(|job| job.receipt == Some(lone))?,
                Clearance::Nothing => return None,
            }
        } else {
            return None;
        };
        job.run.is_probe = self.gate.start(now);
        self.status.running += 1;
        let crashed = job.as_suspect().and_then(|receipt| self.guard.start(receipt));
        job.convicted = crashed.is_some();
        Some(Attempt { crashed, ..self.slots[slot].insert(job).attempt() })
    }

    /// Ends what is running or claimed, in place of runners that are gone.
    pub(in crate::worker) fn finish_all(
        &mut self,
        now: Instant,
        conclude: impl Fn(Attempt) -> Ending,
    ) {
        for slot in 0..self.slots.len() {
            let running = self.slots[slot].as_mut().map(Job::attempt);
            if let Some(attempt) = running.or_else(|| self.start(slot, now)) {
                self.finish(slot, conclude(attempt), now);
            }
        }
    }

    /// Tells the breaker of a fault that a retry could mend, ahead of its [`finish`](Self::finish).
    /// Returns whether the message is spared.
    pub(in crate::worker) fn fault(&mut self, slot: usize, now: Instant) -> bool {
        let (Some(breaker), Some(job)) = (&mut self.gate.breaker, &mut self.slots[slot]) else {
            return false;
        };
        let spared = breaker.failed(job.message.id().unwrap_or_default(), job.run, now);
        job.run = Run { is_probe: false, was_spared: spared };
        spared && !self.rules.at_most_once
    }

    /// Tells the breaker of any other ending.
    fn inform_breaker(&mut self, run: Run, ending: &Ending) {
        let Some(breaker) = &mut self.gate.breaker else { return };
        if matches!(ending, Ending::Decided(report, _) if report.outcome == Outcome::Handled) {
            breaker.succeeded(run.is_probe);
            // All at once, the bad messages among them would fail in a row and open it again.
            if !breaker.is_open() {
                (0..2).for_each(|_| self.scheduler.unbench());
            }
        } else if run.is_probe {
            breaker.inconclusive();
        }
    }

    pub(in crate::worker) fn finish(&mut self, slot: usize, ending: Ending, now: Instant) {
        let Some(mut job) = self.slots[slot].take() else { return };
        self.status.running -= 1;
        self.budget.count_finished();
        self.inform_breaker(job.run, &ending);
        if job.suspect {
            let exit = match &ending {
                Ending::Decided(report, _) if report.outcome == Outcome::Handled => Exit::Handled,
                Ending::Decided(..) | Ending::Spared(_) => Exit::Failed,
                Ending::Cancelled => Exit::Untried,
            };
            self.acquit(&mut job, exit);
        }
        if job.receipt.is_none() && !self.rules.at_most_once {
            // The broker has the message back, and will deliver it again.
            self.orphans.retain(|&orphan| orphan != slot);
            return self.forget(&job, true);
        }
        let (report, dead_letter) = match ending {
            Ending::Decided(report, dead_letter) => (report, dead_letter),
            // No broker hears of it, since some would count a message that comes back.
            Ending::Spared(wait) if !self.draining && !job.recalled => {
                self.counters.spared.increment(1);
                return self.scheduler.bench(job, now + wait);
            }
            Ending::Spared(_) | Ending::Cancelled => {
                self.release_followers(&job);
                return self.ask(job, Action::Release, None, true);
            }
        };

        let action = match (report.outcome, dead_letter) {
            (_, Some(copy)) => {
                self.unparked += usize::from(job.receipt.is_none());
                Action::DeadLetter(copy)
            }
            _ if job.receipt.is_none() => {
                self.record(report);
                return self.forget(&job, true);
            }
            (Outcome::Retrying(wait), None) => {
                // A newer format has only waited, and keeps its attempts for the version that reads it.
                if !report.fault().is_some_and(Fault::is_permanent) {
                    job.attempts = report.attempt;
                }
                if self.must_hold(&job) {
                    Action::Hold(wait)
                } else {
                    self.release_followers(&job);
                    Action::Retry(wait)
                }
            }
            (_, None) => Action::Remove,
        };
        // After a success the key's next message need not wait for the broker. After a failure it
        // must: if the settlement were lost, this one could come back and succeed out of turn.
        let owns_key = report.outcome != Outcome::Handled;
        if !owns_key {
            self.scheduler.unlock(&job);
        }
        self.ask(job, action, Some(report), owns_key);
    }

    /// Whether handing a failed job back would put its key out of order, or charge the rest of it.
    fn must_hold(&self, job: &Job) -> bool {
        let Capabilities { retries_in_key_order, counts_deliveries, .. } = self.rules.capabilities;
        (job.key().is_some() && !retries_in_key_order)
            || (counts_deliveries && self.scheduler.has_followers(job))
    }
}
