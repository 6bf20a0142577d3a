//! The producers.
//!
//! Each lane has a key of its own and one send under way, so the order of a key's ids is the order
//! in which the broker accepted them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::{RwLock, RwLockWriteGuard, Semaphore};
use tokio::task::JoinSet;
use tokio::time::sleep;
use wirecall::{Message, Producer};

use super::ledger::{What, Writer};
use super::plan::{Guarantee, Plan};
use super::workload::{self, Job};

const CONNECTIONS: usize = 2;
/// Shorter than most outages, so that they leave sends in doubt.
const SEND_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Traffic {
    shared: Arc<Shared>,
    lanes: JoinSet<()>,
}

#[derive(Debug)]
struct Shared {
    plan: Plan,
    ledger: Writer,
    /// Has a permit for each message that is due.
    due: Semaphore,
    next_id: AtomicU32,
    finished: AtomicU32,
    /// A lane shares it while it sends a doomed message.
    doomed: RwLock<()>,
}

impl Traffic {
    /// Connects. Nothing is sent until it is [released](Self::release).
    pub(super) async fn start(plan: &Plan, address: &str, ledger: Writer) -> Self {
        let shared = Arc::new(Shared {
            plan: plan.clone(),
            ledger,
            due: Semaphore::new(0),
            next_id: AtomicU32::new(0),
            finished: AtomicU32::new(0),
            doomed: RwLock::new(()),
        });
        let mut lanes = JoinSet::new();
        for connection in 0..CONNECTIONS {
            let producer = Producer::builder(address).timeout(SEND_TIMEOUT).connect().await;
            let producer = producer.expect("a producer cannot connect");
            for key in (0..plan.concurrency * 2).skip(connection).step_by(CONNECTIONS) {
                lanes.spawn(Arc::clone(&shared).lane(producer.clone(), key));
            }
        }
        Self { shared, lanes }
    }

    /// Lets up to `count` more messages go. What the lanes cannot take is not saved for a burst.
    pub(super) fn release(&self, count: usize) {
        let room = self.lanes.len().saturating_sub(self.shared.due.available_permits());
        self.shared.due.add_permits(count.min(room));
    }

    /// Lets all the rest go, as fast as the broker takes them.
    pub(super) fn release_all(&self) {
        self.shared.due.close();
    }

    /// No message with this id or a higher one has been sent.
    pub(super) fn next_id(&self) -> u32 {
        self.shared.next_id.load(Ordering::Relaxed).min(self.shared.plan.messages)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.shared.finished.load(Ordering::Acquire) == self.shared.plan.messages
    }

    /// Waits until the ledger has every doomed message that was sent, and holds back any more.
    pub(super) async fn hold_doomed(&self) -> RwLockWriteGuard<'_, ()> {
        self.shared.doomed.write().await
    }
}

impl Shared {
    async fn lane(self: Arc<Self>, producer: Producer, key: u32) {
        loop {
            if let Ok(permit) = self.due.acquire().await {
                permit.forget();
            }
            let id = self.next_id.fetch_add(1, Ordering::Relaxed);
            if id >= self.plan.messages {
                return;
            }
            let job = Job::of(self.plan.seed, id);
            let key = job.keyed.then_some(key);
            if job.is_doomed() {
                let _sending = self.doomed.read().await;
                self.send(&producer, id, key, What::AcceptedDoomed).await;
            } else {
                self.send(&producer, id, key, What::Accepted).await;
            }
            self.finished.fetch_add(1, Ordering::Release);
        }
    }

    /// Sends until the message is accepted. Under at most once it sends once, since a second copy
    /// would rightly run too.
    async fn send(&self, producer: &Producer, id: u32, key: Option<u32>, accepted: What) {
        let mut message = Message::new(workload::body(id)).with_id(id.to_string());
        if let Some(key) = key {
            message = message.with_key(key.to_string());
        }
        while producer.send(message.clone()).await.is_err() {
            self.ledger.record(What::InDoubt, id, key);
            sleep(Duration::from_millis(100)).await;
            if self.plan.guarantee == Guarantee::AtMostOnce {
                return;
            }
        }
        self.ledger.record(accepted, id, key);
    }
}
