//! The dead letters that wirecall writes, and how they combine with SQS's redrive policy.

use std::fs;

use tempfile::NamedTempFile;
use wirecall::{DeadLetter, Fault, Health, Reason};
use wirecall_integration_tests::SqsFault;

use super::fixture::{DELETE, MIB, QueueFixture, QueueType, SECOND, SEND};
use crate::harness::{HandlerRuns, fail, numbered, reject, succeed, wait_for_health};

/// What a worker logs as warnings while it starts.
async fn warnings_at_start(fixture: &QueueFixture, attempts: u32) -> String {
    let log = NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    let _guard =
        tracing::subscriber::set_default(logger.with_writer(log.reopen().unwrap()).finish());
    let _worker =
        HandlerRuns::default().serve(fixture.endpoint("").attempts(attempts), succeed).await;
    fs::read_to_string(log.path()).unwrap()
}

/// Dead-letters a message whose body is `spare` bytes below the size limit. Returns the dead letter
/// and the size of the body.
async fn dead_letter_large_message(spare: usize) -> (wirecall::Message, usize) {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let size = MIB - spare;
    fixture.send([numbered(0).with_body("x".repeat(size))]).await;
    let verbose = async |_| Err(Fault::permanent("é".repeat(1000)));
    let _worker = HandlerRuns::default().serve(fixture.endpoint(""), verbose).await;
    (fixture.dlq.drain(1).await.remove(0), size)
}

#[tokio::test]
async fn the_worker_dead_letters_with_a_reason_before_a_higher_max_receive_count_is_reached() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.redrive_after(3).await;
    fixture.send([numbered(0).with_header("tenant", "7")]).await;
    let endpoint = fixture.endpoint("").attempts(2).backoff(SECOND, SECOND);
    let _worker = HandlerRuns::default().serve(endpoint, fail).await;
    fixture.queue.wait_for_len(0).await;

    let letter = DeadLetter::parse(fixture.dlq.drain(1).await.remove(0)).unwrap();
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 2));
    assert_eq!((letter.error(), letter.message().header("tenant")), ("on purpose", Some("7")));
}

#[tokio::test]
async fn a_redrive_policy_that_would_fire_first_is_warned_of_at_the_start() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.redrive_after(3).await;
    assert!(warnings_at_start(&fixture, 4).await.contains("maxReceiveCount"));
    assert_eq!(warnings_at_start(&fixture, 3).await, "");
}

#[tokio::test]
async fn the_original_stays_until_its_dead_letter_is_stored() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    fixture.mock.inject_always(SEND, SqsFault::Deny);
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(""), reject).await;
    wait_for_health(&worker, Health::Degraded).await;
    assert!(fixture.entries(DELETE).is_empty());

    fixture.mock.clear_faults();
    fixture.queue.wait_for_len(0).await;
    assert_eq!((runs.len(), fixture.dlq.len().await), (1, 1));
}

#[tokio::test]
async fn a_delete_that_fails_makes_no_second_dead_letter() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    fixture.mock.inject(5, DELETE, SqsFault::InternalError);
    let _worker = HandlerRuns::default().serve(fixture.endpoint(""), reject).await;
    fixture.queue.wait_for_len(0).await;
    assert_eq!(fixture.dlq.len().await, 1);
}

#[tokio::test]
async fn a_deleted_dead_letter_queue_is_created_again() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let _worker = HandlerRuns::default().serve(fixture.endpoint(""), reject).await;
    fixture.dlq.delete().await;
    fixture.send([numbered(0)]).await;
    fixture.queue.wait_for_len(0).await;
    assert_eq!(fixture.dlq.len().await, 1);
}

#[tokio::test]
async fn a_dead_letter_that_would_be_too_large_has_its_error_truncated() {
    let (dead_letter, size) = dead_letter_large_message(800).await;
    let letter = DeadLetter::parse(dead_letter).unwrap();
    assert_eq!((letter.reason(), letter.message().body().len()), (Reason::Rejected, size));
    assert!(letter.error().len() < 800, "{}", letter.error());
}

#[tokio::test]
async fn a_message_with_no_room_for_a_reason_is_dead_lettered_without_one() {
    let (dead_letter, size) = dead_letter_large_message(30).await;
    assert_eq!((dead_letter.body().len(), dead_letter.header("wirecall-fault")), (size, None));
}
