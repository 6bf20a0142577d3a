//! The record of which messages one queue accepted, and of every run of its handlers.

use std::{
    collections::{BTreeSet, HashMap},
    ops::RangeBounds,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use wirecall_core::{Context, Fault, Message};

use super::{audit::Audit, messages::PREVIOUS_HEADER, waiting::poll_until};

/// One call of a handler.
#[derive(Clone, Debug)]
pub(crate) struct HandlerRun {
    pub(crate) message: Message,
    pub(crate) attempt: u32,
    pub(crate) started: Instant,
    /// When the handler returned, panicked or was dropped.
    pub(crate) ended: Option<Instant>,
    pub(crate) succeeded: bool,
    /// The number of the worker that ran the handler.
    worker: usize,
}

impl HandlerRun {
    pub(crate) fn id(&self) -> &str {
        self.message.id().unwrap_or_default()
    }

    pub(crate) fn ended_before(&self, other: &Self) -> bool {
        self.ended.is_some_and(|ended| ended <= other.started)
    }
}

/// One queue's history. Clones share the same record.
#[derive(Clone)]
pub(crate) struct History {
    state: Arc<Mutex<HistoryState>>,
    audit: Audit,
    /// Whether the queue delivers messages in the order in which they were sent.
    ordered: bool,
    /// The worker number that this clone gives to the runs that it records.
    worker: usize,
}

#[derive(Default)]
struct HistoryState {
    /// The runs, in the order in which they started.
    runs: Vec<HandlerRun>,
    accepted: BTreeSet<String>,
    handled: BTreeSet<String>,
    /// How many workers have been given a number.
    workers: usize,
    /// Whether runs are recorded without their message's body.
    omits_bodies: bool,
}

impl History {
    pub(super) fn new(audit: Audit, ordered: bool) -> Self {
        Self { state: Arc::default(), audit, ordered, worker: 0 }
    }

    /// Returns a clone whose runs can be told from those of every other worker.
    pub(super) fn for_new_worker(&self) -> Self {
        let mut state = self.state.lock();
        state.workers += 1;
        Self { worker: state.workers, ..self.clone() }
    }

    /// Records later runs without their bodies, which would otherwise all stay in memory.
    pub(crate) fn omit_bodies(&self) {
        self.state.lock().omits_bodies = true;
    }

    pub(crate) fn record_accepted(&self, id: &str) {
        self.audit.accept(id);
        self.state.lock().accepted.insert(id.to_owned());
    }

    /// Tells the audit that the case has discarded, purged or lost this message on purpose.
    pub(crate) fn expect_gone(&self, id: &str) {
        self.audit.account_for(id);
    }

    /// Runs a handler, and records the run.
    pub(crate) async fn record(
        &self,
        cx: &Context,
        handling: impl Future<Output = Result<(), Fault>>,
    ) -> Result<(), Fault> {
        let mut guard = RunGuard::begin(self, cx);
        handling.await.inspect(|()| guard.succeeded = true)
    }

    pub(crate) fn runs(&self) -> Vec<HandlerRun> {
        self.state.lock().runs.clone()
    }

    pub(crate) fn runs_of(&self, id: &str) -> Vec<HandlerRun> {
        self.state.lock().runs.iter().filter(|run| run.id() == id).cloned().collect()
    }

    /// The attempt number that each run of a message was given.
    pub(crate) fn attempts_of(&self, id: &str) -> Vec<u32> {
        self.runs_of(id).iter().map(|run| run.attempt).collect()
    }

    /// The message id of each run, in the order in which the runs started.
    pub(crate) fn order(&self) -> Vec<String> {
        self.state.lock().runs.iter().map(|run| run.id().to_owned()).collect()
    }

    /// Asserts that exactly the messages `ids` ran. On an ordered queue, they must have run in that
    /// order.
    #[track_caller]
    pub(crate) fn assert_order(&self, ids: &[&str]) {
        let (mut found, mut expected) = (self.order(), ids.to_vec());
        if !self.ordered {
            found.sort();
            expected.sort_unstable();
        }
        assert_eq!(found, expected);
    }

    pub(crate) fn count_handled(&self) -> usize {
        self.state.lock().handled.len()
    }

    pub(crate) fn is_handled(&self, id: &str) -> bool {
        self.state.lock().handled.contains(id)
    }

    pub(crate) fn all_handled(&self) -> bool {
        let state = self.state.lock();
        state.accepted.is_subset(&state.handled)
    }

    pub(crate) async fn until_started(&self, id: &str) {
        assert!(poll_until(|| !self.runs_of(id).is_empty()).await, "`{id}` never ran");
    }

    pub(crate) async fn until_handled(&self, id: &str) {
        let handled = poll_until(|| self.is_handled(id)).await;
        assert!(handled, "`{id}` was never handled; its attempts: {:?}", self.attempts_of(id));
    }

    pub(crate) async fn until_all_handled(&self) {
        if !poll_until(|| self.all_handled()).await {
            let state = self.state.lock();
            let unhandled = Vec::from_iter(state.accepted.difference(&state.handled));
            panic!("{} messages were never handled: {unhandled:?}", unhandled.len());
        }
    }

    #[track_caller]
    pub(crate) fn assert_each_ran_once(&self) {
        let state = self.state.lock();
        let mut unseen = state.accepted.clone();
        for run in &state.runs {
            assert!(unseen.remove(run.id()), "`{}` ran twice, or was never accepted", run.id());
        }
        assert!(unseen.is_empty(), "these never ran: {unseen:?}");
    }

    /// Asserts that the number of successful runs of every accepted message is within `times`.
    #[track_caller]
    pub(crate) fn assert_each_succeeded(&self, times: impl RangeBounds<usize>) {
        let state = self.state.lock();
        let mut successes = HashMap::<_, usize>::new();
        for run in state.runs.iter().filter(|run| run.succeeded) {
            *successes.entry(run.id()).or_default() += 1;
        }
        for id in &state.accepted {
            let count = successes.get(id.as_str()).copied().unwrap_or(0);
            assert!(times.contains(&count), "`{id}` succeeded {count} times");
        }
    }

    /// Asserts that no worker ran two messages of a key at once. Every transport promises this,
    /// even one that keeps no order across workers.
    #[track_caller]
    pub(crate) fn assert_no_worker_ran_a_key_twice_at_once(&self) {
        let state = self.state.lock();
        let mut latest = HashMap::new();
        for run in &state.runs {
            let (id, Some(key)) = (run.id(), run.message.key_bytes()) else { continue };
            if let Some(before) = latest.insert((run.worker, key), run) {
                assert!(before.ended_before(run), "`{id}` started while `{}` ran", before.id());
            }
        }
    }

    /// Asserts that `id` ran again no sooner than `wait` after each run.
    #[track_caller]
    pub(crate) fn assert_waited(&self, id: &str, wait: Duration) {
        let runs = self.runs_of(id);
        assert!(runs.len() > 1, "`{id}` never ran again");
        for [before, after] in runs.array_windows() {
            let waited = before.ended.map_or(Duration::ZERO, |ended| after.started - ended);
            assert!(waited >= wait, "`{id}` ran again after {waited:?}, and not {wait:?}");
        }
    }

    /// Asserts that no two messages of a key ran at once. On an ordered queue, it also asserts that
    /// no message of a key sequence started before the previous one had succeeded.
    #[track_caller]
    pub(crate) fn assert_keys_ran_in_order(&self) {
        let state = self.state.lock();
        let (mut latest, mut succeeded) = (HashMap::new(), BTreeSet::new());
        for run in &state.runs {
            let (id, Some(key)) = (run.id(), run.message.key_bytes()) else { continue };
            if let Some(before) = latest.insert(key, run) {
                assert!(before.ended_before(run), "`{id}` started while `{}` ran", before.id());
            }
            if let Some(previous) = run.message.header(PREVIOUS_HEADER).filter(|_| self.ordered) {
                assert!(
                    succeeded.contains(previous),
                    "`{id}` started before `{previous}` was handled"
                );
            }
            succeeded.extend(run.succeeded.then_some(id));
        }
    }
}

/// A run in progress. It records the end of the run when it is dropped, because a handler may panic
/// or be cancelled instead of returning.
struct RunGuard<'a> {
    history: &'a History,
    index: usize,
    succeeded: bool,
}

impl<'a> RunGuard<'a> {
    fn begin(history: &'a History, cx: &Context) -> Self {
        let (mut message, attempt) = (cx.message().clone(), cx.attempt());
        let HistoryState { runs, omits_bodies, .. } = &mut *history.state.lock();
        if *omits_bodies {
            message = message.with_body("");
        }
        runs.push(HandlerRun {
            message,
            attempt,
            started: Instant::now(),
            ended: None,
            succeeded: false,
            worker: history.worker,
        });
        Self { history, index: runs.len() - 1, succeeded: false }
    }
}

impl Drop for RunGuard<'_> {
    fn drop(&mut self) {
        let HistoryState { runs, handled, .. } = &mut *self.history.state.lock();
        let run = &mut runs[self.index];
        (run.ended, run.succeeded) = (Some(Instant::now()), self.succeeded);
        if self.succeeded {
            self.history.audit.account_for(run.id());
            handled.insert(run.id().to_owned());
        }
    }
}
