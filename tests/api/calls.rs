//! A client's calls on a queue: their options, and why they fail.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;
use wirecall::{ErrorKind, Fault, Producer};

use crate::shop::{CallLog, OrdersClient, OrdersService, TestQueue, tea};

#[tokio::test(start_paused = true)]
async fn a_calls_id_key_and_headers_reach_the_context() {
    let call_log = CallLog::default();
    let handler =
        call_log.raw(|cx| format!("{} {:?} {:?}", cx.id(), cx.key(), cx.header("tenant")));
    let queue = TestQueue::serving(handler).await;
    let orders: OrdersClient = queue.client();
    orders.place(tea(1)).id("order-1").key("customer-7").header("tenant", "north").await.unwrap();
    queue.idle().await;

    assert_eq!(call_log.lines(), [r#"order-1 Some("customer-7") Some("north")"#]);
}

#[tokio::test(start_paused = true)]
async fn a_delayed_call_is_accepted_at_once_and_runs_when_it_is_due() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(OrdersService::new(call_log.clone())).await;
    let orders: OrdersClient = queue.client();
    let start = Instant::now();
    orders.place(tea(1)).delay(Duration::from_secs(600)).await.unwrap();
    orders.place(tea(2)).await.unwrap();
    assert_eq!(start.elapsed(), Duration::ZERO);
    queue.idle().await;

    assert_eq!(call_log.lines(), ["place 2 tea", "place 1 tea"]);
    assert_eq!(start.elapsed().as_secs(), 600);
}

#[tokio::test]
async fn a_call_sends_nothing_until_it_is_awaited_and_may_outlive_its_client() {
    let queue = TestQueue::unserved().await;
    let call = queue.client::<OrdersClient>().place(tea(1));
    assert!(queue.sent().is_empty());

    tokio::spawn(call.into_future()).await.unwrap().unwrap();
    assert_eq!(queue.sent().len(), 1);
}

#[tokio::test]
async fn a_two_way_call_on_a_queue_is_an_error_that_names_it() {
    let queue = TestQueue::unserved().await;
    let error = queue.client::<OrdersClient>().total(7).await.unwrap_err();

    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("`Orders.total` is two-way"), "{error}");
    assert!(queue.sent().is_empty());
}

#[tokio::test]
async fn arguments_that_cannot_be_encoded_fail_their_call() {
    #[wirecall::contract]
    trait Maps {
        #[one_way]
        async fn draw(&self, cells: HashMap<(u8, u8), char>) -> Result<(), Fault>;
    }

    let queue = TestQueue::unserved().await;
    let error = queue.client::<MapsClient>().draw([((0, 0), 'x')].into()).await.unwrap_err();

    assert_eq!(error.kind(), ErrorKind::InvalidMessage);
    assert!(error.to_string().contains("the arguments of `Maps.draw`"), "{error}");
    assert!(queue.sent().is_empty());
}

#[tokio::test]
async fn a_call_that_is_too_large_is_refused_before_it_leaves() {
    let queue = TestQueue::unserved().await;
    let producer = Producer::builder(queue.address()).max_message_size(64).connect().await.unwrap();
    let error = OrdersClient::from(producer).cancel(7, "x".repeat(64)).await.unwrap_err();

    assert_eq!(error.kind(), ErrorKind::TooLarge);
    assert!(queue.sent().is_empty());
}
