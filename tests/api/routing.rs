//! Which handler gets a message.

use std::time::Duration;

use wirecall::{Endpoint, Fault, Host, Message, Reason, Router, testing::Harness};

use crate::shop::{Journal, OrdersClient, OrdersService, Queue, tea};

#[wirecall::contract]
trait Billing {
    #[one_way]
    async fn refund(&self, cents: u32) -> Result<(), Fault>;
    #[one_way(default)]
    async fn charge(&self, cents: u32) -> Result<(), Fault>;
}

impl Billing for Journal {
    async fn refund(&self, cents: u32) -> Result<(), Fault> {
        self.write(format!("refund {cents}"));
        Ok(())
    }

    async fn charge(&self, cents: u32) -> Result<(), Fault> {
        self.write(format!("charge {cents}"));
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_names_no_operation_goes_to_the_default() {
    let journal = Journal::default();
    let queue = Queue::serving(BillingService::new(journal.clone())).await;
    queue.deliver(Message::new(r#"{"cents":5}"#)).await;

    assert_eq!(journal.lines(), ["charge 5"]);
}

#[tokio::test(start_paused = true)]
async fn the_only_one_way_operation_is_the_default() {
    #[wirecall::contract]
    trait Stock {
        async fn count(&self) -> Result<u32, Fault>;
        #[one_way]
        async fn add(&self, units: u32) -> Result<(), Fault>;
    }

    impl Stock for Journal {
        async fn count(&self) -> Result<u32, Fault> {
            Ok(0)
        }

        async fn add(&self, units: u32) -> Result<(), Fault> {
            self.write(format!("add {units}"));
            Ok(())
        }
    }

    let journal = Journal::default();
    let queue = Queue::serving(StockService::new(journal.clone())).await;
    queue.deliver(Message::new(r#"{"units":5}"#)).await;

    assert_eq!(journal.lines(), ["add 5"]);
}

#[tokio::test(start_paused = true)]
async fn without_a_default_an_unnamed_message_is_parked() {
    let queue = Queue::serving(OrdersService::new(Journal::default())).await;
    queue.deliver(Message::new(r#"{"id":7,"reason":"late"}"#)).await;

    assert_eq!(
        queue.dead_letter(Reason::UnknownOperation).error(),
        "the message names no operation, and none of Orders.cancel, Orders.place is the default"
    );
}

#[tokio::test(start_paused = true)]
async fn an_unknown_operation_is_parked_and_never_goes_to_the_default() {
    let queue = Queue::serving(BillingService::new(Journal::default())).await;
    queue.deliver(Message::new(r#"{"cents":5}"#).with_op("Billing.tip")).await;

    assert_eq!(
        queue.dead_letter(Reason::UnknownOperation).error(),
        r#"there is no operation "Billing.tip"; the endpoint serves Billing.charge, Billing.refund"#
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_for_a_two_way_operation_is_parked_without_running() {
    let journal = Journal::default();
    let queue = Queue::serving(OrdersService::new(journal.clone())).await;
    queue.deliver(Message::new(r#"{"customer":7}"#).with_op("Orders.total")).await;

    let letter = queue.dead_letter(Reason::UnknownOperation);
    assert_eq!(letter.error(), "`Orders.total` is two-way, and a queue carries no reply");
    assert!(journal.lines().is_empty());
}

#[tokio::test(start_paused = true)]
async fn contracts_share_an_endpoint_and_a_raw_handler_takes_the_rest() {
    let journal = Journal::default();
    let router = Router::new()
        .with(journal.raw(|cx| format!("raw {:?}", cx.message().op())))
        .with(OrdersService::new(journal.clone()))
        .with(BillingService::new(journal.clone()));
    let queue = Queue::serving(router).await;
    queue.client::<OrdersClient>().place(tea(1)).await.unwrap();
    queue.client::<BillingClient>().refund(5).await.unwrap();
    queue.deliver(Message::new("not JSON").with_op("Audit.note")).await;

    assert_eq!(journal.lines(), ["place 1 tea", "refund 5", r#"raw Some("Audit.note")"#]);
}

#[tokio::test(start_paused = true)]
async fn a_raw_handler_alone_takes_any_bytes() {
    let journal = Journal::default();
    let queue = Queue::serving(journal.raw(|cx| format!("{:?}", &cx.message().body()[..]))).await;
    queue.deliver(Message::new(vec![0xff, 0]).with_content_type("image/png")).await;
    queue.deliver(Message::default()).await;

    assert_eq!(journal.lines(), ["[255, 0]", "[]"]);
}

#[tokio::test(start_paused = true)]
async fn each_endpoint_of_a_host_serves_its_own_queue() -> wirecall::Result<()> {
    let (harness, shop, till) = (Harness::new(), Journal::default(), Journal::default());
    let (orders, billing) = (harness.address("orders"), harness.address("billing"));
    let host = Host::new()
        .serve(Endpoint::new(&orders), OrdersService::new(shop.clone()))
        .serve(Endpoint::new(&billing), BillingService::new(till.clone()))
        .start()
        .await?;

    OrdersClient::connect(&orders).await?.place(tea(1)).await?;
    BillingClient::connect(&billing).await?.charge(5).await?;
    BillingClient::connect(&orders).await?.charge(6).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;

    assert_eq!(shop.lines(), ["place 1 tea"]);
    assert_eq!(till.lines(), ["charge 5"]);
    let counts = host.status().into_iter().map(|s| (s.address, s.handled, s.dead_lettered));
    assert_eq!(counts.collect::<Vec<_>>(), [(orders, 1, 1), (billing, 1, 0)]);
    host.shutdown().await
}
