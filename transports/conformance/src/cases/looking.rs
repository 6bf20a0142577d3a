//! The read-only admin operations: stats, peek and listing dead letters. They show what a queue
//! holds, and change nothing in it.

use wirecall_core::{ErrorKind, Reason, admin};

use crate::harness::{
    Harness, Latch, OrFail, assert_same, ids, key_sequence, message, numbered, seconds, succeed,
    with_every_field, without_fault_header,
};

pub(crate) async fn stats_count_what_is_ready_delayed_and_dead(harness: &Harness) {
    let queue = harness.queue().await;
    let admin = queue.admin().await;
    queue
        .until_stats("a new queue is empty", |stats| {
            (stats.ready, stats.dead) == (Some(0), Some(0))
        })
        .await;
    queue.dead_letter_all(numbered("dead", 3)).await;
    queue.send_all(numbered("order", 4).into_iter().chain(key_sequence("key", 3))).await;
    queue
        .until_stats("all are counted", |stats| (stats.ready, stats.dead) == (Some(7), Some(3)))
        .await;
    assert_eq!(admin.stats().await.or_fail("count").in_flight.unwrap_or(0), 0);

    if queue.capabilities.refuses_delays {
        queue.assert_delay_is_refused(message("later"), seconds(600)).await;
        let is_unchanged =
            |stats: &admin::Stats| (stats.ready, stats.delayed.unwrap_or(0)) == (Some(7), 0);
        queue.until_stats("the refused message is not counted", is_unchanged).await;
    } else {
        // Some brokers count a message as delayed only after a worker has seen it.
        let worker = queue.serve(queue.endpoint(), succeed).await;
        queue.producer.send(message("later")).delay(seconds(600)).await.or_fail("send");
        let is_delayed = |stats: &admin::Stats| (stats.ready, stats.delayed) == (Some(0), Some(1));
        queue.until_stats("one is delayed", is_delayed).await;
        worker.shutdown().await;
    }
}

pub(crate) async fn stats_tell_what_is_in_flight_or_say_that_they_cannot(harness: &Harness) {
    let (queue, latch) = (harness.queue().await, Latch::closed());
    queue.send_all(numbered("order", 3)).await;
    let worker = queue.serve(queue.endpoint(), move |_| latch.wait_then_succeed()).await;
    worker.until("three run", |status| status.running == 3).await;
    let is_reported = |stats: &admin::Stats| {
        stats.in_flight.is_none() || (stats.ready, stats.in_flight) == (Some(0), Some(3))
    };
    queue.until_stats("three are in flight", is_reported).await;
    worker.shutdown_and(|| latch.open()).await;
    queue
        .until_stats("none is left", |stats| {
            stats.ready == Some(0) && stats.in_flight.unwrap_or(0) == 0
        })
        .await;
}

pub(crate) async fn looking_at_a_missing_queue_is_an_error_and_creates_nothing(harness: &Harness) {
    let address = harness.missing_queue();
    for _ in 0..2 {
        let error = admin::Queue::connect(&address).await.expect_err("it found the queue");
        assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
    }
}

/// A broker that counts deliveries must refuse a peek that is not forced. Only a forced peek may
/// count as an attempt.
pub(crate) async fn peeking_again_and_again_loses_nothing_and_charges_nothing(harness: &Harness) {
    let queue = harness.queue().await;
    let mut sent = key_sequence("key", 8);
    sent.push(with_every_field("last"));
    queue.send_all(sent.clone()).await;

    let (mut admin, mut rounds) = (queue.admin().await, 25);
    if queue.capabilities.counts_deliveries {
        assert_unforced_peek_is_refused(harness).await;
        (admin, rounds) = (admin.force(), 2);
    }
    for round in 0..rounds {
        let limit = if round % 2 == 0 { 3 } else { 100 };
        let found = admin.peek(limit).await.or_fail("peek").collect().await.or_fail("read");
        assert_eq!(found.len(), limit.min(sent.len()), "round {round}: {:?}", ids(&found));
        for found in &found {
            assert_same(
                found,
                sent.iter().find(|sent| sent.id() == found.id()).expect("it was never sent"),
            );
        }
    }

    queue.handle_remaining().await;
    queue.history.assert_each_ran_once();
    queue.history.assert_keys_ran_in_order();
    let first_attempts = queue.history.runs().iter().all(|run| run.attempt == 1);
    assert!(first_attempts || queue.capabilities.counts_deliveries, "a look was charged");
}

pub(crate) async fn a_peek_shows_nothing_that_is_handled(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(numbered("handled", 5)).await;
    queue.handle_remaining().await;
    queue.send(message("waiting")).await;

    let listing = queue.admin().await.force().peek(100).await.or_fail("peek");
    assert_eq!(ids(&listing.collect().await.or_fail("read")), ["waiting"]);
}

pub(crate) async fn dead_letters_are_listed_whole_however_often(harness: &Harness) {
    let queue = harness.queue().await;
    let mut sent = key_sequence("key", 5);
    sent.push(with_every_field("last").with_key("key"));
    assert!(queue.list_dead_letters().await.is_empty());
    queue.dead_letter_all(sent.clone()).await;

    for _ in 0..if queue.capabilities.counts_deliveries { 3 } else { 25 } {
        let mut letters = queue.list_dead_letters().await;
        if queue.capabilities.unordered {
            letters.sort_by(|a, b| a.message().id().cmp(&b.message().id()));
        }
        assert_eq!(letters.len(), sent.len());
        for (letter, sent) in letters.iter().zip(&sent) {
            assert_same(&without_fault_header(letter), sent);
            assert_eq!((letter.reason(), letter.attempts()), (Reason::Rejected, 1));
        }
    }
    queue.take_dead_letters::<6>().await;
}

pub(crate) async fn a_listing_that_is_cut_short_leaves_every_dead_letter(harness: &Harness) {
    let queue = harness.queue().await;
    queue.dead_letter_all(numbered("dead", 30)).await;
    let admin = queue.admin().await;
    for closes in [true, false] {
        let mut listing = admin.dead_letters().list().await.or_fail("list");
        assert!(listing.next().await.or_fail("read").is_some());
        if closes {
            listing.close().await.or_fail("close");
        }
    }
    queue.take_dead_letters::<30>().await;
}

pub(crate) async fn a_dead_letter_with_no_record_is_listed_too(harness: &Harness) {
    let queue = harness.queue().await;
    queue.dead_letter_all([message("ours")]).await;
    queue.send_to_dead_letter_queue(message("stray")).await;

    let mut letters = queue.list_dead_letters().await;
    letters.sort_by(|a, b| a.message().id().cmp(&b.message().id()));
    let reasons: Vec<_> = letters.iter().map(|letter| letter.reason()).collect();
    assert_eq!(reasons, [Reason::Rejected, Reason::Unknown]);
}

/// Uses a queue of its own, so that no forced peek can hide an attempt that the refusal counted.
async fn assert_unforced_peek_is_refused(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send(message("never-peeked")).await;
    let refusal = queue.admin().await.peek(1).await.expect_err("it peeked without being forced");
    assert_eq!(refusal.kind(), ErrorKind::NeedsForce, "{refusal}");

    queue.handle_remaining().await;
    assert_eq!(queue.history.attempts_of("never-peeked"), [1], "a refused peek was counted");
}
