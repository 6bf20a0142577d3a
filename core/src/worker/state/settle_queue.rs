//! The settlements that the broker has not confirmed yet.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::job::Job;
use crate::{
    error::{Error, ErrorKind},
    message::Message,
    outcome::Report,
    transport::{Receipt, Settlement, pause_after},
};

/// How long a batch may go unanswered before the endpoint counts as degraded.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that an ack waits for others to fill a request, where requests cost money.
const LINGER: Duration = Duration::from_millis(100);

/// Which settlements share a batch. At most one batch of each kind is in flight, so batches grow
/// with the load, and a dead-letter queue that is stuck holds up no ack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::worker) enum BatchKind {
    /// Acks and releases, for which the broker stores nothing new.
    Ack,
    /// Retries and holds.
    Retry,
    DeadLetter,
}

impl BatchKind {
    pub(in crate::worker) const ALL: [Self; 3] = [Self::Ack, Self::Retry, Self::DeadLetter];
}

/// What is asked of the broker for one job. [`Settlement`] says what each means.
pub(super) enum Action {
    /// The ack that lets a job run at most once.
    AckBeforeRun,
    Ack,
    Release,
    Retry(Duration),
    Hold(Duration),
    DeadLetter(Arc<Message>),
    /// A dead letter whose original is not acked, because it is going to block its key.
    DeadLetterCopy(Arc<Message>),
}

pub(super) struct PendingSettlement {
    pub(super) job: Job,
    pub(super) action: Action,
    /// The report of the attempt that led to this settlement, if one did.
    pub(super) report: Option<Report>,
    /// How often the broker has refused this settlement.
    refusals: u32,
}

impl PendingSettlement {
    pub(super) fn new(job: Job, action: Action, report: Option<Report>) -> Self {
        Self { job, action, report, refusals: 0 }
    }

    fn kind(&self) -> BatchKind {
        match self.action {
            Action::AckBeforeRun | Action::Ack | Action::Release => BatchKind::Ack,
            Action::Retry(_) | Action::Hold(_) => BatchKind::Retry,
            Action::DeadLetter(_) | Action::DeadLetterCopy(_) => BatchKind::DeadLetter,
        }
    }

    fn settlement(&self) -> Settlement {
        let (job, attempts) = (&self.job, self.job.attempts);
        let receipt =
            || -> Receipt { job.receipt().expect("only a dead letter outlives its delivery") };
        let error = || Some(self.report.as_ref()?.fault()?.summary().into());
        match self.action {
            Action::AckBeforeRun | Action::Ack => Settlement::Done(receipt()),
            Action::Release => Settlement::Release(receipt()),
            Action::Retry(wait) => {
                let message = Arc::clone(&job.message);
                Settlement::Retry { receipt: receipt(), message, attempts, wait, error: error() }
            }
            Action::Hold(wait) => {
                Settlement::Hold { receipt: receipt(), attempts, wait, error: error() }
            }
            Action::DeadLetter(ref copy) => {
                Settlement::DeadLetter { receipt: job.receipt(), copy: Arc::clone(copy) }
            }
            Action::DeadLetterCopy(ref copy) => {
                Settlement::DeadLetter { receipt: None, copy: Arc::clone(copy) }
            }
        }
    }
}

/// The settlements of one [`BatchKind`].
#[derive(Default)]
struct Batcher {
    waiting: Vec<PendingSettlement>,
    in_flight: Vec<PendingSettlement>,
    /// When the batch in flight was sent, if there is one.
    sent_at: Option<Instant>,
    /// When the waiting settlements must be sent, even if they fill no request.
    linger_until: Option<Instant>,
}

impl Batcher {
    /// How many waiting settlements to send now: a multiple of `multiple`, or all if overdue.
    fn ready_count(&mut self, multiple: usize, now: Instant) -> usize {
        let waiting = self.waiting.len();
        let overdue = self.linger_until.is_some_and(|until| until <= now);
        let ready = if overdue { waiting } else { waiting - waiting % multiple };
        if ready > 0 || self.linger_until.is_none() {
            self.linger_until = (ready < waiting).then(|| now + LINGER);
        }
        ready
    }
}

/// Batches settlements, and repeats those that the broker refuses, with a back-off.
#[derive(Default)]
pub(super) struct SettleQueue {
    /// By [`BatchKind`].
    batchers: [Batcher; 3],
    /// The settlements that were refused, by when to send them again.
    deferred: BTreeMap<Instant, Vec<PendingSettlement>>,
    /// How many settlements were refused and are not confirmed yet, wherever they are.
    refused: usize,
    last_error: Option<Error>,
}

impl SettleQueue {
    pub(super) fn push(&mut self, pending: PendingSettlement) {
        self.refused += usize::from(pending.refusals > 0);
        self.batchers[pending.kind() as usize].waiting.push(pending);
    }

    /// The next batch of a kind that has none in flight. Its length is a multiple of `multiple`,
    /// unless it has lingered long enough.
    pub(super) fn next_batch(
        &mut self,
        kind: BatchKind,
        multiple: usize,
        now: Instant,
    ) -> Option<Vec<Settlement>> {
        let batcher = &mut self.batchers[kind as usize];
        if batcher.sent_at.is_some() || batcher.waiting.is_empty() {
            return None;
        }
        // Acks wait behind a refused ack of a keyed message. If a later message of its key were
        // acked and this one were redelivered, the key would end on the older message.
        let is_keyed_ack = |pending: &PendingSettlement| {
            matches!(pending.action, Action::Ack) && pending.job.message.key_bytes().is_some()
        };
        if kind == BatchKind::Ack && self.deferred.values().flatten().any(is_keyed_ack) {
            batcher.linger_until = None;
            return None;
        }
        let ready = Some(batcher.ready_count(multiple, now)).filter(|&ready| ready > 0)?;
        // The next batch will be about as long.
        let mut rest = Vec::with_capacity(batcher.waiting.len());
        rest.extend(batcher.waiting.drain(ready..));
        batcher.in_flight = mem::replace(&mut batcher.waiting, rest);
        batcher.sent_at = Some(now);
        Some(batcher.in_flight.iter().map(PendingSettlement::settlement).collect())
    }

    /// Removes the batch that the broker has answered.
    pub(super) fn take_in_flight(&mut self, kind: BatchKind) -> Vec<PendingSettlement> {
        let batcher = &mut self.batchers[kind as usize];
        batcher.sent_at = None;
        if self.refused > 0 {
            self.refused -= batcher.in_flight.iter().filter(|it| it.refusals > 0).count();
        }
        mem::take(&mut batcher.in_flight)
    }

    /// Keeps settlements that were refused together, to send them again together after a back-off.
    pub(super) fn defer(
        &mut self,
        mut refused: Vec<PendingSettlement>,
        error: Error,
        now: Instant,
    ) {
        let mut fewest = u32::MAX;
        for pending in &mut refused {
            pending.refusals = pending.refusals.saturating_add(1);
            fewest = fewest.min(pending.refusals);
        }
        self.refused += refused.len();
        self.last_error = Some(error);
        self.deferred.entry(now + pause_after(fewest)).or_default().append(&mut refused);
    }

    /// Makes the deferred settlements that are due wait for the next batch.
    pub(super) fn wake(&mut self, now: Instant) {
        let before = self.batchers.each_ref().map(|batcher| batcher.waiting.len());
        while let Some(due) = self.deferred.first_entry().filter(|first| *first.key() <= now) {
            for pending in due.remove() {
                self.batchers[pending.kind() as usize].waiting.push(pending);
            }
        }
        // The deferred settlements are older than the waiting ones, so they go first.
        for (batcher, newer) in self.batchers.iter_mut().zip(before) {
            batcher.waiting.rotate_left(newer);
        }
    }

    /// Makes every deferred settlement due.
    pub(super) fn flush(&mut self) {
        if let Some((&last, _)) = self.deferred.last_key_value() {
            self.wake(last);
        }
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        let idle = self.batchers.iter().filter(|batcher| batcher.sent_at.is_none());
        let lingering = idle.filter_map(|batcher| batcher.linger_until);
        self.deferred.keys().next().copied().into_iter().chain(lingering).min()
    }

    pub(super) fn jobs_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        let queued = self.batchers.iter_mut().flat_map(|it| [&mut it.in_flight, &mut it.waiting]);
        self.deferred.values_mut().chain(queued).flatten().map(|pending| &mut pending.job)
    }

    /// Removes every settlement, but for the batch of the kind `except` that is in flight.
    pub(super) fn take_all(&mut self, except: Option<BatchKind>) -> Vec<PendingSettlement> {
        let mut taken: Vec<_> = mem::take(&mut self.deferred).into_values().flatten().collect();
        for (kind, batcher) in BatchKind::ALL.into_iter().zip(&mut self.batchers) {
            if Some(kind) != except {
                taken.append(&mut batcher.in_flight);
                batcher.sent_at = None;
            }
            taken.append(&mut batcher.waiting);
            batcher.linger_until = None;
        }
        self.refused -= taken.iter().filter(|pending| pending.refusals > 0).count();
        taken
    }

    /// How many acks and releases wait or are in flight.
    pub(super) fn ack_count(&self) -> usize {
        let batcher = &self.batchers[BatchKind::Ack as usize];
        batcher.waiting.len() + batcher.in_flight.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        let is_idle = |batcher: &Batcher| batcher.sent_at.is_none() && batcher.waiting.is_empty();
        self.deferred.is_empty() && self.batchers.iter().all(is_idle)
    }

    /// Why the endpoint is degraded, if a settlement is refused or stalled.
    pub(super) fn error(&self, now: Instant) -> Option<Error> {
        let is_stalled = |it: &Batcher| it.sent_at.is_some_and(|at| now - at >= STALL_TIMEOUT);
        if self.refused > 0 {
            self.last_error.clone()
        } else if self.batchers.iter().any(is_stalled) {
            Some(Error::new(ErrorKind::Timeout, "the broker is slow to confirm a settlement"))
        } else {
            None
        }
    }
}
