//! Peek, redrive and move, where SQS differs from other brokers.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use wirecall::{DeadLetter, ErrorKind, Message, Reason, admin};
use wirecall_integration_tests::SqsFault;

use super::fixture::{CHANGE_VISIBILITY, DELETE, QueueFixture, QueueType, RECEIVE, SECOND, SEND};
use crate::harness::{HandlerRuns, fail, numbered, reject};

async fn admin(fixture: &QueueFixture) -> admin::Queue {
    admin::Queue::connect(fixture.address("")).await.unwrap()
}

async fn list(queue: &admin::Queue) -> wirecall::Result<Vec<DeadLetter>> {
    queue.dead_letters().list().await?.collect().await
}

fn ids<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<usize> {
    messages.into_iter().map(|message| message.id().unwrap().parse().unwrap()).collect()
}

/// Creates a FIFO queue with the dead letters 0 to 24, which all have the same key.
async fn with_25_dead_letters_of_one_key() -> QueueFixture {
    let fixture = QueueFixture::new(QueueType::Fifo).await;
    fixture.send((0..25).map(|n| numbered(n).with_key("key"))).await;
    let worker = HandlerRuns::default().serve(fixture.endpoint(""), reject).await;
    fixture.queue.wait_for_len(0).await;
    worker.shutdown().await.unwrap();
    fixture
}

/// Makes SQS's redrive policy move a message from `fixture` to the dead-letter queue of `target`.
async fn dead_letter_by_redrive_policy(
    fixture: &QueueFixture,
    target: &QueueFixture,
    number: usize,
) {
    fixture.queue.redrive_to(&target.dlq, 1).await;
    fixture.send([numbered(number).with_header("tenant", "7")]).await;
    let worker =
        HandlerRuns::default().serve(fixture.endpoint("").backoff(SECOND, SECOND), fail).await;
    fixture.queue.wait_for_len(0).await;
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_peek_that_is_not_forced_makes_no_receive() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.send([numbered(0)]).await;
    let error = admin(&fixture).await.peek(1).await.unwrap_err();
    assert!(error.kind() == ErrorKind::NeedsForce && error.to_string().contains("attempt"));
    assert!(fixture.mock.requests_for(RECEIVE).is_empty());
}

#[tokio::test]
async fn in_a_shared_dead_letter_queue_only_this_queues_messages_are_listed_and_redriven() {
    let [ours, theirs, shared] = [(); 3].map(|()| QueueFixture::new(QueueType::Standard));
    let (ours, theirs, shared) = tokio::join!(ours, theirs, shared);
    tokio::join!(
        dead_letter_by_redrive_policy(&ours, &shared, 1),
        dead_letter_by_redrive_policy(&theirs, &shared, 2)
    );

    let queue = admin(&ours).await;
    let [letter] = &list(&queue).await.unwrap()[..] else { panic!("expected one dead letter") };
    assert_eq!((letter.reason(), letter.source()), (Reason::Exhausted, &*ours.queue.name));
    assert_eq!(queue.dead_letters().redrive().await.unwrap().finish().await.unwrap(), 1);

    let back = ours.queue.drain(1).await.remove(0);
    assert_eq!((back.id(), back.header("tenant")), (Some("1"), Some("7")));
    assert_eq!(ids(&shared.dlq.drain(1).await), [2]);
}

#[tokio::test]
async fn a_dead_letter_queue_with_a_policy_of_its_own_is_listed_only_by_force() {
    let (fixture, beyond) = tokio::join!(
        QueueFixture::new(QueueType::Standard),
        QueueFixture::new(QueueType::Standard)
    );
    fixture.dlq.redrive_to(&beyond.dlq, 5).await;
    fixture.dlq.put("{}", &[]).await;
    assert_eq!(list(&admin(&fixture).await).await.unwrap_err().kind(), ErrorKind::NeedsForce);
    assert_eq!(list(&admin(&fixture).await.force()).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_fifo_listing_says_how_many_it_cannot_reach_and_lists_them_if_forced() {
    let fixture = with_25_dead_letters_of_one_key().await;
    let error = list(&admin(&fixture).await).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::NeedsForce && error.to_string().contains("15 more"),
        "{error}"
    );

    let forced = admin(&fixture).await.force();
    for _ in 0..2 {
        let letters = list(&forced).await.unwrap();
        assert_eq!(ids(letters.iter().map(DeadLetter::message)), Vec::from_iter(0..25));
    }
}

#[tokio::test]
async fn a_forced_fifo_listing_that_is_cut_short_leaves_the_key_in_order() {
    let fixture = with_25_dead_letters_of_one_key().await;
    let mut listing = admin(&fixture).await.force().dead_letters().list().await.unwrap();
    for _ in 0..15 {
        listing.next().await.unwrap().unwrap();
    }
    listing.close().await.unwrap();
    assert_eq!(ids(&fixture.dlq.drain(25).await), Vec::from_iter(0..25));
}

#[tokio::test]
async fn a_move_stops_at_a_message_that_is_too_large_and_lets_none_of_its_key_pass() {
    let (from, to) =
        tokio::join!(QueueFixture::new(QueueType::Fifo), QueueFixture::new(QueueType::Fifo));
    to.queue.set(Setting::MaximumMessageSize, "262144").await;
    let sizes = [1, 1, 300_000, 1].into_iter().enumerate();
    from.send(sizes.map(|(n, size)| numbered(n).with_key("key").with_body("x".repeat(size)))).await;

    let moving = admin(&from).await.move_to(to.address("")).await.unwrap();
    assert_eq!(moving.finish().await.unwrap_err().kind(), ErrorKind::TooLarge);
    assert_eq!((ids(&to.queue.drain(2).await), from.queue.len().await), (vec![0, 1], 2));
}

#[tokio::test]
async fn a_move_with_follow_receives_nothing_twice_while_its_target_is_down() {
    let (from, to) = tokio::join!(
        QueueFixture::new(QueueType::Standard),
        QueueFixture::new(QueueType::Standard)
    );
    from.send([numbered(0)]).await;
    to.mock.inject_always(SEND, SqsFault::Throttle);
    let mut moving = admin(&from).await.follow_to(to.address("")).await.unwrap();
    for _ in 0..3 {
        assert!(moving.advance().await.unwrap());
    }
    to.mock.clear_faults();
    assert!(moving.advance().await.unwrap() && moving.count() == 1);
    assert!(
        from.entries(CHANGE_VISIBILITY).is_empty() && from.batches().len() == 1,
        "it was given back"
    );
}

#[tokio::test]
async fn a_forced_redrive_picks_from_deep_in_a_fifo_key_and_leaves_the_rest_in_order() {
    let fixture = with_25_dead_letters_of_one_key().await;
    let forced = admin(&fixture).await.force();
    let redrive = forced.dead_letters().id("3").id("22").redrive().await.unwrap();
    assert_eq!(redrive.finish().await.unwrap(), 2);

    assert_eq!(ids(&fixture.queue.drain(2).await), [3, 22]);
    let rest = (0..25).filter(|n| ![3, 22].contains(n));
    assert_eq!(ids(&fixture.dlq.drain(23).await), Vec::from_iter(rest));
}

#[tokio::test]
async fn a_redrive_whose_delete_fails_says_so_and_keeps_both_copies() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    fixture.dlq.put("{}", &[]).await;
    fixture.mock.inject_always(DELETE, SqsFault::Deny);
    let redrive = admin(&fixture).await.dead_letters().redrive().await.unwrap();
    assert_eq!(redrive.finish().await.unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!((fixture.queue.len().await, fixture.dlq.len().await), (1, 1));
}

#[tokio::test]
async fn the_list_of_queues_has_usable_addresses_and_no_dead_letter_queues() {
    let [ours, other] = [QueueType::Standard, QueueType::Fifo].map(QueueFixture::new);
    let (ours, other) = tokio::join!(ours, other);
    let address = ours.address("").parse().unwrap();
    let queues = wirecall::transport::find(&address).unwrap().queues(&address).await.unwrap();

    let listed = queues.iter().find(|queue| queue.name == other.queue.name).unwrap();
    other.send([numbered(0)]).await;
    let stats = admin::Queue::connect(&listed.address).await.unwrap().stats().await.unwrap();
    assert_eq!(stats.ready, Some(1));
    assert!(queues.iter().all(|queue| queue.name != ours.dlq.name && queue.name != other.dlq.name));
}
