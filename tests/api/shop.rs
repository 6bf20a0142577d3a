//! The `Orders` contract that most tests use, a log of what reaches a handler, and a queue in memory.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use wirecall::{Context, Endpoint, Fault, Message, Producer, Reason, Router, testing::Harness};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) id: u64,
    pub(crate) item: String,
}

pub(crate) fn tea(id: u64) -> Order {
    Order { id, item: "tea".into() }
}

#[wirecall::contract]
pub(crate) trait Orders {
    #[one_way]
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault>;
    #[one_way]
    async fn cancel(&self, id: u64, reason: String) -> Result<(), Fault>;
    async fn total(&self, customer: u64) -> Result<u64, Fault>;
}

/// Lines that handlers write and a test reads. Tests implement their own contracts on this type.
#[derive(Clone, Default)]
pub(crate) struct CallLog(Arc<Mutex<Vec<String>>>);

impl CallLog {
    pub(crate) fn write(&self, line: impl Into<String>) {
        self.0.lock().unwrap().push(line.into());
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    /// A raw handler that writes what `line` makes of each context.
    pub(crate) fn raw(&self, line: fn(&Context) -> String) -> Router {
        let call_log = self.clone();
        wirecall::raw(move |cx| {
            call_log.write(line(&cx));
            async { Ok(()) }
        })
    }
}

impl Orders for CallLog {
    async fn place(&self, _: &Context, order: Order) -> Result<(), Fault> {
        self.write(format!("place {} {}", order.id, order.item));
        Ok(())
    }

    async fn cancel(&self, id: u64, reason: String) -> Result<(), Fault> {
        self.write(format!("cancel {id} {reason}"));
        Ok(())
    }

    async fn total(&self, customer: u64) -> Result<u64, Fault> {
        self.write(format!("total {customer}"));
        Ok(0)
    }
}

/// One queue of a harness, with a producer on it.
pub(crate) struct TestQueue {
    harness: Harness,
    pub(crate) producer: Producer,
}

impl TestQueue {
    const NAME: &str = "queue";

    pub(crate) async fn unserved() -> Self {
        let harness = Harness::new();
        let producer = Producer::connect(harness.address(Self::NAME)).await.unwrap();
        Self { harness, producer }
    }

    /// Serves one message at a time, so that a [`CallLog`] has them in the order they were sent.
    pub(crate) async fn serving(service: impl Into<Router>) -> Self {
        Self::serving_with(service, |endpoint| endpoint.concurrency(1)).await
    }

    pub(crate) async fn serving_with(
        service: impl Into<Router>,
        configure: impl FnOnce(Endpoint) -> Endpoint,
    ) -> Self {
        let mut queue = Self::unserved().await;
        let endpoint = configure(Endpoint::new(queue.address()));
        queue.harness.serve(endpoint, service).await.unwrap();
        queue
    }

    pub(crate) fn address(&self) -> String {
        self.harness.address(Self::NAME)
    }

    pub(crate) fn client<C: From<Producer>>(&self) -> C {
        self.producer.clone().into()
    }

    /// Sends `message`, and waits until it is handled or dead-lettered.
    pub(crate) async fn deliver(&self, message: Message) {
        self.producer.send(message).await.unwrap();
        self.idle().await;
    }

    pub(crate) async fn idle(&self) {
        self.harness.idle().await;
    }

    pub(crate) fn sent(&self) -> Vec<Message> {
        self.harness.sent(Self::NAME)
    }

    pub(crate) fn attempts(&self) -> Vec<wirecall::Report> {
        self.harness.attempts(Self::NAME)
    }

    /// The only dead letter, which must have this reason.
    #[track_caller]
    pub(crate) fn dead_letter(&self, reason: Reason) -> wirecall::DeadLetter {
        let [letter] = self.harness.dead_letters(Self::NAME).try_into().expect("one dead letter");
        assert_eq!(letter.reason(), reason, "{}", letter.error());
        letter
    }
}
