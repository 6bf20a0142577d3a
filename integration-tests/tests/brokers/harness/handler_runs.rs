//! A record of every run of a worker's handler.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use wirecall::{Context, Endpoint, Fault, Host, Running};

use super::eventually;

/// One attempt at one message, and when it started.
#[derive(Clone, Debug)]
pub(crate) struct HandlerRun {
    pub(crate) cx: Context,
    pub(crate) at: Instant,
}

/// The handler runs of one or more workers, in the order in which they started.
#[derive(Clone, Default)]
pub(crate) struct HandlerRuns(Arc<Mutex<Vec<HandlerRun>>>);

impl HandlerRuns {
    /// Starts a worker that records each attempt here, and then passes it to `handler`.
    pub(crate) async fn serve<F>(
        &self,
        endpoint: Endpoint,
        handler: impl Fn(Context) -> F + Send + Sync + 'static,
    ) -> Running
    where
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let logs = tracing_subscriber::EnvFilter::from_default_env();
        _ = tracing_subscriber::fmt().with_env_filter(logs).with_test_writer().try_init();
        let runs = self.clone();
        let recording = wirecall::raw(move |cx| {
            runs.record(&cx);
            handler(cx)
        });
        Host::new().serve(endpoint, recording).start().await.unwrap()
    }

    pub(crate) fn record(&self, cx: &Context) {
        self.0.lock().push(HandlerRun { cx: cx.clone(), at: Instant::now() });
    }

    pub(crate) fn all(&self) -> Vec<HandlerRun> {
        self.0.lock().clone()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub(crate) fn ids(&self) -> Vec<String> {
        self.0.lock().iter().map(|run| run.cx.id().to_owned()).collect()
    }

    pub(crate) fn distinct_ids(&self) -> BTreeSet<String> {
        self.ids().into_iter().collect()
    }

    pub(crate) fn attempts(&self) -> Vec<u32> {
        self.0.lock().iter().map(|run| run.cx.attempt()).collect()
    }

    /// Waits until at least `count` runs have started.
    pub(crate) async fn wait_for(&self, count: usize) {
        eventually(&format!("{count} runs"), || self.len() >= count).await;
    }

    /// Checks that each key's numbered messages first ran in the order of their numbers.
    pub(crate) fn assert_in_key_order(&self) {
        let (mut seen, mut last) = (BTreeSet::new(), BTreeMap::new());
        for HandlerRun { cx, .. } in self.all() {
            let number: u64 = cx.id().parse().unwrap();
            if seen.insert(number) {
                let before = last.insert(cx.key().unwrap().to_owned(), number);
                assert!(before < Some(number), "{number} first ran after {before:?}");
            }
        }
    }
}
