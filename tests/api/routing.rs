//! Which handler gets a message.

use std::time::Duration;

use wirecall::{Endpoint, Fault, Host, Message, Reason, Router, testing::Harness};

use crate::shop::{CallLog, OrdersClient, OrdersService, TestQueue, tea};

#[wirecall::contract]
trait Billing {
    #[one_way]
    async fn refund(&self, cents: u32) -> Result<(), Fault>;
    #[one_way(default)]
    async fn charge(&self, cents: u32) -> Result<(), Fault>;
}

impl Billing for CallLog {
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
    let call_log = CallLog::default();
    let queue = TestQueue::serving(BillingService::new(call_log.clone())).await;
    queue.deliver(Message::new(r#"{"cents":5}"#)).await;

    assert_eq!(call_log.lines(), ["charge 5"]);
}

#[tokio::test(start_paused = true)]
async fn the_only_one_way_operation_is_the_default() {
    #[wirecall::contract]
    trait Stock {
        async fn count(&self) -> Result<u32, Fault>;
        #[one_way]
        async fn add(&self, units: u32) -> Result<(), Fault>;
    }

    impl Stock for CallLog {
        async fn count(&self) -> Result<u32, Fault> {
            Ok(0)
        }

        async fn add(&self, units: u32) -> Result<(), Fault> {
            self.write(format!("add {units}"));
            Ok(())
        }
    }

    let call_log = CallLog::default();
    let queue = TestQueue::serving(StockService::new(call_log.clone())).await;
    queue.deliver(Message::new(r#"{"units":5}"#)).await;

    assert_eq!(call_log.lines(), ["add 5"]);
}

#[tokio::test(start_paused = true)]
async fn without_a_default_an_unnamed_message_is_dead_lettered() {
    let queue = TestQueue::serving(OrdersService::new(CallLog::default())).await;
    queue.deliver(Message::new(r#"{"id":7,"reason":"late"}"#)).await;

    assert_eq!(
        queue.dead_letter(Reason::UnknownOperation).error(),
        "the message names no operation, and none of Orders.cancel, Orders.place is the default"
    );
}

#[tokio::test(start_paused = true)]
async fn an_unknown_operation_is_dead_lettered_and_never_goes_to_the_default() {
    let queue = TestQueue::serving(BillingService::new(CallLog::default())).await;
    queue.deliver(Message::new(r#"{"cents":5}"#).with_op("Billing.tip")).await;

    assert_eq!(
        queue.dead_letter(Reason::UnknownOperation).error(),
        r#"there is no operation "Billing.tip"; the endpoint serves Billing.charge, Billing.refund"#
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_for_a_two_way_operation_is_dead_lettered_without_running() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    queue.deliver(Message::new(r#"{"customer":7}"#).with_op("Orders.total")).await;

    let letter = queue.dead_letter(Reason::UnknownOperation);
    assert_eq!(letter.error(), "`Orders.total` is two-way, and a queue carries no reply");
    assert!(call_log.lines().is_empty());
}

#[tokio::test(start_paused = true)]
async fn contracts_share_an_endpoint_and_a_raw_handler_takes_the_rest() {
    let call_log = CallLog::default();
    let router = Router::new()
        .with(call_log.raw(|cx| format!("raw {:?}", cx.message().op())))
        .with(OrdersService::new(call_log.clone()))
        .with(BillingService::new(call_log.clone()));
    let queue = TestQueue::serving(router).await;
    queue.client::<OrdersClient>().place(tea(1)).await.unwrap();
    queue.client::<BillingClient>().refund(5).await.unwrap();
    queue.deliver(Message::new("not JSON").with_op("Audit.note")).await;

    assert_eq!(call_log.lines(), ["place 1 tea", "refund 5", r#"raw Some("Audit.note")"#]);
}

#[tokio::test(start_paused = true)]
async fn a_raw_handler_alone_takes_any_bytes() {
    let call_log = CallLog::default();
    let queue =
        TestQueue::serving(call_log.raw(|cx| format!("{:?}", &cx.message().body()[..]))).await;
    queue.deliver(Message::new(vec![0xff, 0]).with_content_type("image/png")).await;
    queue.deliver(Message::default()).await;

    assert_eq!(call_log.lines(), ["[255, 0]", "[]"]);
}

#[tokio::test(start_paused = true)]
async fn each_endpoint_of_a_host_serves_its_own_queue() -> wirecall::Result<()> {
    let (harness, shop, billing_log) = (Harness::new(), CallLog::default(), CallLog::default());
    let (orders, billing) = (harness.address("orders"), harness.address("billing"));
    let host = Host::new()
        .serve(Endpoint::new(&orders), OrdersService::new(shop.clone()))
        .serve(Endpoint::new(&billing), BillingService::new(billing_log.clone()))
        .start()
        .await?;

    OrdersClient::connect(&orders).await?.place(tea(1)).await?;
    BillingClient::connect(&billing).await?.charge(5).await?;
    BillingClient::connect(&orders).await?.charge(6).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;

    assert_eq!(shop.lines(), ["place 1 tea"]);
    assert_eq!(billing_log.lines(), ["charge 5"]);
    let counts = host.status().into_iter().map(|s| (s.address, s.handled, s.dead_lettered));
    assert_eq!(counts.collect::<Vec<_>>(), [(orders, 1, 1), (billing, 1, 0)]);
    host.shutdown().await
}
