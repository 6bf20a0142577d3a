//! Looking and mending, where SQS differs from other brokers.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use wirecall::{DeadLetter, ErrorKind, Message, Reason, admin};
use wirecall_integration_tests::SqsFault;

use super::site::{CHANGE, DELETE, Kind, RECEIVE, SECOND, SEND, Site, reject};
use crate::runs::{Runs, fail, numbered};

async fn admin(site: &Site) -> admin::Queue {
    admin::Queue::connect(site.address("")).await.unwrap()
}

async fn list(queue: &admin::Queue) -> wirecall::Result<Vec<DeadLetter>> {
    queue.dead_letters().list().await?.collect().await
}

fn ids<'a>(messages: impl IntoIterator<Item = &'a Message>) -> Vec<usize> {
    messages.into_iter().map(|message| message.id().unwrap().parse().unwrap()).collect()
}

/// A FIFO site with the dead letters 0 to 24, all of one key.
async fn with_a_long_dead_key() -> Site {
    let site = Site::new(Kind::Fifo).await;
    site.send((0..25).map(|n| numbered(n).with_key("key"))).await;
    let worker = Runs::default().serve(site.endpoint(""), reject).await;
    site.queue.reaches(0).await;
    worker.shutdown().await.unwrap();
    site
}

/// Has SQS itself move a message of `site` to the dead-letter queue of `target`.
async fn let_sqs_give_up(site: &Site, target: &Site, number: usize) {
    site.queue.redrive_to(&target.dlq, 1).await;
    site.send([numbered(number).with_header("tenant", "7")]).await;
    let worker = Runs::default().serve(site.endpoint("").backoff(SECOND, SECOND), fail).await;
    site.queue.reaches(0).await;
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_peek_that_is_not_forced_makes_no_receive() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    let error = admin(&site).await.peek(1).await.unwrap_err();
    assert!(error.kind() == ErrorKind::NeedsForce && error.to_string().contains("attempt"));
    assert!(site.mock.requests_for(RECEIVE).is_empty());
}

#[tokio::test]
async fn what_a_redrive_policy_moved_is_listed_and_redriven_but_not_another_queues() {
    let [ours, theirs, shared] = [(); 3].map(|()| Site::new(Kind::Standard));
    let (ours, theirs, shared) = tokio::join!(ours, theirs, shared);
    tokio::join!(let_sqs_give_up(&ours, &shared, 1), let_sqs_give_up(&theirs, &shared, 2));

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
    let (site, beyond) = tokio::join!(Site::new(Kind::Standard), Site::new(Kind::Standard));
    site.dlq.redrive_to(&beyond.dlq, 5).await;
    site.dlq.put("{}", &[]).await;
    assert_eq!(list(&admin(&site).await).await.unwrap_err().kind(), ErrorKind::NeedsForce);
    assert_eq!(list(&admin(&site).await.force()).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_fifo_listing_says_what_is_out_of_sight_and_reaches_it_by_force() {
    let site = with_a_long_dead_key().await;
    let error = list(&admin(&site).await).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::NeedsForce && error.to_string().contains("15 more"),
        "{error}"
    );

    let forced = admin(&site).await.force();
    for _ in 0..2 {
        let letters = list(&forced).await.unwrap();
        assert_eq!(ids(letters.iter().map(DeadLetter::message)), Vec::from_iter(0..25));
    }
}

#[tokio::test]
async fn a_forced_fifo_listing_that_is_cut_short_leaves_the_key_in_order() {
    let site = with_a_long_dead_key().await;
    let mut listing = admin(&site).await.force().dead_letters().list().await.unwrap();
    for _ in 0..15 {
        listing.next().await.unwrap().unwrap();
    }
    listing.close().await.unwrap();
    assert_eq!(ids(&site.dlq.drain(25).await), Vec::from_iter(0..25));
}

#[tokio::test]
async fn a_move_stops_at_a_message_that_is_too_large_and_lets_none_of_its_key_pass() {
    let (from, to) = tokio::join!(Site::new(Kind::Fifo), Site::new(Kind::Fifo));
    to.queue.set(Setting::MaximumMessageSize, "262144").await;
    let sizes = [1, 1, 300_000, 1].into_iter().enumerate();
    from.send(sizes.map(|(n, size)| numbered(n).with_key("key").with_body("x".repeat(size)))).await;

    let moving = admin(&from).await.move_to(to.address("")).await.unwrap();
    assert_eq!(moving.finish().await.unwrap_err().kind(), ErrorKind::TooLarge);
    assert_eq!((ids(&to.queue.drain(2).await), from.queue.len().await), (vec![0, 1], 2));
}

#[tokio::test]
async fn a_move_that_follows_receives_nothing_twice_while_its_target_is_down() {
    let (from, to) = tokio::join!(Site::new(Kind::Standard), Site::new(Kind::Standard));
    from.send([numbered(0)]).await;
    to.mock.always(SEND, SqsFault::Throttle);
    let mut moving = admin(&from).await.follow_to(to.address("")).await.unwrap();
    for _ in 0..3 {
        assert!(moving.advance().await.unwrap());
    }
    to.mock.heal();
    assert!(moving.advance().await.unwrap() && moving.count() == 1);
    assert!(from.entries(CHANGE).is_empty() && from.batches().len() == 1, "it was given back");
}

#[tokio::test]
async fn a_forced_redrive_picks_from_deep_in_a_fifo_key_and_leaves_the_rest_in_order() {
    let site = with_a_long_dead_key().await;
    let forced = admin(&site).await.force();
    let redrive = forced.dead_letters().id("3").id("22").redrive().await.unwrap();
    assert_eq!(redrive.finish().await.unwrap(), 2);

    assert_eq!(ids(&site.queue.drain(2).await), [3, 22]);
    let rest = (0..25).filter(|n| ![3, 22].contains(n));
    assert_eq!(ids(&site.dlq.drain(23).await), Vec::from_iter(rest));
}

#[tokio::test]
async fn a_redrive_whose_delete_fails_says_so_and_keeps_both_copies() {
    let site = Site::new(Kind::Standard).await;
    site.dlq.put("{}", &[]).await;
    site.mock.always(DELETE, SqsFault::Deny);
    let redrive = admin(&site).await.dead_letters().redrive().await.unwrap();
    assert_eq!(redrive.finish().await.unwrap_err().kind(), ErrorKind::Denied);
    assert_eq!((site.queue.len().await, site.dlq.len().await), (1, 1));
}
