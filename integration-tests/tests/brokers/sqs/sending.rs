//! Batches, their limits, and each caller's own result.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use wirecall::{ErrorKind, Message, Producer};
use wirecall_integration_tests::SqsFault;

use super::fixture::{MIB, QueueFixture, QueueType, SEND};
use crate::harness::numbered;

fn failures(results: &[wirecall::Result<()>]) -> Vec<(usize, ErrorKind)> {
    let failure =
        |(index, result): (_, &wirecall::Result<()>)| Some((index, result.as_ref().err()?.kind()));
    results.iter().enumerate().filter_map(failure).collect()
}

#[tokio::test]
async fn sends_made_together_go_ten_to_a_request() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send((0..30).map(numbered)).await;
    assert_eq!(fixture.batches().iter().map(Vec::len).collect::<Vec<_>>(), [10, 10, 10]);
}

#[tokio::test]
async fn a_batch_is_split_by_its_size_including_attributes() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    // Four of the bodies alone would fit in one request.
    let large =
        |n| numbered(n).with_body("x".repeat(MIB / 4 - 100)).with_header("h", "x".repeat(200));
    fixture.send((0..6).map(large)).await;
    assert_eq!(fixture.batches().iter().map(Vec::len).collect::<Vec<_>>(), [3, 3]);
}

#[tokio::test]
async fn only_the_entries_that_sqs_failed_are_resent() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject(1, SEND, SqsFault::FailEntries(vec![3, 7]));
    fixture.send((0..10).map(numbered)).await;
    assert_eq!(fixture.batches()[1..], [["3", "7"]]);
    assert_eq!(fixture.queue.len().await, 10);
}

#[tokio::test]
async fn an_entry_that_is_the_senders_fault_fails_only_its_own_caller() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject(1, SEND, SqsFault::RejectEntries(vec![3, 7]));
    let results = fixture.try_send((0..10).map(numbered)).await;
    assert_eq!(failures(&results), [3, 7].map(|index| (index, ErrorKind::InvalidMessage)));
    assert_eq!((fixture.batches().len(), fixture.queue.len().await), (1, 8));
}

#[tokio::test]
async fn an_entry_that_fails_four_times_is_reported_as_refused() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject_always(SEND, SqsFault::FailEntries(vec![0]));
    let results = fixture.try_send((0..3).map(numbered)).await;
    assert_eq!(failures(&results), [(0, ErrorKind::Refused)]);
    assert_eq!((fixture.batches().len(), fixture.queue.len().await), (4, 2));
}

#[tokio::test]
async fn a_throttled_request_is_tried_four_times() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject(3, SEND, SqsFault::Throttle);
    fixture.send([numbered(0)]).await;

    fixture.mock.inject_always(SEND, SqsFault::Throttle);
    assert_eq!(failures(&fixture.try_send([numbered(1)]).await), [(0, ErrorKind::Refused)]);
    assert_eq!((fixture.batches().len(), fixture.queue.len().await), (8, 1));
}

#[tokio::test]
async fn a_send_that_may_have_been_stored_is_not_repeated_on_a_standard_queue() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let producer = Producer::connect(fixture.address("request-timeout=2s")).await.unwrap();
    for (fault, kind) in [
        (SqsFault::DropResponse, ErrorKind::Connection),
        (SqsFault::InternalError, ErrorKind::Connection),
        (SqsFault::NoResponse, ErrorKind::Timeout),
    ] {
        fixture.mock.inject(1, SEND, fault);
        assert_eq!(producer.send(numbered(0)).await.unwrap_err().kind(), kind);
    }
    producer.send(numbered(1)).await.unwrap();
    assert_eq!(fixture.batches(), [["0"], ["0"], ["0"], ["1"]]);
}

#[tokio::test]
async fn a_denied_send_says_so_and_is_not_repeated() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.mock.inject_always(SEND, SqsFault::Deny);
    let error = fixture.producer().await.send(numbered(0)).await.unwrap_err();
    assert_eq!((error.kind(), fixture.batches().len()), (ErrorKind::Denied, 1));
    assert!(error.to_string().contains("SendMessage"), "{error}");
}

#[tokio::test]
async fn an_oversized_message_is_refused_with_the_limit_and_without_a_request() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let oversized = [
        Message::new("x".repeat(MIB + 1)),
        Message::new("x".repeat(MIB - 1000)).with_header("h", "x".repeat(1000)),
        Message::new(vec![0xff; MIB * 3 / 4 + 1]),
    ];
    for result in fixture.try_send(oversized).await {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge);
        assert!(error.to_string().contains(&MIB.to_string()), "{error}");
    }
    assert!(fixture.batches().is_empty());
}

#[tokio::test]
async fn the_limit_holds_to_the_byte() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let room = MIB - "wirecall-id".len() - "String".len() - "0".len();
    let sized = |bytes| numbered(0).with_body("x".repeat(bytes));
    let results = fixture.try_send([sized(room), sized(room + 1)]).await;
    assert_eq!(failures(&results), [(1, ErrorKind::TooLarge)]);
}

#[tokio::test]
async fn a_queues_lower_limit_is_the_one_that_counts() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.queue.set(Setting::MaximumMessageSize, "2048").await;
    let error = fixture.producer().await.send(Message::new("x".repeat(2048))).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
    assert!(error.to_string().contains("2048"), "{error}");
    assert!(fixture.batches().is_empty());
}
