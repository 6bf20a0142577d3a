//! Message groups and deduplication.

use std::collections::BTreeSet;

use wirecall::{Context, ErrorKind, Fault};
use wirecall_integration_tests::SqsFault;

use super::fixture::{QueueFixture, QueueType, SECOND, SEND, attribute, properties};
use crate::harness::{HandlerRuns, Latch, eventually, numbered, reject, succeed};

fn distinct(fixture: &QueueFixture, field: &str) -> usize {
    fixture
        .entries(SEND)
        .iter()
        .map(|entry| entry[field].to_string())
        .collect::<BTreeSet<_>>()
        .len()
}

#[tokio::test]
async fn the_key_is_the_message_group() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send([numbered(0).with_key("customer-7")]).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), succeed).await;
    runs.wait_for(1).await;

    let cx = runs.all().remove(0).cx;
    assert_eq!([cx.key(), properties(&cx).group_id()], [Some("customer-7"); 2]);
    assert_eq!(attribute(&fixture.entries(SEND)[0], "wirecall-key"), None);
}

#[tokio::test]
async fn a_key_that_is_not_a_valid_group_id_still_has_one_group_and_arrives_intact() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    let keys: [&[u8]; 4] = [b"two words", "ключ".as_bytes(), b"\xff\0", &[b'k'; 129]];
    fixture.send((0..8).map(|n| numbered(n).with_key(keys[n % 4]))).await;
    assert_eq!(distinct(&fixture, "MessageGroupId"), 4);

    for message in fixture.queue.drain(8).await {
        let number: usize = message.id().unwrap().parse().unwrap();
        assert_eq!(message.key_bytes().unwrap(), keys[number % 4]);
    }
}

#[tokio::test]
async fn messages_without_a_key_have_a_group_each_and_arrive_without_one() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send((0..5).map(numbered)).await;
    assert_eq!(distinct(&fixture, "MessageGroupId"), 5);
    assert!(fixture.queue.drain(5).await.iter().all(|message| message.key_bytes().is_none()));
}

#[tokio::test]
async fn groups_run_in_parallel_and_each_in_order_across_workers() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send((0..100).map(|n| numbered(n).with_key(format!("key-{}", n % 20)))).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let first = runs.serve(fixture.endpoint(""), latch.blocking(|cx| cx.id() == "0")).await;
    let second = runs.serve(fixture.endpoint(""), latch.blocking(|cx| cx.id() == "0")).await;
    let handled = || first.status()[0].handled + second.status()[0].handled;
    eventually("the other groups", || handled() == 95).await;
    assert_eq!(runs.len(), 96);

    latch.open();
    fixture.queue.wait_for_len(0).await;
    assert_eq!(runs.len(), 100);
    runs.assert_in_key_order();
}

#[tokio::test]
async fn a_send_that_may_have_been_stored_is_repeated_under_its_deduplication_id() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.mock.inject(1, SEND, SqsFault::DropResponse);
    fixture.mock.inject(1, SEND, SqsFault::InternalError);
    fixture.send((0..2).map(|n| numbered(n).with_key("key"))).await;
    assert_eq!(fixture.batches(), [["0", "1"]; 3]);
    assert_eq!((distinct(&fixture, "MessageDeduplicationId"), fixture.queue.len().await), (2, 2));
}

#[tokio::test]
async fn a_failed_entry_is_not_resent_behind_a_later_one_of_its_group() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.mock.inject(1, SEND, SqsFault::FailEntries(vec![0, 2]));
    let keyed = |(n, key)| numbered(n).with_key(key);
    let results = fixture.try_send(["a", "a", "b"].into_iter().enumerate().map(keyed)).await;
    assert_eq!(results.iter().map(Result::is_ok).collect::<Vec<_>>(), [false, true, true]);
    assert_eq!(fixture.batches(), [&["0", "1", "2"][..], &["2"]]);
}

#[tokio::test]
async fn a_resent_batch_is_not_overtaken_by_the_rest_of_its_group() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.mock.inject(2, SEND, SqsFault::Throttle);
    fixture.send((0..40).map(|n| numbered(n).with_key("key"))).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), succeed).await;
    runs.wait_for(40).await;
    runs.assert_in_key_order();
}

#[tokio::test]
async fn the_same_message_sent_twice_is_delivered_twice() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    let message = numbered(0).with_key("key");
    fixture.send([message.clone(), message]).await;
    assert_eq!(fixture.queue.drain(2).await.len(), 2);
}

#[tokio::test]
async fn a_dead_letter_that_is_sent_again_at_once_runs_and_can_be_dead_lettered_again() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(""), reject).await;
    fixture.send([numbered(0).with_key("key")]).await;

    let letter = fixture.dlq.drain(1).await.remove(0);
    fixture.send([letter.without_header("wirecall-fault")]).await;
    fixture.dlq.wait_for_len(1).await;
    assert_eq!((runs.ids(), runs.attempts()), (vec!["0".to_owned(); 2], vec![1, 1]));
}

#[tokio::test]
async fn a_message_behind_a_poison_one_is_handled_despite_a_redrive_policy() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.redrive_after(3).await;
    fixture.send((0..2).map(|n| numbered(n).with_key("key"))).await;
    let runs = HandlerRuns::default();
    let poison_first = async |cx: Context| match cx.id() {
        "0" => Err(Fault::new("on purpose")),
        _ => Ok(()),
    };
    let endpoint = fixture.endpoint("").attempts(5).backoff(SECOND / 10, SECOND / 10);
    let _worker = runs.serve(endpoint, poison_first).await;
    fixture.queue.wait_for_len(0).await;

    let last = runs.all().pop().unwrap().cx;
    assert_eq!((last.id(), last.attempt()), ("1", 1));
    assert_eq!(fixture.dlq.drain(1).await[0].id(), Some("0"));
}

#[tokio::test]
async fn a_retry_holds_back_what_joins_its_group_meanwhile() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send([numbered(0).with_key("key")]).await;
    let runs = HandlerRuns::default();
    let first_fails = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("0", 1) => Err(Fault::retry_after(SECOND * 3, "on purpose")),
        _ => Ok(()),
    };
    let worker = runs.serve(fixture.endpoint(""), first_fails).await;
    eventually("the retry", || worker.status()[0].retried == 1).await;
    fixture.send([numbered(1).with_key("key")]).await;
    fixture.queue.wait_for_len(0).await;
    assert_eq!(runs.ids(), ["0", "0", "1"]);
    assert_eq!(runs.attempts(), [1, 2, 1]);
}

#[tokio::test]
async fn a_delay_is_refused_without_a_request() {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    let error = fixture.producer().await.send(numbered(0)).delay(SECOND).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(fixture.batches().is_empty());
}
