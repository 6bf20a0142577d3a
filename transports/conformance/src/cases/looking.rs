//! An operator can see what a queue holds, and seeing changes nothing.

use wirecall_core::{ErrorKind, Reason, admin};

use crate::rig::{
    Gate, OrFail, Rig, assert_same, chain, ids, message, numbered, original, seconds, succeed,
    with_every_field,
};

pub(crate) async fn stats_count_what_is_ready_delayed_and_dead(rig: &Rig) {
    let queue = rig.queue().await;
    let admin = queue.admin().await;
    queue.until_stats("a new queue is empty", |it| (it.ready, it.dead) == (Some(0), Some(0))).await;
    queue.park(numbered("dead", 3)).await;
    queue.send_all(numbered("order", 4).into_iter().chain(chain("key", 3))).await;
    queue.until_stats("all are counted", |it| (it.ready, it.dead) == (Some(7), Some(3))).await;
    assert_eq!(admin.stats().await.or_fail("count").in_flight.unwrap_or(0), 0);

    if !queue.capabilities.refuses_delays {
        // A broker may learn of the delay only from a worker.
        let worker = queue.serve(queue.endpoint(), succeed).await;
        queue.producer.send(message("later")).delay(seconds(600)).await.or_fail("send");
        let is_delayed = |it: &admin::Stats| (it.ready, it.delayed) == (Some(0), Some(1));
        queue.until_stats("one is delayed", is_delayed).await;
        worker.shutdown().await;
    }
}

pub(crate) async fn stats_tell_what_is_in_flight_or_say_that_they_cannot(rig: &Rig) {
    let (queue, gate) = (rig.queue().await, Gate::closed());
    queue.send_all(numbered("order", 3)).await;
    let worker = queue.serve(queue.endpoint(), move |_| gate.pass()).await;
    worker.until("three run", |status| status.running == 3).await;
    let is_told = |it: &admin::Stats| {
        it.in_flight.is_none() || (it.ready, it.in_flight) == (Some(0), Some(3))
    };
    queue.until_stats("three are in flight", is_told).await;
    worker.shutdown_and(|| gate.open()).await;
    queue
        .until_stats("none is left", |it| it.ready == Some(0) && it.in_flight.unwrap_or(0) == 0)
        .await;
}

pub(crate) async fn looking_at_a_missing_queue_is_an_error_and_creates_nothing(rig: &Rig) {
    let address = rig.missing_queue();
    for _ in 0..2 {
        let error = admin::Queue::connect(&address).await.expect_err("it found the queue");
        assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
    }
}

/// A broker that counts deliveries must refuse, and only a forced look may then be charged.
pub(crate) async fn peeking_again_and_again_loses_nothing_and_charges_nothing(rig: &Rig) {
    let queue = rig.queue().await;
    let mut sent = chain("key", 8);
    sent.push(with_every_field("last"));
    queue.send_all(sent.clone()).await;

    let (mut admin, mut rounds) = (queue.admin().await, 25);
    if queue.capabilities.counts_deliveries {
        let refusal = admin.peek(1).await.expect_err("it looked without being forced");
        assert_eq!(refusal.kind(), ErrorKind::NeedsForce, "{refusal}");
        (admin, rounds) = (admin.force(), 2);
    }
    for round in 0..rounds {
        let limit = if round % 2 == 0 { 3 } else { 100 };
        let found = admin.peek(limit).await.or_fail("peek").collect().await.or_fail("read");
        assert_eq!(found.len(), limit.min(sent.len()), "round {round}: {:?}", ids(&found));
        for found in &found {
            assert_same(
                found,
                sent.iter().find(|sent| sent.id() == found.id()).expect("a stranger"),
            );
        }
    }

    queue.handle_the_rest().await;
    queue.journal.assert_each_ran_once();
    queue.journal.assert_keys_ran_in_order();
    let first_attempts = queue.journal.runs().iter().all(|run| run.attempt == 1);
    assert!(first_attempts || queue.capabilities.counts_deliveries, "a look was charged");
}

pub(crate) async fn a_peek_shows_nothing_that_is_handled(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all(numbered("handled", 5)).await;
    queue.handle_the_rest().await;
    queue.send(message("waiting")).await;

    let listing = queue.admin().await.force().peek(100).await.or_fail("peek");
    assert_eq!(ids(&listing.collect().await.or_fail("read")), ["waiting"]);
}

pub(crate) async fn dead_letters_are_listed_whole_however_often(rig: &Rig) {
    let queue = rig.queue().await;
    let mut sent = chain("key", 5);
    sent.push(with_every_field("last").with_key("key"));
    assert!(queue.list_dead_letters().await.is_empty());
    queue.park(sent.clone()).await;

    for _ in 0..if queue.capabilities.counts_deliveries { 3 } else { 25 } {
        let mut letters = queue.list_dead_letters().await;
        if queue.capabilities.unordered {
            letters.sort_by(|a, b| a.message().id().cmp(&b.message().id()));
        }
        assert_eq!(letters.len(), sent.len());
        for (letter, sent) in letters.iter().zip(&sent) {
            assert_same(&original(letter), sent);
            assert_eq!((letter.reason(), letter.attempts()), (Reason::Rejected, 1));
        }
    }
    queue.take_dead_letters::<6>().await;
}

pub(crate) async fn a_listing_that_is_cut_short_leaves_every_dead_letter(rig: &Rig) {
    let queue = rig.queue().await;
    queue.park(numbered("dead", 30)).await;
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

pub(crate) async fn a_dead_letter_with_no_record_is_listed_too(rig: &Rig) {
    let queue = rig.queue().await;
    queue.park([message("ours")]).await;
    queue.put_among_dead_letters(message("stray")).await;

    let mut letters = queue.list_dead_letters().await;
    letters.sort_by(|a, b| a.message().id().cmp(&b.message().id()));
    let reasons: Vec<_> = letters.iter().map(|letter| letter.reason()).collect();
    assert_eq!(reasons, [Reason::Rejected, Reason::Unknown]);
}
