//! Which value handles a call, and what state it can reach.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use wirecall::{Context, Endpoint, Fault, Host, Message, Producer, Reason, testing::Harness};

use crate::shop::{CallLog, TestQueue};

#[wirecall::contract]
trait Visits {
    #[one_way]
    async fn visit(&self, cx: &Context, failures: u32) -> Result<(), Fault>;
}

struct Counter {
    name: String,
    visits: AtomicU32,
    call_log: CallLog,
}

impl Counter {
    fn new(name: impl Into<String>, call_log: &CallLog) -> Self {
        Self { name: name.into(), visits: AtomicU32::new(0), call_log: call_log.clone() }
    }
}

impl Visits for Counter {
    async fn visit(&self, cx: &Context, failures: u32) -> Result<(), Fault> {
        let visits = self.visits.fetch_add(1, Ordering::Relaxed) + 1;
        self.call_log.write(format!("{}: visit {visits}", self.name));
        if cx.attempt() <= failures { Err(Fault::new("again")) } else { Ok(()) }
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        self.call_log.write(format!("{}: dropped", self.name));
    }
}

#[tokio::test(start_paused = true)]
async fn a_shared_instance_takes_every_call() {
    let call_log = CallLog::default();
    let queue = TestQueue::serving(VisitsService::new(Counter::new("shared", &call_log))).await;
    queue.client::<VisitsClient>().visit(0).await.unwrap();
    queue.client::<VisitsClient>().visit(0).await.unwrap();
    queue.idle().await;

    assert_eq!(call_log.lines(), ["shared: visit 1", "shared: visit 2"]);
}

#[tokio::test(start_paused = true)]
async fn a_per_call_instance_is_made_from_the_context_and_lives_for_one_attempt() {
    let call_log = CallLog::default();
    let service = VisitsService::per_call(|cx| {
        Counter::new(format!("attempt {}", cx.attempt()), cx.get().unwrap())
    });
    let queue = TestQueue::serving_with(service, |e| e.state(call_log.clone())).await;
    queue.client::<VisitsClient>().visit(1).await.unwrap();
    queue.idle().await;

    assert_eq!(
        call_log.lines(),
        ["attempt 1: visit 1", "attempt 1: dropped", "attempt 2: visit 1", "attempt 2: dropped"]
    );
}

#[tokio::test(start_paused = true)]
async fn no_instance_is_made_for_a_message_that_cannot_be_decoded() {
    let call_log = CallLog::default();
    let service = VisitsService::per_call(|cx| Counter::new("unused", cx.get().unwrap()));
    let queue = TestQueue::serving_with(service, |e| e.state(call_log.clone())).await;
    queue.deliver(Message::new("not JSON")).await;

    queue.dead_letter(Reason::Undecodable);
    assert!(call_log.lines().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_factory_that_panics_fails_the_attempt() {
    let service = VisitsService::<Counter>::per_call(|_| panic!("no database"));
    let queue = TestQueue::serving(service).await;
    queue.client::<VisitsClient>().visit(0).await.unwrap();
    queue.idle().await;

    assert_eq!(queue.dead_letter(Reason::Exhausted).error(), "panicked: no database");
}

#[tokio::test(start_paused = true)]
async fn host_state_reaches_every_endpoint_and_an_endpoints_own_wins() -> wirecall::Result<()> {
    struct Region(&'static str);
    struct Limit(u32);

    fn state(cx: &Context) -> String {
        assert!(cx.get::<String>().is_none());
        format!("{} {}", cx.get::<Region>().unwrap().0, cx.get::<Limit>().unwrap().0)
    }

    let (harness, call_log) = (Harness::new(), CallLog::default());
    let host = Host::new()
        .state(Limit(1))
        .serve(Endpoint::new(harness.address("plain")), call_log.raw(state))
        .serve(Endpoint::new(harness.address("own")).state(Limit(2)), call_log.raw(state))
        .state(Region("north"))
        .start()
        .await?;
    for queue in ["plain", "own"] {
        Producer::connect(harness.address(queue)).await?.send(Message::default()).await?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }

    assert_eq!(call_log.lines(), ["north 1", "north 2"]);
    host.shutdown().await
}
