//! wirecall, as the README shows it. Only the concurrency is set.

use std::time::Duration;

use anyhow::Result;
use harness::{
    BLOCKED_WAIT, Broker, Job, Order, RETRY_WAIT, Sender, Subject, Task, Variant, handler,
};
use wirecall::{Endpoint, Fault, Host};

#[wirecall::contract]
trait Orders {
    #[one_way]
    async fn place(&self, #[body] order: Order) -> Result<(), Fault>;
}

struct OrderHandler;

impl Orders for OrderHandler {
    async fn place(&self, order: Order) -> Result<(), Fault> {
        if order.is_blocked() {
            handler().count_blocked_run();
            return Err(Fault::retry_after(BLOCKED_WAIT, "this key is blocked"));
        }
        handler().handle(&order).await.map_err(|error| Fault::retry_after(RETRY_WAIT, error))
    }
}

impl Sender for OrdersClient {
    async fn send(&self, order: Order, key: Option<String>) -> Result<()> {
        Ok(self.place(order).key(key.unwrap_or_default()).await?)
    }
}

struct Wirecall;

impl Subject for Wirecall {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(OrdersClient::connect(job.wirecall_address()).await?)
    }

    async fn consume(job: &Job) -> Result<()> {
        let mut endpoint = Endpoint::new(job.wirecall_address()).concurrency(job.concurrency);
        endpoint = match job.variant {
            Variant::NoCrashGuard => endpoint.crashes(0),
            Variant::SmallBuffer => endpoint.buffer(128, 32 << 20),
            _ => endpoint,
        };
        let worker = Host::new().serve(endpoint, OrdersService::new(OrderHandler)).start().await?;
        handler().finished().await;
        // The SQS backlog is small, and the deletes can lag behind the handlers by a large part of
        // it. So the clock runs until the last delete is confirmed.
        if (job.broker, job.task) == (Broker::Sqs, Task::Drain) {
            while worker.status()[0].held > 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            handler().settled();
        }
        Ok(worker.shutdown().await?)
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    harness::run_job::<Wirecall>(&Job::from_args()?).await
}
