//! The producers.
//!
//! Each sending task has its own key and one send in flight, so the broker accepts a key's messages
//! in the order of their ids.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::{RwLock, RwLockWriteGuard, Semaphore};
use tokio::task::JoinSet;
use tokio::time::sleep;
use wirecall::Producer;

use super::history::{EventKind, HistoryWriter};
use super::plan::{Guarantee, Plan};
use super::workload::{self, MessageSpec};

const CONNECTIONS: usize = 2;
/// This is shorter than most outages, so that they leave some sends in doubt.
const SEND_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Producers {
    shared: Arc<ProducerState>,
    tasks: JoinSet<()>,
}

#[derive(Debug)]
struct ProducerState {
    plan: Plan,
    history: HistoryWriter,
    /// Has a permit for each message that is due.
    due: Semaphore,
    next_id: AtomicU32,
    finished: AtomicU32,
    /// A task holds a read lock while it sends a poison message. The write lock pauses such sends.
    poison: RwLock<()>,
}

impl Producers {
    /// Connects the producers. They send nothing until messages are [released](Self::release).
    pub(super) async fn start(plan: &Plan, address: &str, history: HistoryWriter) -> Self {
        let shared = Arc::new(ProducerState {
            plan: plan.clone(),
            history,
            due: Semaphore::new(0),
            next_id: AtomicU32::new(0),
            finished: AtomicU32::new(0),
            poison: RwLock::new(()),
        });
        let mut tasks = JoinSet::new();
        for connection in 0..CONNECTIONS {
            let producer = Producer::builder(address).timeout(SEND_TIMEOUT).connect().await;
            let producer = producer.expect("a producer cannot connect");
            for key in (0..plan.concurrency * 2).skip(connection).step_by(CONNECTIONS) {
                tasks.spawn(Arc::clone(&shared).send_loop(producer.clone(), key));
            }
        }
        Self { shared, tasks }
    }

    /// Allows up to `count` more sends. Permits beyond one per task are dropped, so that they do
    /// not build up into a burst.
    pub(super) fn release(&self, count: usize) {
        let free_slots = self.tasks.len().saturating_sub(self.shared.due.available_permits());
        self.shared.due.add_permits(count.min(free_slots));
    }

    /// Allows all remaining sends, as fast as the broker accepts them.
    pub(super) fn release_all(&self) {
        self.shared.due.close();
    }

    /// The lowest id that has not been sent yet.
    pub(super) fn next_id(&self) -> u32 {
        self.shared.next_id.load(Ordering::Relaxed).min(self.shared.plan.messages)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.shared.finished.load(Ordering::Acquire) == self.shared.plan.messages
    }

    /// Waits until every poison message in flight is in the history, and pauses further ones until
    /// the guard is dropped.
    pub(super) async fn pause_poison(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.poison.write().await
    }
}

impl ProducerState {
    async fn send_loop(self: Arc<Self>, producer: Producer, key: u32) {
        loop {
            if let Ok(permit) = self.due.acquire().await {
                permit.forget();
            }
            let id = self.next_id.fetch_add(1, Ordering::Relaxed);
            if id >= self.plan.messages {
                return;
            }
            let spec = MessageSpec::of(self.plan.seed, id);
            let key = spec.keyed.then_some(key);
            if spec.is_poison() {
                let _sending = self.poison.read().await;
                self.send(&producer, id, key, EventKind::AcceptedPoison).await;
            } else {
                self.send(&producer, id, key, EventKind::Accepted).await;
            }
            self.finished.fetch_add(1, Ordering::Release);
        }
    }

    /// Sends the message until it is accepted. Under at most once it sends only once, because a
    /// second copy would be a second message, which may run too.
    async fn send(&self, producer: &Producer, id: u32, key: Option<u32>, accepted: EventKind) {
        let message = workload::message(id, key);
        while producer.send(message.clone()).await.is_err() {
            self.history.record(EventKind::InDoubt, id, key);
            sleep(Duration::from_millis(100)).await;
            if self.plan.guarantee == Guarantee::AtMostOnce {
                return;
            }
        }
        self.history.record(accepted, id, key);
    }
}
