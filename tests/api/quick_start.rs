//! The first program that a user writes, with only its address changed.

use std::time::Duration;

use wirecall::{Context, Endpoint, Fault, Host};

use crate::shop::{CallLog, Order, tea};

#[wirecall::contract]
pub(crate) trait Orders {
    #[one_way]
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault>;
    #[one_way]
    async fn cancel(&self, id: u64, reason: String) -> Result<(), Fault>;
}

struct Shop(CallLog);

impl Orders for Shop {
    async fn place(&self, cx: &Context, order: Order) -> Result<(), Fault> {
        let customer = cx.key().ok_or("no customer")?;
        self.0.write(format!("{customer} placed {}", order.id));
        Ok(())
    }

    async fn cancel(&self, id: u64, reason: String) -> Result<(), Fault> {
        self.0.write(format!("cancelled {id}: {reason}"));
        Ok(())
    }
}

async fn worker(shop: Shop) -> wirecall::Result<()> {
    Host::new()
        .serve(
            Endpoint::new("net.memory://front-page").concurrency(32).attempts(5),
            OrdersService::new(shop),
        )
        .run()
        .await?;
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_trait_gives_a_working_client_and_worker() -> wirecall::Result<()> {
    let call_log = CallLog::default();
    let worker = tokio::spawn(worker(Shop(call_log.clone())));

    let orders = OrdersClient::connect("net.memory://front-page").await?;
    orders.place(tea(1)).key("customer-7").await?;
    orders.cancel(1, "late".into()).key("customer-7").await?;
    tokio::time::sleep(Duration::from_secs(1)).await;

    assert_eq!(call_log.lines(), ["customer-7 placed 1", "cancelled 1: late"]);
    assert!(!worker.is_finished(), "it runs until a signal");
    Ok(())
}
