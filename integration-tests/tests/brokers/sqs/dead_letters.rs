//! Our own dead letters, beside SQS's redrive policy.

use std::fs;

use tempfile::NamedTempFile;
use wirecall::{DeadLetter, Fault, Health, Reason};
use wirecall_integration_tests::SqsFault;

use super::site::{DELETE, Kind, MIB, SECOND, SEND, Site, reject};
use crate::runs::{Runs, becomes, fail, numbered, succeed};

/// What a worker logs as warnings while it starts.
async fn warnings_at_start(site: &Site, attempts: u32) -> String {
    let log = NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    let _guard =
        tracing::subscriber::set_default(logger.with_writer(log.reopen().unwrap()).finish());
    let _worker = Runs::default().serve(site.endpoint("").attempts(attempts), succeed).await;
    fs::read_to_string(log.path()).unwrap()
}

/// Parks a message with `spare` bytes left below the limit, and returns it and its body's size.
async fn park_large(spare: usize) -> (wirecall::Message, usize) {
    let site = Site::new(Kind::Standard).await;
    let size = MIB - spare;
    site.send([numbered(0).with_body("x".repeat(size))]).await;
    let verbose = async |_| Err(Fault::permanent("é".repeat(1000)));
    let _worker = Runs::default().serve(site.endpoint(""), verbose).await;
    (site.dlq.drain(1).await.remove(0), size)
}

#[tokio::test]
async fn our_copy_with_its_reason_comes_before_a_patient_redrive_policy() {
    let site = Site::new(Kind::Standard).await;
    site.redrive_after(3).await;
    site.send([numbered(0).with_header("tenant", "7")]).await;
    let endpoint = site.endpoint("").attempts(2).backoff(SECOND, SECOND);
    let _worker = Runs::default().serve(endpoint, fail).await;
    site.queue.reaches(0).await;

    let letter = DeadLetter::parse(site.dlq.drain(1).await.remove(0)).unwrap();
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 2));
    assert_eq!((letter.error(), letter.message().header("tenant")), ("on purpose", Some("7")));
}

#[tokio::test]
async fn a_redrive_policy_that_would_fire_first_is_warned_of_at_the_start() {
    let site = Site::new(Kind::Standard).await;
    site.redrive_after(3).await;
    assert!(warnings_at_start(&site, 4).await.contains("maxReceiveCount"));
    assert_eq!(warnings_at_start(&site, 3).await, "");
}

#[tokio::test]
async fn the_original_stays_until_its_dead_letter_is_stored() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    site.mock.always(SEND, SqsFault::Deny);
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint(""), reject).await;
    becomes(&worker, Health::Degraded).await;
    assert!(site.entries(DELETE).is_empty());

    site.mock.heal();
    site.queue.reaches(0).await;
    assert_eq!((runs.len(), site.dlq.len().await), (1, 1));
}

#[tokio::test]
async fn a_delete_that_fails_makes_no_second_dead_letter() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    site.mock.next(5, DELETE, SqsFault::InternalError);
    let _worker = Runs::default().serve(site.endpoint(""), reject).await;
    site.queue.reaches(0).await;
    assert_eq!(site.dlq.len().await, 1);
}

#[tokio::test]
async fn a_dead_letter_queue_that_is_deleted_is_made_again() {
    let site = Site::new(Kind::Standard).await;
    let _worker = Runs::default().serve(site.endpoint(""), reject).await;
    site.dlq.delete().await;
    site.send([numbered(0)]).await;
    site.queue.reaches(0).await;
    assert_eq!(site.dlq.len().await, 1);
}

#[tokio::test]
async fn a_dead_letter_that_would_be_too_large_has_its_error_cut() {
    let (parked, size) = park_large(800).await;
    let letter = DeadLetter::parse(parked).unwrap();
    assert_eq!((letter.reason(), letter.message().body().len()), (Reason::Rejected, size));
    assert!(letter.error().len() < 800, "{}", letter.error());
}

#[tokio::test]
async fn a_message_with_no_room_for_a_reason_is_parked_without_one() {
    let (parked, size) = park_large(30).await;
    assert_eq!((parked.body().len(), parked.header("wirecall-fault")), (size, None));
}
