//! Keys whose first message waits for a retry, and the tools for them.

use wirecall::{
    Context, ErrorKind, Fault, Health,
    admin::{self, KeyOutcome},
};
use wirecall_integration_tests::SqsFault;

use super::fixture::{QueueFixture, QueueType, SECOND};
use crate::harness::{HandlerRuns, eventually, numbered, wait_for_health};

async fn fail_for_long_unless_healthy(cx: Context) -> Result<(), Fault> {
    if cx.key() == Some("healthy") { Ok(()) } else { Err(Fault::retry_after(SECOND * 600, "no")) }
}

#[tokio::test]
async fn on_a_standard_queue_a_waiting_retry_leaves_the_worker_and_blocks_no_key() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..200).map(|n| numbered(n).with_key("failing"))).await;
    fixture.send([numbered(200).with_key("healthy")]).await;
    let endpoint = fixture.endpoint("").buffer(20, usize::MAX);
    let worker = HandlerRuns::default().serve(endpoint, fail_for_long_unless_healthy).await;
    let counts = || worker.status().into_iter().map(|it| (it.retried, it.handled, it.held)).next();
    eventually("each message has run once", || counts() == Some((200, 1, 0))).await;

    let queue = admin::Queue::connect(fixture.address("")).await.unwrap();
    assert_eq!(queue.blocked_keys().await.unwrap(), []);
    assert_eq!(queue.skip_keys(["failing"]).await.unwrap(), [KeyOutcome::NotBlocked]);
    assert_eq!(fixture.queue.in_flight().await, 200);
}

#[tokio::test]
async fn on_a_fifo_queue_more_failing_groups_than_fit_in_the_buffer_stop_no_other() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send((0..300).map(|n| numbered(n).with_key(format!("failing-{}", n / 3)))).await;
    fixture.send([numbered(300).with_key("healthy")]).await;
    let (runs, endpoint) = (HandlerRuns::default(), fixture.endpoint("").buffer(30, usize::MAX));
    let worker = runs.serve(endpoint, fail_for_long_unless_healthy).await;
    let counts = || worker.status().into_iter().map(|it| (it.retried, it.handled)).next();
    eventually("the first of each group has run", || counts() == Some((100, 1))).await;

    let is_first = |id: &String| id.parse::<usize>().unwrap().is_multiple_of(3);
    assert!(runs.ids().iter().all(is_first), "a message overtook the first of its group");
}

#[tokio::test]
async fn on_a_fifo_queue_the_tools_say_that_sqs_does_not_tell() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    let queue = admin::Queue::connect(fixture.address("")).await.unwrap();
    assert_eq!(queue.stats().await.unwrap().blocked_keys, None);
    let listed = queue.blocked_keys().await.unwrap_err();
    for error in [listed, queue.retry_keys(["key"]).await.unwrap_err()] {
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("`will retry`"), "{error}");
    }
}

/// The emulator has neither limit, so the mock gives the counts that AWS would.
#[tokio::test]
async fn a_worker_is_stalled_while_its_retries_are_at_one_of_the_limits_of_sqs() {
    let check = async |kind, ready: &str, in_flight: &str, cause| {
        let fixture = QueueFixture::new(kind).await;
        let runs = HandlerRuns::default();
        let worker = runs.serve(fixture.endpoint(""), fail_for_long_unless_healthy).await;
        let counts = serde_json::json!({"Attributes": {
            "ApproximateNumberOfMessages": ready,
            "ApproximateNumberOfMessagesNotVisible": in_flight,
        }});
        fixture.send([numbered(0).with_key("failing")]).await;
        fixture.mock.inject_always("GetQueueAttributes", SqsFault::Respond(counts));

        wait_for_health(&worker, Health::Stalled).await;
        let error = worker.status().remove(0).error.unwrap();
        assert!(error.to_string().contains(cause), "{error}");
        // A message that gets through ends the stall, whatever the counts say.
        fixture.send([numbered(1).with_key("healthy")]).await;
        wait_for_health(&worker, Health::Consuming).await;
    };
    tokio::join!(
        check(QueueType::Standard, "100", "119990", "are in flight"),
        check(QueueType::Fifo, "1000000", "10", "a free group"),
    );
}
