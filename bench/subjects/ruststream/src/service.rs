//! The handler and the sender, which are the same on every broker.

use anyhow::Result;
use harness::{Job, Order, RETRY_WAIT, Sender, handler};
use ruststream::prelude::*;
use serde::Serialize;
use tokio::time::sleep;

pub fn info() -> AppInfo {
    AppInfo::new("shop", "0.0.0")
}

pub struct OrderHandler;

impl Handle<Order> for OrderHandler {
    async fn handle(
        &self,
        order: &Order,
        _: &(),
        _: &mut Context<'_>,
    ) -> Result<(), HandlerOutcome> {
        // On Kafka, `retry_after` publishes a copy behind the rest of the key. To keep the order,
        // a user retries in the handler.
        while handler().handle(order).await.is_err() {
            sleep(RETRY_WAIT).await;
        }
        Ok(())
    }
}

/// `Outgoing` can be derived only in the crate that has the type.
#[derive(Serialize, Outgoing)]
#[serde(transparent)]
struct Placed {
    order: Order,
}

pub struct OrderSender<C, P> {
    /// The publisher works only while its connection is alive.
    _connection: C,
    publisher: P,
    queue: String,
}

impl<C, P> OrderSender<C, P> {
    pub fn new(job: &Job, connection: C, publisher: impl FnOnce(&C) -> P) -> Self {
        Self {
            publisher: publisher(&connection),
            _connection: connection,
            queue: job.queue.clone(),
        }
    }
}

impl<C: Send + Sync + 'static, P: Publisher + 'static> Sender for OrderSender<C, P> {
    async fn send(&self, order: Order, _: Option<String>) -> Result<()> {
        Ok(self.publisher.message(&Placed { order }).to(self.queue.as_str()).publish().await?)
    }
}
