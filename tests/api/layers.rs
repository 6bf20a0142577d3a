//! `tower` middleware around a handler.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tower::{
    ServiceExt,
    layer::layer_fn,
    limit::ConcurrencyLimitLayer,
    service_fn,
    timeout::{TimeoutLayer, error::Elapsed},
    util::MapRequestLayer,
};
use wirecall::{Context, Endpoint, Fault, Message, Next, Outcome, Reason, Reply, Router};

use crate::shop::{CallLog, OrdersClient, OrdersService, TestQueue, tea};

const SECOND: Duration = Duration::from_secs(1);

/// Adds a layer that is written as one async function.
fn around<F, Fut>(endpoint: Endpoint, call: F) -> Endpoint
where
    F: Fn(Context, Next) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = Result<Reply, Fault>> + Send + 'static,
{
    endpoint.layer(layer_fn(move |next: Next| {
        let call = call.clone();
        service_fn(move |cx| call(cx, next.clone()))
    }))
}

fn sleeping_for(time: Duration) -> Router {
    wirecall::raw(move |_| async move {
        sleep(time).await;
        Ok(())
    })
}

#[tokio::test(start_paused = true)]
async fn the_first_layer_is_outermost() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving_with(OrdersService::new(call_log.clone()), |endpoint| {
        ["first", "second"].into_iter().fold(endpoint.state(call_log.clone()), |endpoint, name| {
            around(endpoint, move |cx, next| async move {
                let call_log = cx.get::<CallLog>().unwrap().clone();
                call_log.write(format!("enter {name}"));
                let reply = next.oneshot(cx).await?;
                call_log.write(format!("leave {name}"));
                Ok(reply)
            })
        })
    })
    .await;
    queue.client::<OrdersClient>().place(tea(1)).await.unwrap();
    queue.idle().await;

    assert_eq!(
        call_log.lines(),
        ["enter first", "enter second", "place 1 tea", "leave second", "leave first"]
    );
}

#[tokio::test(start_paused = true)]
async fn towers_timeout_is_a_fault_that_is_retried() {
    let layer = TimeoutLayer::new(SECOND);
    let queue =
        TestQueue::serving_with(sleeping_for(2 * SECOND), |e| e.attempts(2).layer(layer)).await;
    queue.deliver(Message::default()).await;

    assert_eq!(queue.dead_letter(Reason::Exhausted).attempts(), 2);
    assert!(queue.attempts()[0].fault().unwrap().error().is::<Elapsed>());
}

#[tokio::test(start_paused = true)]
async fn towers_concurrency_limit_holds_across_the_endpoint() {
    let layer = ConcurrencyLimitLayer::new(2);
    let queue =
        TestQueue::serving_with(sleeping_for(SECOND), |e| e.concurrency(16).layer(layer)).await;
    let start = Instant::now();
    for _ in 0..8 {
        queue.producer.send(Message::default()).await.unwrap();
    }
    queue.idle().await;

    assert_eq!(start.elapsed().as_secs(), 4);
    assert_eq!(queue.attempts().len(), 8);
}

#[tokio::test(start_paused = true)]
async fn a_handlers_permanent_fault_stays_permanent_through_towers_layers() {
    let handler = wirecall::raw(|_| async { Err(Fault::permanent("never")) });
    let queue = TestQueue::serving_with(handler, |endpoint| {
        endpoint.layer(TimeoutLayer::new(SECOND)).layer(ConcurrencyLimitLayer::new(1))
    })
    .await;
    queue.deliver(Message::default()).await;

    let letter = queue.dead_letter(Reason::Rejected);
    assert_eq!((letter.error(), letter.attempts()), ("never", 1));
}

#[tokio::test(start_paused = true)]
async fn an_extension_from_a_layer_hides_state_for_that_message_alone() {
    struct Tenant(String);

    let identify = MapRequestLayer::new(|mut cx: Context| {
        if let Some(name) = cx.header("tenant") {
            cx.insert(Tenant(name.to_owned()));
        }
        cx
    });
    let call_log = CallLog::default();
    let handler = call_log.raw(|cx| cx.get::<Tenant>().unwrap().0.clone());
    let queue = TestQueue::serving_with(handler, |endpoint| {
        endpoint.concurrency(1).state(Tenant("nobody".into())).layer(identify)
    })
    .await;
    queue.deliver(Message::default().with_header("tenant", "north")).await;
    queue.deliver(Message::default()).await;

    assert_eq!(call_log.lines(), ["north", "nobody"]);
}

#[tokio::test(start_paused = true)]
async fn a_layer_can_reject_a_message_for_good() {
    async fn signed_only(cx: Context, next: Next) -> Result<Reply, Fault> {
        cx.header("signature").ok_or_else(|| Fault::permanent("unsigned"))?;
        Ok(next.oneshot(cx).await?)
    }

    let call_log = CallLog::default();
    let service = OrdersService::new(call_log.clone());
    let queue = TestQueue::serving_with(service, |endpoint| around(endpoint, signed_only)).await;
    let orders: OrdersClient = queue.client();
    orders.place(tea(1)).await.unwrap();
    orders.place(tea(2)).header("signature", "ok").await.unwrap();
    queue.idle().await;

    let letter = queue.dead_letter(Reason::Rejected);
    assert_eq!((letter.error(), letter.attempts()), ("unsigned", 1));
    assert_eq!(call_log.lines(), ["place 2 tea"]);
}

#[tokio::test(start_paused = true)]
async fn a_layer_can_finish_a_message_without_the_handler() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving_with(call_log.raw(|cx| cx.id().into()), |endpoint| {
        around(endpoint, |_, _| async { Ok(Reply::default()) })
    })
    .await;
    queue.deliver(Message::default()).await;

    assert_eq!(queue.attempts()[0].outcome(), Outcome::Handled);
    assert!(call_log.lines().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_rewritten_message_is_decoded_while_retries_and_the_dead_letter_keep_the_original() {
    async fn reverse_then_fail(mut cx: Context, next: Next) -> Result<Reply, Fault> {
        let reversed: Vec<_> = cx.message().body().iter().rev().copied().collect();
        cx.set_message(cx.message().clone().with_body(reversed));
        next.oneshot(cx).await?;
        Err(Fault::new("failed afterwards"))
    }

    let call_log = CallLog::default();
    let service = OrdersService::new(call_log.clone());
    let queue =
        TestQueue::serving_with(service, |e| around(e.attempts(2), reverse_then_fail)).await;
    let original = r#"}"etal":"nosaer",7:"di"{"#;
    queue.deliver(Message::new(original).with_op("Orders.cancel")).await;

    assert_eq!(call_log.lines(), ["cancel 7 late"; 2]);
    assert_eq!(queue.dead_letter(Reason::Exhausted).message().body(), original);
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_replaces_the_whole_message_keeps_its_id() {
    let replace = MapRequestLayer::new(|mut cx: Context| {
        cx.set_message(Message::new("in the clear"));
        cx
    });
    let call_log = CallLog::default();
    let queue =
        TestQueue::serving_with(call_log.raw(|cx| cx.id().into()), |e| e.layer(replace)).await;
    queue.deliver(Message::new("sealed").with_id("order-1")).await;

    assert_eq!(call_log.lines(), ["order-1"]);
}
