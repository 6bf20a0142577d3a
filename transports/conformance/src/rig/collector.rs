//! Finding out what a queue holds, by emptying it.

use std::{future::ready, sync::Arc};

use parking_lot::Mutex;
use wirecall_core::{Endpoint, Host, Message, Producer, Running, raw};

use super::{OrFail, audit::Audit, ids, message, waiting::in_time};

const SENTINEL: &str = "sentinel";

pub(super) struct Collector {
    host: Running,
    found: Arc<Mutex<Vec<Message>>>,
}

impl Collector {
    pub(super) async fn start(address: &str, audit: &Audit) -> Self {
        let found = Arc::<Mutex<Vec<_>>>::default();
        let (audit, sink) = (audit.clone(), Arc::clone(&found));
        let keep = raw(move |cx| {
            audit.account_for(cx.id());
            sink.lock().push(cx.message().clone());
            ready(Ok(()))
        });
        // With `discard`, a dead-letter queue needs none of its own.
        let endpoint = Endpoint::new(address).concurrency(1).discard();
        let host = Host::new().serve(endpoint, keep).start().await.or_fail("start a worker");
        Self { host, found }
    }

    /// Takes all that `address` holds, which must come to `count` messages.
    pub(super) async fn take(address: &str, count: usize, audit: &Audit) -> Vec<Message> {
        let collector = Self::start(address, audit).await;
        let found = || collector.found.lock();
        let all_came = in_time(|| found().len() >= count).await;
        assert!(all_came, "expected {count} messages, and found only {:?}", ids(&*found()));

        // Whatever else is queued comes out before a message that is sent now.
        let is_sentinel = |message: &Message| message.id() == Some(SENTINEL);
        let producer = Producer::connect(address).await.or_fail("connect a producer");
        producer.send(message(SENTINEL)).await.or_fail("send");
        assert!(in_time(|| found().iter().any(is_sentinel)).await, "the sentinel never arrived");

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
