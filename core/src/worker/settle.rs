//! Settlements on their way to the broker.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::job::Job;
use crate::{
    error::{Error, ErrorKind},
    message::Message,
    outcome::Report,
    transport::{Receipt, Settlement, pause_after},
};

/// How long a batch may go unanswered before the endpoint counts as unhealthy.
const STALLED: Duration = Duration::from_secs(5);
/// The longest that a settlement waits for others to share a dear request with.
const LINGER: Duration = Duration::from_millis(100);

/// Settlements that travel together. Each lane has one batch under way at most, so batches grow
/// with the load, and a dead-letter queue that is stuck holds up nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    Plain,
    Retry,
    DeadLetter,
}

impl Lane {
    pub(super) const ALL: [Self; 3] = [Self::Plain, Self::Retry, Self::DeadLetter];
}

/// What is asked of the broker for one job.
pub(super) enum Action {
    /// Remove it, so that it may run at most once.
    Claim,
    Remove,
    Release,
    Retry(Duration),
    Hold(Duration),
    DeadLetter(Arc<Message>),
}

pub(super) struct Pending {
    pub(super) job: Job,
    pub(super) action: Action,
    /// The attempt that led to this, if one did.
    pub(super) report: Option<Report>,
    /// Whether the job's key stays locked until the broker has answered.
    pub(super) owns_key: bool,
    pub(super) failures: u32,
}

impl Pending {
    fn lane(&self) -> Lane {
        match self.action {
            Action::Claim | Action::Remove | Action::Release => Lane::Plain,
            Action::Retry(_) | Action::Hold(_) => Lane::Retry,
            Action::DeadLetter(_) => Lane::DeadLetter,
        }
    }

    fn settlement(&self) -> Settlement {
        let Job { message, receipt, attempts, .. } = &self.job;
        let lent = || -> Receipt { receipt.expect("only a dead letter outlives its delivery") };
        match self.action {
            Action::Claim | Action::Remove => Settlement::Done(lent()),
            Action::Release => Settlement::Release(lent()),
            Action::Retry(wait) => {
                let message = Arc::clone(message);
                Settlement::Retry { receipt: lent(), message, attempts: *attempts, wait }
            }
            Action::Hold(wait) => Settlement::Hold { receipt: lent(), attempts: *attempts, wait },
            Action::DeadLetter(ref copy) => {
                Settlement::DeadLetter { receipt: *receipt, copy: Arc::clone(copy) }
            }
        }
    }
}

#[derive(Default)]
struct Queue {
    waiting: Vec<Pending>,
    sent: Vec<Pending>,
    sent_at: Option<Instant>,
    /// Until when those that wait may linger.
    linger_until: Option<Instant>,
}

impl Queue {
    /// How many of those that wait should go now, so as to fill requests of `size`.
    fn ripe(&mut self, size: usize, now: Instant) -> usize {
        let waiting = self.waiting.len();
        let overdue = self.linger_until.is_some_and(|until| until <= now);
        let ripe = if overdue { waiting } else { waiting - waiting % size };
        if ripe > 0 || self.linger_until.is_none() {
            self.linger_until = (ripe < waiting).then(|| now + LINGER);
        }
        ripe
    }
}

/// Every settlement that the broker has not confirmed. One that fails is tried again at a pace.
#[derive(Default)]
pub(super) struct Outbox {
    lanes: [Queue; 3],
    /// The settlements that have failed, by when to try them again.
    deferred: BTreeMap<Instant, Vec<Pending>>,
    /// How many have failed and not yet gone through, wherever they are.
    failing: usize,
    last_error: Option<Error>,
}

impl Outbox {
    pub(super) fn push(&mut self, pending: Pending) {
        self.failing += usize::from(pending.failures > 0);
        self.lanes[pending.lane() as usize].waiting.push(pending);
    }

    /// The next batch of a lane that has none under way: a multiple of `size`, or what is overdue.
    pub(super) fn send(
        &mut self,
        lane: Lane,
        size: usize,
        now: Instant,
    ) -> Option<Vec<Settlement>> {
        let queue = &mut self.lanes[lane as usize];
        if queue.sent_at.is_some() || queue.waiting.is_empty() {
            return None;
        }
        // If a key's later message were removed and this one came back, it would run last.
        let keyed_removal = |pending: &Pending| {
            matches!(pending.action, Action::Remove) && pending.job.message.key_bytes().is_some()
        };
        if lane == Lane::Plain && self.deferred.values().flatten().any(keyed_removal) {
            queue.linger_until = None;
            return None;
        }
        let ripe = Some(queue.ripe(size, now)).filter(|&ripe| ripe > 0)?;
        // The next batch will be about as long.
        let mut rest = Vec::with_capacity(queue.waiting.len());
        rest.extend(queue.waiting.drain(ripe..));
        (queue.sent, queue.sent_at) = (mem::replace(&mut queue.waiting, rest), Some(now));
        Some(queue.sent.iter().map(Pending::settlement).collect())
    }

    /// Removes the batch that the broker has answered.
    pub(super) fn answered(&mut self, lane: Lane) -> Vec<Pending> {
        let queue = &mut self.lanes[lane as usize];
        queue.sent_at = None;
        if self.failing > 0 {
            self.failing -= queue.sent.iter().filter(|pending| pending.failures > 0).count();
        }
        mem::take(&mut queue.sent)
    }

    /// Puts off settlements that failed together, and keeps them together.
    pub(super) fn defer(&mut self, mut failed: Vec<Pending>, error: Error, now: Instant) {
        let mut fewest = u32::MAX;
        for pending in &mut failed {
            pending.failures = pending.failures.saturating_add(1);
            fewest = fewest.min(pending.failures);
        }
        self.failing += failed.len();
        self.last_error = Some(error);
        self.deferred.entry(now + pause_after(fewest)).or_default().append(&mut failed);
    }

    pub(super) fn wake(&mut self, now: Instant) {
        let before = self.lanes.each_ref().map(|queue| queue.waiting.len());
        while let Some(due) = self.deferred.first_entry().filter(|first| *first.key() <= now) {
            for pending in due.remove() {
                self.lanes[pending.lane() as usize].waiting.push(pending);
            }
        }
        // They are older than those that waited meanwhile.
        for (queue, newer) in self.lanes.iter_mut().zip(before) {
            queue.waiting.rotate_left(newer);
        }
    }

    /// Makes every deferred settlement due.
    pub(super) fn hurry(&mut self) {
        if let Some((&last, _)) = self.deferred.last_key_value() {
            self.wake(last);
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        let idle = self.lanes.iter().filter(|queue| queue.sent_at.is_none());
        let lingering = idle.filter_map(|queue| queue.linger_until);
        self.deferred.keys().next().copied().into_iter().chain(lingering).min()
    }

    pub(super) fn jobs(&mut self) -> impl Iterator<Item = &mut Job> {
        let queued = self.lanes.iter_mut().flat_map(|queue| [&mut queue.sent, &mut queue.waiting]);
        self.deferred.values_mut().chain(queued).flatten().map(|pending| &mut pending.job)
    }

    /// Removes every settlement but the batch that `except` has under way.
    pub(super) fn take_all(&mut self, except: Option<Lane>) -> Vec<Pending> {
        let mut taken: Vec<_> = mem::take(&mut self.deferred).into_values().flatten().collect();
        for (lane, queue) in Lane::ALL.into_iter().zip(&mut self.lanes) {
            if Some(lane) != except {
                taken.append(&mut queue.sent);
                queue.sent_at = None;
            }
            taken.append(&mut queue.waiting);
            queue.linger_until = None;
        }
        self.failing -= taken.iter().filter(|pending| pending.failures > 0).count();
        taken
    }

    /// How many plain settlements wait or are under way.
    pub(super) fn plain(&self) -> usize {
        let queue = &self.lanes[Lane::Plain as usize];
        queue.waiting.len() + queue.sent.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        let idle = |queue: &Queue| queue.sent_at.is_none() && queue.waiting.is_empty();
        self.deferred.is_empty() && self.lanes.iter().all(idle)
    }

    /// Why settling is not going well, if it is not.
    pub(super) fn trouble(&self, now: Instant) -> Option<Error> {
        let stalled = |queue: &Queue| queue.sent_at.is_some_and(|at| now - at >= STALLED);
        if self.failing > 0 {
            self.last_error.clone()
        } else if self.lanes.iter().any(stalled) {
            Some(Error::new(ErrorKind::Timeout, "the broker is slow to confirm a settlement"))
        } else {
            None
        }
    }
}
