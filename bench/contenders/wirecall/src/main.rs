//! wirecall, as the README shows it. Only the concurrency is set.

use std::time::Duration;

use anyhow::Result;
use contest::{Broker, Contender, Job, Order, RETRY_WAIT, Sender, Task, Variant, handler};
use wirecall::{Endpoint, Fault, Host};

#[wirecall::contract]
trait Orders {
    #[one_way]
    async fn place(&self, #[body] order: Order) -> Result<(), Fault>;
}

struct Shop;

impl Orders for Shop {
    async fn place(&self, order: Order) -> Result<(), Fault> {
        handler().handle(&order).await.map_err(|error| Fault::retry_after(RETRY_WAIT, error))
    }
}

impl Sender for OrdersClient {
    async fn send(&self, order: Order, key: Option<String>) -> Result<()> {
        Ok(self.place(order).key(key.unwrap_or_default()).await?)
    }
}

struct Wirecall;

impl Contender for Wirecall {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        Ok(OrdersClient::connect(job.wirecall_address()).await?)
    }

    async fn consume(job: &Job) -> Result<()> {
        let mut endpoint = Endpoint::new(job.wirecall_address()).concurrency(job.concurrency);
        endpoint = match job.variant {
            Variant::Unguarded => endpoint.crashes(0),
            Variant::Lean => endpoint.buffer(128, 32 << 20),
            _ => endpoint,
        };
        let worker = Host::new().serve(endpoint, OrdersService::new(Shop)).start().await?;
        handler().finished().await;
        // Its deletes can be a good part of so small a backlog behind its handlers.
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
    contest::play::<Wirecall>(&Job::from_args()?).await
}
