//! Queues with `partitions=N`.

mod blocked_keys;
mod hand_over;
mod layout;
mod routing;
mod sharing;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use wirecall::{Context, Endpoint, Fault, Message, Running};

use super::QueueFixture;
use crate::harness::{HandlerRuns, TIMEOUT, eventually, numbered, send};

/// A key for each of four partitions, as Python's `zlib.crc32(key) % 4` gives them. With two
/// partitions, the first two belong to those.
const KEYS: [&str; 4] = ["key-0", "key-4", "key-1", "key-5"];

/// The suffix of a partition's queue.
fn partition(index: usize, count: usize) -> String {
    format!(".wirecall.{index}of{count}")
}

/// `count` messages with `key`, numbered from `first`.
fn run_of(key: &str, first: usize, count: usize) -> impl Iterator<Item = Message> {
    (first..first + count).map(move |number| numbered(number).with_key(key))
}

/// How many messages are ready in a related queue, and how many consumers it has.
async fn counts(fixture: &QueueFixture<'_>, suffix: &str) -> (u32, u32) {
    let options = lapin::options::QueueDeclareOptions::default().passive();
    let (channel, name) = (fixture.channel().await, fixture.name(suffix).into());
    let queue = channel.queue_declare(name, options, Default::default()).await.unwrap();
    (queue.message_count(), queue.consumer_count())
}

async fn wait_for_counts(
    fixture: &QueueFixture<'_>,
    suffix: &str,
    holds: impl Fn(u32, u32) -> bool,
) {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let (ready, consumers) = counts(fixture, suffix).await;
        if holds(ready, consumers) {
            return;
        }
        assert!(
            Instant::now() < deadline,
            "`{suffix}` has {ready} ready, and {consumers} consumers"
        );
        sleep(Duration::from_millis(50)).await;
    }
}

/// Sends numbered messages to each of [`KEYS`], and records how several workers run them.
#[derive(Clone)]
struct Traffic {
    address: String,
    log: Arc<Mutex<Log>>,
}

#[derive(Default)]
struct Log {
    /// How many messages each key has been sent.
    sent: usize,
    /// How many of each key's messages have succeeded, not counting repeats.
    done: BTreeMap<String, usize>,
    /// The worker that last started each key.
    owners: BTreeMap<String, usize>,
    running: BTreeSet<String>,
    repeats: usize,
    violations: Vec<String>,
}

/// Counts a key as running until its handler ends or is dropped.
struct RunningKey(Arc<Mutex<Log>>, String);

impl Drop for RunningKey {
    fn drop(&mut self) {
        self.0.lock().running.remove(&self.1);
    }
}

impl Traffic {
    fn new(address: String) -> Self {
        Self { address, log: Arc::default() }
    }

    async fn serve<F>(
        &self,
        worker: usize,
        endpoint: Endpoint,
        handler: impl Fn(Context) -> F + Send + Sync + 'static,
    ) -> Running
    where
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let log = Arc::clone(&self.log);
        let checked = move |cx: Context| {
            let (key, number) = (cx.key().unwrap().to_owned(), cx.id().parse::<usize>().unwrap());
            let (log, handling) = (Arc::clone(&log), handler(cx));
            async move {
                log.lock().start(worker, &key, number);
                let _running = RunningKey(Arc::clone(&log), key.clone());
                handling.await?;
                log.lock().succeed(key, number);
                Ok(())
            }
        };
        HandlerRuns::default().serve(endpoint, checked).await
    }

    /// Sends `count` more messages to each key.
    async fn send(&self, count: usize) {
        let first = self.log.lock().sent;
        send(&self.address, KEYS.iter().flat_map(|key| run_of(key, first, count))).await;
        self.log.lock().sent += count;
    }

    /// Keeps sending until `holds` is true of the worker that last ran each key.
    async fn send_until(&self, what: &str, holds: impl Fn(&BTreeMap<String, usize>) -> bool) {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            self.send(10).await;
            sleep(Duration::from_millis(100)).await;
            let owners = self.log.lock().owners.clone();
            if holds(&owners) {
                return;
            }
            assert!(Instant::now() < deadline, "waited in vain for {what}: {owners:?}");
        }
    }

    /// Keeps sending until each of `workers` runs its share of the keys, and no other runs any.
    async fn send_until_even(&self, workers: &[usize]) {
        let share = KEYS.len() / workers.len()..=KEYS.len().div_ceil(workers.len());
        self.send_until("an even spread", |owners| {
            let loads =
                workers.iter().map(|worker| owners.values().filter(|it| *it == worker).count());
            loads.clone().sum::<usize>() == KEYS.len()
                && loads.into_iter().all(|it| share.contains(&it))
        })
        .await;
    }

    /// Waits until every message has succeeded, checks their order, and returns how many ran again.
    async fn finish(&self) -> usize {
        eventually("every message", || {
            let log = self.log.lock();
            KEYS.iter().all(|key| log.done.get(*key) == Some(&log.sent))
        })
        .await;
        let log = self.log.lock();
        assert_eq!(log.violations, [""; 0]);
        log.repeats
    }
}

impl Log {
    fn start(&mut self, worker: usize, key: &str, number: usize) {
        if !self.running.insert(key.into()) {
            self.violations.push(format!("{key} {number} overlapped in worker {worker}"));
        }
        let done = self.done.get(key).copied().unwrap_or(0);
        if number > done {
            self.violations.push(format!("{key} {number} ran before {done} in worker {worker}"));
        }
        self.owners.insert(key.into(), worker);
    }

    fn succeed(&mut self, key: String, number: usize) {
        let done = self.done.entry(key).or_default();
        self.repeats += usize::from(number < *done);
        *done = (*done).max(number + 1);
    }
}

/// A handler that takes long enough for messages to be in flight at every hand-over.
async fn work(_: Context) -> Result<(), Fault> {
    sleep(Duration::from_millis(8)).await;
    Ok(())
}
