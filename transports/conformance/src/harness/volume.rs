//! Backlogs that are larger than a worker's buffer, and the checks that hold while they wait.

use std::{
    cell::Cell,
    future::{Ready, ready},
    time::Duration,
};

use wirecall_core::{Context, Endpoint, Fault, Health, Message, Status};

use super::{
    Harness, Latch, Stop, TestQueue, TestWorker, ids, key_sequence, millis, numbered, seconds,
    waiting::{WAIT_TIMEOUT, poll_for},
};

/// The default `buffer` of an endpoint.
const DEFAULT_BUFFER: (usize, usize) = (4096, 32 << 20);
/// How many sends are under way at once. With many more, the last could time out in the producer.
const SEND_BATCH: usize = 1000;

/// A queue, with the size of its workers' buffer and of a backlog that overflows that buffer.
///
/// A queue whose requests are expensive gets a smaller buffer, and so needs fewer messages.
pub(crate) struct Volume {
    pub(crate) queue: TestQueue,
    /// How many messages make a backlog.
    pub(crate) depth: usize,
    pub(crate) buffer_messages: usize,
    pub(crate) buffer_bytes: usize,
    pub(crate) scale: u32,
    /// How many times [`send_other_keys`](Self::send_other_keys) has been called.
    rounds: Cell<usize>,
}

impl Volume {
    /// The default buffer, and a backlog of about one and a half times that.
    pub(crate) fn large(harness: &Harness, queue: TestQueue) -> Self {
        let divisor = if queue.capabilities.request_size.is_some() { 16 } else { 1 };
        Self {
            queue,
            depth: 6000 * harness.scale as usize / divisor,
            buffer_messages: DEFAULT_BUFFER.0 / divisor,
            buffer_bytes: DEFAULT_BUFFER.1 / divisor,
            scale: harness.scale,
            rounds: Cell::new(0),
        }
    }

    /// A small buffer, which a few hundred messages overflow. At scale, a tenth of the large
    /// backlog overflows the default buffer, so that one is used.
    pub(crate) fn small(harness: &Harness, queue: TestQueue) -> Self {
        let large = Self::large(harness, queue);
        let buffer_messages = if harness.scale == 1 { 64 } else { large.buffer_messages };
        Self { depth: (large.depth / 10).max(2 * 64), buffer_messages, ..large }
    }

    /// An endpoint with this buffer, which never runs out of attempts.
    pub(crate) fn endpoint(&self) -> Endpoint {
        let endpoint = self.queue.endpoint().attempts(1000);
        endpoint.concurrency(4).buffer(self.buffer_messages, self.buffer_bytes)
    }

    /// A handler that fails each message whose key begins with `failing`, until `recovered` opens.
    /// `keys` is how many such keys there are.
    pub(crate) fn fail_until(
        &self,
        recovered: Latch,
        keys: usize,
    ) -> impl Fn(Context) -> Ready<Result<(), Fault>> + Copy + use<> {
        // Where many messages fail, the waits keep growing, or else the retries alone could take
        // all of a slow machine's time.
        let (first_wait, doublings) = if keys > 100 || self.queue.capabilities.unordered {
            (seconds(3) * self.scale.isqrt(), 5)
        } else {
            (millis(500), 2)
        };
        move |cx| {
            let fails = cx.key().is_some_and(|key| key.starts_with("failing"));
            let wait = first_wait * 2u32.pow((cx.attempt() - 1).min(doublings));
            let fault = (fails && !recovered.is_open()).then(|| Fault::retry_after(wait, "busy"));
            ready(fault.map_or(Ok(()), Err))
        }
    }

    /// Sends any number of small messages, which are stored in the given order.
    pub(crate) async fn send(&self, messages: Vec<Message>) {
        for batch in messages.chunks(SEND_BATCH) {
            self.queue.send_all(batch.iter().cloned()).await;
        }
    }

    /// Sends messages of new keys and of no key, and returns them. There are so many keys that each
    /// partition of a queue gets some, so the worker must get past every backlog to handle them.
    pub(crate) async fn send_other_keys(&self) -> Vec<Message> {
        let round = self.rounds.replace(self.rounds.get() + 1);
        let keys = if self.queue.capabilities.request_size.is_some() { 10 } else { 50 };
        let keyed = (0..keys).flat_map(|n| key_sequence(&format!("other{round}.{n}"), 2));
        let others = Vec::from_iter(keyed.chain(numbered(&format!("unkeyed{round}"), 5)));
        self.queue.send_all(others.clone()).await;
        others
    }

    pub(crate) fn are_handled(&self, messages: &[Message]) -> bool {
        ids(messages).into_iter().all(|id| self.queue.history.is_handled(id))
    }

    /// Sends messages of other keys, and waits until `workers` have handled them.
    pub(crate) async fn run_other_keys(&self, workers: &[&TestWorker]) {
        let others = self.send_other_keys().await;
        self.until(workers, "the other keys are handled", || self.are_handled(&others)).await;
    }

    pub(crate) async fn until_all_handled(&self, workers: &[&TestWorker]) {
        self.until(workers, "every message is handled", || self.queue.history.all_handled()).await;
    }

    /// Waits until `condition` is true. Meanwhile, each of `workers` must keep consuming, and stay
    /// within its buffer.
    pub(crate) async fn until(
        &self,
        workers: &[&TestWorker],
        what: &str,
        mut condition: impl FnMut() -> bool,
    ) {
        self.until_in_any_health(workers, what, || {
            workers.iter().for_each(|worker| assert_consuming(&worker.status()));
            condition()
        })
        .await;
    }

    /// Like [`until`](Self::until), for workers that may stall or reconnect.
    pub(crate) async fn until_in_any_health(
        &self,
        workers: &[&TestWorker],
        what: &str,
        mut condition: impl FnMut() -> bool,
    ) {
        let statuses = || workers.iter().map(|worker| worker.status());
        let met = poll_for(self.timeout(), || {
            for Status { held, .. } in statuses() {
                let most = self.buffer_messages;
                assert!(held <= most, "a worker held {held} messages, with room for {most}");
            }
            condition()
        });
        assert!(met.await, "gave up waiting until {what}: {:#?}", Vec::from_iter(statuses()));
    }

    /// Asserts that each message succeeded, and that keys ran in order, although the queue has had
    /// several workers. Only an abrupt stop may repeat a message.
    ///
    /// A broker sees two workers at once until it notices an abrupt stop. If it cannot order keys
    /// across workers, it then promises only that a worker runs a key's messages one at a time.
    #[track_caller]
    pub(crate) fn assert_drained_across(&self, stop: Stop) {
        let TestQueue { history, capabilities, .. } = &self.queue;
        match stop {
            Stop::Graceful => history.assert_each_succeeded(1..=1),
            Stop::Abrupt => history.assert_each_succeeded(1..),
        }
        if matches!(stop, Stop::Graceful) || capabilities.orders_keys_across_workers {
            history.assert_keys_ran_in_order();
        } else {
            history.assert_no_worker_ran_a_key_twice_at_once();
        }
    }

    fn timeout(&self) -> Duration {
        2 * WAIT_TIMEOUT * self.scale
    }
}

#[track_caller]
fn assert_consuming(status: &Status) {
    assert!(status.health == Health::Consuming, "the worker should be consuming: {status:#?}");
}
