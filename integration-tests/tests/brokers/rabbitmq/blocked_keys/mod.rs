//! Parking the messages of blocked keys, and the operator's tools for them.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use wirecall::{Context, Endpoint, Fault, Message, Running, admin::Queue};

use super::QueueFixture;
use crate::harness::{HandlerRuns, TIMEOUT, eventually, numbered, send};

mod limits;
mod parking;
mod slow;
mod tools;

const HOUR: Duration = Duration::from_secs(3600);
/// The buffer of most tests' workers. They start to park at a quarter of it.
const BUFFER: usize = 200;

/// A queue whose keys that begin with `bad` fail until they are mended.
struct Scene<'a> {
    fixture: QueueFixture<'a>,
    address: String,
    runs: HandlerRuns,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    is_mended: AtomicBool,
    /// The number of a message that fails even when the keys are mended.
    fails_again: Mutex<Option<usize>>,
    /// The numbers of each key's messages, in the order in which they were sent.
    sent: Mutex<BTreeMap<String, Vec<usize>>>,
    /// How many of each key's first messages have succeeded.
    succeeded: Mutex<BTreeMap<String, usize>>,
    total: AtomicUsize,
    too_soon: Mutex<Vec<usize>>,
}

impl<'a> Scene<'a> {
    async fn on(fixture: QueueFixture<'a>, options: &str) -> Self {
        let address = fixture.address(options);
        let scene = Self { fixture, address, runs: HandlerRuns::default(), state: Arc::default() };
        // This creates the queue, and none of those that parking needs.
        scene.serve(scene.endpoint(HOUR)).await.shutdown().await.unwrap();
        scene
    }

    fn endpoint(&self, backoff: Duration) -> Endpoint {
        endpoint_at(&self.address, backoff)
    }

    async fn serve(&self, endpoint: Endpoint) -> Running {
        let state = Arc::clone(&self.state);
        self.runs.serve(endpoint, move |cx| std::future::ready(state.handle(&cx))).await
    }

    /// Sends numbered messages, each with the key that `key` gives for its number.
    async fn send(&self, numbers: Range<usize>, key: impl Fn(usize) -> String) {
        self.send_all(numbers.map(|number| numbered(number).with_key(key(number)))).await;
    }

    async fn send_all(&self, messages: impl IntoIterator<Item = Message>) {
        let messages: Vec<_> = messages.into_iter().collect();
        for message in &messages {
            let (key, number) = (message.key().unwrap(), message.id().unwrap().parse().unwrap());
            self.state.sent.lock().entry(key.into()).or_default().push(number);
        }
        for chunk in messages.chunks(2000) {
            send(&self.address, chunk.to_vec()).await;
        }
    }

    /// Sends 20 messages of other keys, numbered from `first`, and waits until they have run.
    async fn assert_others_run(&self, first: usize) {
        self.send(first..first + 20, |number| format!("good-{number}")).await;
        let has_run = |number| self.state.succeeded.lock().contains_key(&format!("good-{number}"));
        eventually("the other keys", || (first..first + 20).all(has_run)).await;
    }

    fn mend(&self) {
        self.state.is_mended.store(true, Ordering::Relaxed);
    }

    /// How many distinct messages have succeeded.
    fn succeeded(&self) -> usize {
        self.state.total.load(Ordering::Relaxed)
    }

    /// Waits until every message has succeeded, and checks that each did after those before it.
    async fn assert_all_succeed_in_order(&self) {
        let sent: usize = self.state.sent.lock().values().map(Vec::len).sum();
        let too_soon = || self.state.too_soon.lock().clone();
        eventually("every message", || self.succeeded() == sent || !too_soon().is_empty()).await;
        assert_eq!(too_soon(), [0; 0], "these ran before an earlier message of their key");
    }

    /// Waits until no message is left in the queue or parked, and no key is listed.
    async fn assert_nothing_is_left(&self) {
        let queue = self.queue().await;
        until("an empty queue", async || {
            let stats = queue.stats().await.unwrap();
            [stats.ready, stats.delayed, stats.blocked_keys, stats.parked] == [Some(0); 4]
        })
        .await;
    }

    async fn queue(&self) -> Queue {
        Queue::connect(&self.address).await.unwrap()
    }

    /// Waits until the broker has noticed that the queue's workers are gone.
    async fn wait_for_no_worker(&self) {
        until("the workers to be gone", async || self.fixture.consumers().await == 0).await;
    }
}

impl State {
    fn handle(&self, cx: &Context) -> Result<(), Fault> {
        let (key, number) = (cx.key().unwrap(), cx.id().parse().unwrap());
        let is_broken = key.starts_with("bad") && !self.is_mended.load(Ordering::Relaxed);
        if is_broken || *self.fails_again.lock() == Some(number) {
            return Err(Fault::new("on purpose"));
        }
        let index = self.sent.lock()[key].binary_search(&number).unwrap();
        let mut succeeded = self.succeeded.lock();
        let count = succeeded.entry(key.into()).or_default();
        if index == *count {
            *count += 1;
            self.total.fetch_add(1, Ordering::Relaxed);
        } else if index > *count {
            self.too_soon.lock().push(number);
        }
        Ok(())
    }
}

/// The crash guard is off, because the tests kill workers in quick succession.
fn endpoint_at(address: &str, backoff: Duration) -> Endpoint {
    let endpoint = Endpoint::new(address).buffer(BUFFER, 32 << 20).crashes(0);
    endpoint.attempts(1_000_000).backoff(backoff, backoff)
}

fn bad(_: usize) -> String {
    "bad".into()
}

async fn until(what: &str, holds: impl AsyncFn() -> bool) {
    let waiting = async {
        while !holds().await {
            sleep(Duration::from_millis(100)).await;
        }
    };
    timeout(TIMEOUT, waiting).await.unwrap_or_else(|_| panic!("waited in vain for {what}"));
}

async fn wait_for_parked(worker: &Running, count: u64) {
    eventually("the parked messages", || worker.status()[0].parked >= Some(count)).await;
}
