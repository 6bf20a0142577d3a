//! A queue under test.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use wirecall_core::{
    Context, DeadLetter, Endpoint, ErrorKind, Fault, Message, Producer, Result, Router, admin, raw,
    transport::{self, Address, Capabilities, Extent},
};

use super::{
    History, OrFail, Stop, audit::Audit, collector::Collector, fail, millis, reject, succeed,
    waiting::WAIT_TIMEOUT, worker::TestWorker,
};

/// Sends to one queue and starts workers on it, and records both in its history.
#[derive(Clone)]
pub(crate) struct TestQueue {
    pub(crate) address: String,
    pub(crate) capabilities: Capabilities,
    pub(crate) producer: Producer,
    pub(crate) history: History,
    dead_letters: String,
    audit: Audit,
}

impl TestQueue {
    pub(super) async fn open(address: String, dead_letters: String, audit: Audit) -> Self {
        let parsed: Address = address.parse().or_fail("read the fixture's address");
        let transport = transport::find(&parsed).or_fail("find the transport");
        transport.provision(&parsed, Extent::Queue).await.or_fail("provision a queue");
        let capabilities = transport.capabilities(&parsed).or_fail("read the capabilities");
        Self {
            producer: Producer::connect(&address).await.or_fail("connect a producer"),
            history: History::new(audit.clone(), !capabilities.unordered),
            capabilities,
            address,
            dead_letters,
            audit,
        }
    }

    /// A delay that is long enough for the broker to time it, and to outlast a restart of the
    /// worker.
    pub(crate) fn long_wait(&self) -> Duration {
        self.capabilities.shortest_wait + millis(2500)
    }

    /// Asserts that a delayed send fails as `Unsupported`, as it must on a queue that has
    /// `refuses_delays`. The case must go on to check that the message was not stored.
    pub(crate) async fn assert_delay_is_refused(&self, message: Message, delay: Duration) {
        let sent = self.try_send(&self.producer, message, delay).await;
        assert_eq!(sent.map_err(|error| error.kind()), Err(ErrorKind::Unsupported));
    }

    /// Asserts that every run was a first attempt. A broker that counts deliveries is allowed to
    /// count one after an abrupt stop, or for a keyed message that it keeps in order.
    #[track_caller]
    pub(crate) fn assert_first_attempts_only(&self, stop: Stop) {
        let Capabilities { counts_deliveries, retries_in_key_order, .. } = self.capabilities;
        for run in self.history.runs() {
            let keeps_its_position = retries_in_key_order && run.message.key_bytes().is_some();
            let may_be_counted =
                counts_deliveries && (matches!(stop, Stop::Abrupt) || keeps_its_position);
            assert!(run.attempt == 1 || may_be_counted, "`{}` was charged an attempt", run.id());
        }
    }

    pub(crate) async fn send(&self, message: Message) {
        self.send_delayed(message, Duration::ZERO).await;
    }

    pub(crate) async fn send_delayed(&self, message: Message, delay: Duration) {
        self.try_send(&self.producer, message, delay).await.or_fail("send");
    }

    /// Sends the messages concurrently. They are stored in the given order.
    pub(crate) async fn send_all(&self, messages: impl IntoIterator<Item = Message>) {
        join_all(messages.into_iter().map(|message| self.send(message))).await;
    }

    /// Sends a message, and sends it again after each temporary error, as a caller does during an
    /// outage.
    pub(crate) async fn send_with_retries(&self, message: Message) {
        let send = || self.try_send(&self.producer, message.clone(), Duration::ZERO);
        for _ in 0..10 {
            match send().await {
                Err(error) if error.is_temporary() => sleep(millis(100)).await,
                result => return result.or_fail("send"),
            }
        }
        send().await.or_fail("send after an outage");
    }

    /// Sends through `producer`, and records the message as accepted if the send succeeds.
    pub(crate) async fn try_send(
        &self,
        producer: &Producer,
        message: Message,
        delay: Duration,
    ) -> Result<()> {
        let id = message.id().expect("the audit needs an id").to_owned();
        producer.send(message).delay(delay).await.inspect(|()| self.history.record_accepted(&id))
    }

    /// An endpoint with the default settings, except for a short back-off.
    pub(crate) fn endpoint(&self) -> Endpoint {
        Endpoint::new(&self.address).backoff(millis(10), millis(50))
    }

    /// Starts a worker, and records each run of its handler in the history.
    pub(crate) async fn serve<F, Fut>(&self, endpoint: Endpoint, handler: F) -> TestWorker
    where
        F: Fn(Context) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let history = Arc::new(self.history.for_new_worker());
        let handler_history = Arc::downgrade(&history);
        let recorded = raw(move |cx| {
            let (history, handling) = (Arc::clone(&history), handler(cx.clone()));
            async move { history.record(&cx, handling).await }
        });
        TestWorker::start(endpoint, recorded, &self.history)
            .await
            .with_handler_history(handler_history)
    }

    /// Starts a worker on a contract, whose implementation must record its own runs in the history.
    pub(crate) async fn serve_contract(
        &self,
        endpoint: Endpoint,
        service: impl Into<Router>,
    ) -> TestWorker {
        TestWorker::start(endpoint, service.into(), &self.history).await
    }

    /// Sends `messages` and has a worker reject them, so that they become dead letters. Those runs
    /// are not recorded in the history.
    pub(crate) async fn dead_letter_all(&self, messages: impl IntoIterator<Item = Message>) {
        self.dead_letter_with(raw(reject), messages).await;
    }

    /// Like [`dead_letter_all`](Self::dead_letter_all), but each message first fails all of its
    /// attempts.
    pub(crate) async fn dead_letter_after_retries(
        &self,
        messages: impl IntoIterator<Item = Message>,
    ) {
        self.dead_letter_with(raw(fail), messages).await;
    }

    async fn dead_letter_with(&self, handler: Router, messages: impl IntoIterator<Item = Message>) {
        let messages = Vec::from_iter(messages);
        let count = messages.len() as u64;
        self.send_all(messages).await;
        let worker = TestWorker::start(self.endpoint().attempts(2), handler, &self.history).await;
        worker.until("all are dead-lettered", |status| status.dead_lettered == count).await;
        worker.shutdown().await;
    }

    pub(crate) async fn send_to_dead_letter_queue(&self, message: Message) {
        let producer = Producer::connect(&self.dead_letters).await.or_fail("connect a producer");
        producer.send(message).await.or_fail("send");
    }

    pub(crate) async fn admin(&self) -> admin::Queue {
        admin::Queue::connect(&self.address).await.or_fail("connect an admin")
    }

    pub(crate) async fn list_dead_letters(&self) -> Vec<DeadLetter> {
        let listing = self.admin().await.dead_letters().list().await.or_fail("list");
        listing.collect().await.or_fail("read the dead letters")
    }

    /// Waits until the queue's counts meet `condition`. A broker may be slow to update them.
    pub(crate) async fn until_stats(&self, what: &str, condition: impl Fn(&admin::Stats) -> bool) {
        let (admin, deadline) = (self.admin().await, Instant::now() + WAIT_TIMEOUT);
        loop {
            let stats = admin.stats().await.or_fail("count");
            if condition(&stats) {
                return;
            }
            assert!(Instant::now() < deadline, "gave up waiting until {what}: {stats:?}");
            sleep(millis(50)).await;
        }
    }

    /// Waits until the list of blocked keys meets `condition`, and returns that list.
    pub(crate) async fn until_blocked_keys(
        &self,
        what: &str,
        condition: impl Fn(&[admin::BlockedKey]) -> bool,
    ) -> Vec<admin::BlockedKey> {
        let (admin, deadline) = (self.admin().await, Instant::now() + WAIT_TIMEOUT);
        loop {
            let keys = admin.blocked_keys().await.or_fail("list the blocked keys");
            if condition(&keys) {
                return keys;
            }
            assert!(Instant::now() < deadline, "gave up waiting until {what}: {keys:?}");
            sleep(millis(100)).await;
        }
    }

    /// Runs a worker until it has handled every message that was accepted.
    pub(crate) async fn handle_remaining(&self) {
        let worker = self.serve(self.endpoint(), succeed).await;
        self.history.until_all_handled().await;
        worker.shutdown().await;
    }

    /// Removes and returns every queued message, and asserts that there are `count`. No worker may
    /// be running.
    pub(crate) async fn take(&self, count: usize) -> Vec<Message> {
        Collector::take(&self.address, count, &self.audit).await
    }

    pub(crate) async fn assert_empty(&self) {
        self.take(0).await;
    }

    /// Removes and returns the messages in the queue's dead-letter queue, sorted by id, and asserts
    /// that there are `N`.
    pub(crate) async fn take_dead_letters<const N: usize>(&self) -> [DeadLetter; N] {
        self.take_dead_letters_at(&self.dead_letters).await
    }

    pub(crate) async fn assert_no_dead_letters(&self) {
        let [] = self.take_dead_letters().await;
    }

    /// Like [`take_dead_letters`](Self::take_dead_letters), for a queue that is itself another
    /// endpoint's `dead_letter_to` address.
    pub(crate) async fn take_as_dead_letters<const N: usize>(&self) -> [DeadLetter; N] {
        self.take_dead_letters_at(&self.address).await
    }

    async fn take_dead_letters_at<const N: usize>(&self, address: &str) -> [DeadLetter; N] {
        let mut found = Collector::take(address, N, &self.audit).await;
        found.sort_by(|a, b| a.id().cmp(&b.id()));
        std::array::from_fn(|n| {
            let letter = DeadLetter::parse(found[n].clone());
            letter.unwrap_or_else(|| panic!("a dead letter has no record: {:?}", found[n]))
        })
    }
}
