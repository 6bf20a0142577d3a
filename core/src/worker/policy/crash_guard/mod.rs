//! The crash guard, which finds the message that kills the process without blaming the others.
//!
//! The guard stores nothing until a message is redelivered unsettled. From then on the message is a
//! *suspect*. Its count is raised at the broker before each attempt and lowered afterwards, so the
//! count stays raised only if the process dies in between. Each stored count is a [`Mark`].
//!
//! | Count | When the process last died, the message | Next, the message |
//! |---|---|---|
//! | 1 | was in the worker | runs as usual |
//! | 2 | was running, or about to | runs alone |
//! | more | ran alone | runs alone again, or is dead-lettered at the limit |
//!
//! Most deaths are no message's fault, so the first death costs no concurrency.

#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    mem,
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};

use crate::{
    message::Message,
    transport::{Mark, Receipt},
};

/// The count from which a suspect runs alone.
const ISOLATION_COUNT: u32 = 2;
/// How many suspects share one write. Each of them runs alone if the process dies again.
const MARK_BATCH: usize = 128;
/// How often to check whether another endpoint's isolated run has ended.
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The most counts that are remembered over lost connections.
const MAX_REMEMBERED_COUNTS: usize = 4096;

/// Lets only one of a host's endpoints at a time run a suspect alone, since they share a process.
#[derive(Clone, Debug)]
pub(crate) struct IsolationLock(Arc<Semaphore>);

impl Default for IsolationLock {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(1)))
    }
}

pub(in crate::worker) struct CrashGuard {
    /// How often the process may die while one message runs alone. Zero turns the guard off.
    limit: u32,
    lock: IsolationLock,
    /// When to try the lock again, if another endpoint has it.
    retry_lock_at: Option<Instant>,
    /// Since when the next suspect has waited for another endpoint to give up the isolation lock.
    pub(in crate::worker) lock_wanted_since: Option<Instant>,
    /// The suspects whose attempts have not ended. Receipts usually ascend in the order of
    /// delivery, so those that follow one here are the next to run.
    suspects: BTreeMap<Receipt, Suspect>,
    isolated: Option<IsolatedRun>,
    /// The counts to store next, and those that the broker is storing.
    queued: Writes,
    sent: Option<Writes>,
    /// The true counts of messages whose connection was lost while their counts were raised, by
    /// [`content_hash`]. A lost connection is no death.
    counts_before_disconnect: HashMap<u64, u32>,
}

struct Suspect {
    message: Arc<Message>,
    count: u32,
    state: MarkState,
    /// Whether the broker may have a higher count than `count`.
    is_raised: bool,
}

/// How far the raising of a suspect's count has come.
#[derive(Clone, Copy, PartialEq)]
enum MarkState {
    Unmarked,
    Marking,
    Marked,
    Running,
}

/// A suspect that runs alone. No other attempt starts until its count is lowered again.
struct IsolatedRun {
    /// `None` from the end of the attempt until the count is lowered.
    receipt: Option<Receipt>,
    lock: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Writes {
    raised: Vec<Mark>,
    lowered: Vec<Mark>,
}

/// Which job the guard lets start next.
#[derive(Debug, PartialEq)]
pub(in crate::worker) enum NextStart {
    /// The scheduler's first.
    First,
    /// Only this suspect, which runs alone.
    Only(Receipt),
    /// None, until a count is stored or an isolated run ends.
    Nothing,
}

/// Why a message stops being a suspect.
#[derive(Clone, Copy)]
pub(in crate::worker) enum SuspectResult {
    Handled,
    Failed,
    /// It goes back to the broker, and no attempt of it has run to its end.
    NotRun,
}

impl CrashGuard {
    pub(in crate::worker) fn new(limit: u32, lock: IsolationLock) -> Self {
        let (suspects, queued, counts_before_disconnect) = Default::default();
        Self {
            limit,
            lock,
            retry_lock_at: None,
            lock_wanted_since: None,
            suspects,
            isolated: None,
            queued,
            sent: None,
            counts_before_disconnect,
        }
    }

    /// Takes a delivery, which is a suspect unless its count is zero.
    pub(in crate::worker) fn received(
        &mut self,
        receipt: Receipt,
        message: &Arc<Message>,
        count: u32,
    ) {
        if count > 0 && self.limit > 0 {
            self.add_suspect(receipt, message, count);
        }
    }

    fn add_suspect(&mut self, receipt: Receipt, message: &Arc<Message>, count: u32) {
        let true_count = (!self.counts_before_disconnect.is_empty())
            .then(|| self.counts_before_disconnect.remove(&content_hash(message)))
            .flatten();
        let count = true_count.map_or(count, |before| before.clamp(1, count));
        // A message that is over the limit does not run, so its count need not be raised.
        let state = if self.is_over_limit(count) { MarkState::Marked } else { MarkState::Unmarked };
        self.suspects.insert(
            receipt,
            Suspect { message: Arc::clone(message), count, state, is_raised: true_count.is_some() },
        );
    }

    fn is_over_limit(&self, count: u32) -> bool {
        count.saturating_sub(ISOLATION_COUNT) >= self.limit
    }

    /// `first` gives the receipt of the scheduler's first job.
    pub(in crate::worker) fn next_start(
        &self,
        first: impl FnOnce() -> Option<Receipt>,
    ) -> NextStart {
        if self.suspects.is_empty() && self.isolated.is_none() {
            return NextStart::First;
        }
        let is_marked =
            |receipt| self.suspects.get(&receipt).is_none_or(|it| it.state == MarkState::Marked);
        match (&self.isolated, first()) {
            (None, None) => NextStart::First,
            (None, Some(first)) if is_marked(first) => NextStart::First,
            (&Some(IsolatedRun { receipt: Some(isolated), .. }), _) if is_marked(isolated) => {
                NextStart::Only(isolated)
            }
            _ => NextStart::Nothing,
        }
    }

    /// Queues the write that lets `first` start, if it is a suspect. `first` is the scheduler's first
    /// job, if a slot is free for it.
    pub(in crate::worker) fn prepare(
        &mut self,
        first: Option<Receipt>,
        nothing_runs: bool,
        now: Instant,
    ) {
        self.retry_lock_at = None;
        let lock_wanted_since = self.lock_wanted_since.take();
        let Some((&first, suspect)) = first.and_then(|first| self.suspects.get_key_value(&first))
        else {
            return;
        };
        let runs_alone = suspect.count >= ISOLATION_COUNT;
        // One write can end an isolated run and begin the next. A death can leave hundreds to do.
        let may_follow = |isolated: &IsolatedRun| runs_alone && isolated.receipt.is_none();
        if suspect.state != MarkState::Unmarked || !self.isolated.as_ref().is_none_or(may_follow) {
            return;
        }
        let mut batch = MARK_BATCH;
        if runs_alone {
            if !nothing_runs {
                return;
            }
            let kept = self.isolated.take().map(|isolated| isolated.lock);
            let Some(lock) = kept.or_else(|| Arc::clone(&self.lock.0).try_acquire_owned().ok())
            else {
                self.retry_lock_at = Some(now + LOCK_POLL_INTERVAL);
                self.lock_wanted_since = lock_wanted_since.or(Some(now));
                return;
            };
            let (id, deaths) = (suspect.message.id(), suspect.count);
            tracing::warn!(id, deaths, "a message may be killing the process; running it alone");
            (self.isolated, batch) = (Some(IsolatedRun { receipt: Some(first), lock }), 1);
        }
        let suspects = self.suspects.range_mut(first..).filter(|(receipt, suspect)| {
            **receipt == first
                || (suspect.state == MarkState::Unmarked && suspect.count < ISOLATION_COUNT)
        });
        for (&receipt, suspect) in suspects.take(batch) {
            (suspect.state, suspect.is_raised) = (MarkState::Marking, true);
            self.queued.raised.push(suspect.mark(receipt, suspect.count + 1));
        }
    }

    /// Notes that an attempt starts. If the message is over the limit, returns how often the process
    /// has died while it ran alone.
    pub(in crate::worker) fn start(&mut self, receipt: Receipt) -> Option<u32> {
        let suspect = self.suspects.get_mut(&receipt)?;
        suspect.state = MarkState::Running;
        let count = suspect.count;
        self.is_over_limit(count).then(|| count - ISOLATION_COUNT)
    }

    /// Forgets a message if it is a suspect, and queues the lowering of its count.
    #[inline]
    pub(in crate::worker) fn clear_suspect(&mut self, receipt: Receipt, result: SuspectResult) {
        if !self.suspects.is_empty() {
            self.remove_suspect(receipt, result);
        }
    }

    fn remove_suspect(&mut self, receipt: Receipt, result: SuspectResult) {
        let Some(suspect) = self.suspects.remove(&receipt) else { return };
        let isolated = self
            .isolated
            .as_mut()
            .and_then(|isolated| isolated.receipt.take_if(|it| *it == receipt));
        let count = match result {
            // A count that is over the limit must stay until the dead letter is stored.
            _ if !suspect.is_raised || self.is_over_limit(suspect.count) => return,
            // If the ack is lost, the message runs alone once. That is cheaper than a write for each.
            SuspectResult::Handled if isolated.is_none() => return,
            SuspectResult::Handled | SuspectResult::Failed => 0,
            SuspectResult::NotRun => suspect.count,
        };
        self.queued.raised.retain(|mark| mark.receipt != receipt);
        self.queued.lowered.push(suspect.mark(receipt, count));
    }

    /// Clears the count of a message that was dead-lettered or discarded as crashed, in case it is
    /// sent again.
    pub(in crate::worker) fn reset_count(&mut self, receipt: Receipt, message: &Arc<Message>) {
        self.queued.lowered.push(Mark { receipt, message: Arc::clone(message), crashes: 0 });
    }

    /// Cancels an isolated run that has not started, so that the host's other endpoints get the lock.
    pub(in crate::worker) fn cancel_isolation(&mut self) {
        let Some(IsolatedRun { receipt: isolated @ Some(_), .. }) = &mut self.isolated else {
            return;
        };
        let Some((receipt, suspect)) =
            isolated.and_then(|it| Some((it, self.suspects.get_mut(&it)?)))
        else {
            return;
        };
        if suspect.state != MarkState::Running {
            (*isolated, suspect.state) = (None, MarkState::Unmarked);
            self.queued.raised.retain(|mark| mark.receipt != receipt);
            self.queued.lowered.push(suspect.mark(receipt, suspect.count));
        }
    }

    /// Whether settlements must wait, since a count can be lowered only while its message is unsettled.
    pub(in crate::worker) fn is_lowering(&self) -> bool {
        !self.queued.lowered.is_empty()
            || self.sent.as_ref().is_some_and(|it| !it.lowered.is_empty())
    }

    /// The next counts to store, if no write is in flight.
    pub(in crate::worker) fn next_marks(&mut self) -> Option<Vec<Mark>> {
        if self.sent.is_some() || (self.queued.raised.is_empty() && self.queued.lowered.is_empty())
        {
            return None;
        }
        let Writes { raised, lowered } = self.sent.insert(mem::take(&mut self.queued));
        Some([&lowered[..], &raised[..]].concat())
    }

    /// Takes the end of a write, even of one that failed: the guard never stops the work.
    pub(in crate::worker) fn marked(&mut self) {
        for Mark { receipt, .. } in self.sent.take().unwrap_or_default().raised {
            let suspect =
                self.suspects.get_mut(&receipt).filter(|it| it.state == MarkState::Marking);
            suspect.into_iter().for_each(|suspect| suspect.state = MarkState::Marked);
        }
        let is_lowering = self.is_lowering();
        self.isolated.take_if(|isolated| isolated.receipt.is_none() && !is_lowering);
    }

    /// Forgets every receipt. The counts stay raised at the broker, though this process has not died.
    pub(in crate::worker) fn disconnected(&mut self) {
        if self.counts_before_disconnect.len() > MAX_REMEMBERED_COUNTS {
            self.counts_before_disconnect.clear();
        }
        let suspects = mem::take(&mut self.suspects).into_values();
        let raised = suspects.filter(|it| it.is_raised).map(|it| (it.message, it.count));
        let writes = self.sent.take().into_iter().chain([mem::take(&mut self.queued)]);
        let lowered = writes.flat_map(|writes| writes.lowered).map(|it| (it.message, it.crashes));
        let counts = raised.chain(lowered).map(|(it, count)| (content_hash(&it), count));
        self.counts_before_disconnect.extend(counts);
        (self.isolated, self.retry_lock_at) = (None, None);
    }

    pub(in crate::worker) fn next_due(&self) -> Option<Instant> {
        self.retry_lock_at
    }
}

/// Identifies a message. It leaves out the id, since a message that was sent without one gets
/// another at each delivery.
fn content_hash(message: &Message) -> u64 {
    let mut hasher = DefaultHasher::new();
    (message.op(), message.key_bytes(), message.body()).hash(&mut hasher);
    hasher.finish()
}

impl Suspect {
    fn mark(&self, receipt: Receipt, crashes: u32) -> Mark {
        Mark { receipt, message: Arc::clone(&self.message), crashes }
    }
}
