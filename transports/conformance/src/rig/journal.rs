//! What the handlers of one queue have seen.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use wirecall_core::{Context, Fault, Message};

use super::{audit::Audit, messages::AFTER, waiting::in_time};

/// One call of a handler.
#[derive(Clone, Debug)]
pub(crate) struct Run {
    pub(crate) message: Message,
    pub(crate) attempt: u32,
    pub(crate) started: Instant,
    /// When it returned, panicked or was dropped.
    pub(crate) ended: Option<Instant>,
    pub(crate) succeeded: bool,
}

impl Run {
    pub(crate) fn id(&self) -> &str {
        self.message.id().unwrap_or_default()
    }

    pub(crate) fn ended_before(&self, other: &Self) -> bool {
        self.ended.is_some_and(|ended| ended <= other.started)
    }
}

#[derive(Clone)]
pub(crate) struct Journal {
    pages: Arc<Mutex<Pages>>,
    audit: Audit,
    /// Whether the queue hands messages out in the order that they were sent.
    ordered: bool,
}

#[derive(Default)]
struct Pages {
    /// In the order of their starts.
    runs: Vec<Run>,
    accepted: BTreeSet<String>,
    handled: BTreeSet<String>,
}

impl Journal {
    pub(super) fn new(audit: Audit, ordered: bool) -> Self {
        Self { pages: Arc::default(), audit, ordered }
    }

    pub(crate) fn accept(&self, id: &str) {
        self.audit.accept(id);
        self.pages.lock().accepted.insert(id.to_owned());
    }

    /// Tells the audit that the case has given up on a message on purpose.
    pub(crate) fn write_off(&self, id: &str) {
        self.audit.account_for(id);
    }

    /// Runs a handler, and records the run.
    pub(crate) async fn record(
        &self,
        cx: &Context,
        handling: impl Future<Output = Result<(), Fault>>,
    ) -> Result<(), Fault> {
        let mut entry = Entry::begin(self, cx);
        handling.await.inspect(|()| entry.succeeded = true)
    }

    pub(crate) fn runs(&self) -> Vec<Run> {
        self.pages.lock().runs.clone()
    }

    pub(crate) fn runs_of(&self, id: &str) -> Vec<Run> {
        self.pages.lock().runs.iter().filter(|run| run.id() == id).cloned().collect()
    }

    /// The attempt that each run of a message was told it was.
    pub(crate) fn attempts_of(&self, id: &str) -> Vec<u32> {
        self.runs_of(id).iter().map(|run| run.attempt).collect()
    }

    /// The id of each run, in the order of their starts.
    pub(crate) fn order(&self) -> Vec<String> {
        self.pages.lock().runs.iter().map(|run| run.id().to_owned()).collect()
    }

    /// Asserts that the runs were those of `ids`, and in that order if the queue keeps one.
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
        self.pages.lock().handled.len()
    }

    pub(crate) fn all_handled(&self) -> bool {
        let pages = self.pages.lock();
        pages.accepted.is_subset(&pages.handled)
    }

    pub(crate) async fn until_started(&self, id: &str) {
        assert!(in_time(|| !self.runs_of(id).is_empty()).await, "`{id}` never ran");
    }

    pub(crate) async fn until_handled(&self, id: &str) {
        let handled = in_time(|| self.pages.lock().handled.contains(id)).await;
        assert!(handled, "`{id}` was never handled; its attempts: {:?}", self.attempts_of(id));
    }

    pub(crate) async fn until_all_handled(&self) {
        if !in_time(|| self.all_handled()).await {
            let pages = self.pages.lock();
            let left = Vec::from_iter(pages.accepted.difference(&pages.handled));
            panic!("{} messages were never handled: {left:?}", left.len());
        }
    }

    #[track_caller]
    pub(crate) fn assert_each_ran_once(&self) {
        let pages = self.pages.lock();
        let mut unseen = pages.accepted.clone();
        for run in &pages.runs {
            assert!(unseen.remove(run.id()), "`{}` ran twice, or was never accepted", run.id());
        }
        assert!(unseen.is_empty(), "these never ran: {unseen:?}");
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

    /// Asserts that no key ran twice at once, and that no message of an ordered queue's chain
    /// started before the one ahead of it had succeeded.
    #[track_caller]
    pub(crate) fn assert_keys_ran_in_order(&self) {
        let pages = self.pages.lock();
        let (mut latest, mut succeeded) = (HashMap::new(), BTreeSet::new());
        for run in &pages.runs {
            let (id, Some(key)) = (run.id(), run.message.key_bytes()) else { continue };
            if let Some(before) = latest.insert(key, run) {
                assert!(before.ended_before(run), "`{id}` started while `{}` ran", before.id());
            }
            if let Some(ahead) = run.message.header(AFTER).filter(|_| self.ordered) {
                assert!(succeeded.contains(ahead), "`{id}` started before `{ahead}` was handled");
            }
            succeeded.extend(run.succeeded.then_some(id));
        }
    }
}

/// A run that is under way. It ends on drop, since a handler need not return.
struct Entry<'a> {
    journal: &'a Journal,
    index: usize,
    succeeded: bool,
}

impl<'a> Entry<'a> {
    fn begin(journal: &'a Journal, cx: &Context) -> Self {
        let (message, attempt) = (cx.message().clone(), cx.attempt());
        let runs = &mut journal.pages.lock().runs;
        runs.push(Run { message, attempt, started: Instant::now(), ended: None, succeeded: false });
        Self { journal, index: runs.len() - 1, succeeded: false }
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        let Pages { runs, handled, .. } = &mut *self.journal.pages.lock();
        let run = &mut runs[self.index];
        (run.ended, run.succeeded) = (Some(Instant::now()), self.succeeded);
        if self.succeeded {
            self.journal.audit.account_for(run.id());
            handled.insert(run.id().to_owned());
        }
    }
}
