//! Finds out what a queue holds, by consuming all of it.

use std::{future::ready, sync::Arc};

use parking_lot::Mutex;
use wirecall_core::{Endpoint, Host, Message, Producer, Running, raw};

use super::{OrFail, audit::Audit, ids, message, waiting::poll_until};

const SENTINEL: &str = "sentinel";

/// A worker that acks every message and keeps a copy of it.
pub(super) struct Collector {
    host: Running,
    found: Arc<Mutex<Vec<Message>>>,
}

impl Collector {
    pub(super) async fn start(address: &str, audit: &Audit) -> Self {
        let found = Arc::<Mutex<Vec<_>>>::default();
        let (audit, sink) = (audit.clone(), Arc::clone(&found));
        let collect = raw(move |cx| {
            audit.account_for(cx.id());
            sink.lock().push(cx.message().clone());
            ready(Ok(()))
        });
        // `discard` lets this consume a dead-letter queue, which has no dead-letter queue of its
        // own.
        let endpoint = Endpoint::new(address).concurrency(1).discard();
        let host = Host::new().serve(endpoint, collect).start().await.or_fail("start a worker");
        Self { host, found }
    }

    /// Removes and returns every message at `address`, and asserts that there are `count`.
    pub(super) async fn take(address: &str, count: usize, audit: &Audit) -> Vec<Message> {
        let collector = Self::start(address, audit).await;
        let found = || collector.found.lock();
        let all_arrived = poll_until(|| found().len() >= count).await;
        assert!(all_arrived, "expected {count} messages, and found only {:?}", ids(&*found()));

        // Any extra message in the queue is delivered before a message that is sent now.
        let is_sentinel = |message: &Message| message.id() == Some(SENTINEL);
        let producer = Producer::connect(address).await.or_fail("connect a producer");
        producer.send(message(SENTINEL)).await.or_fail("send");
        assert!(poll_until(|| found().iter().any(is_sentinel)).await, "the sentinel never arrived");

        let mut found = collector.stop().await;
        found.retain(|message| !is_sentinel(message));
        assert_eq!(found.len(), count, "found too many messages: {:?}", ids(&found));
        found
    }

    pub(super) async fn stop(self) -> Vec<Message> {
        self.host.shutdown().await.or_fail("shut down");
        std::mem::take(&mut self.found.lock())
    }
}
