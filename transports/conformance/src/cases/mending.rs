//! The admin operations that change a queue: redrive, purge and move. Each affects only the
//! messages that it was asked to, comes to an end, and loses no other message.

use wirecall_core::{Context, ErrorKind, Fault, Reason, transport::header};

use crate::{
    fault_injection::FaultInjector,
    harness::{
        Harness, OrFail, TestQueue, assert_same, ids, key_sequence, key_sequences, keyed, message,
        numbered, reject, succeed, with_every_field, without_fault_header,
    },
};

pub(crate) async fn a_redrive_keeps_each_message_and_its_order_and_resets_its_attempts(
    harness: &Harness,
) {
    let queue = harness.queue().await;
    let mut sent = key_sequences(3, 25);
    sent.push(with_every_field("last"));
    queue.dead_letter_all(sent.clone()).await;
    // These two are retried first, so that the broker has stored an attempt count for them.
    let retried = [message("retried"), keyed("retried-keyed", "key")];
    queue.dead_letter_after_retries(retried.clone()).await;
    sent.extend(retried);

    let redrive = queue.admin().await.dead_letters().redrive().await.or_fail("start");
    assert_eq!(redrive.finish().await.or_fail("redrive"), 78);
    queue
        .until_stats("they are ready", |stats| (stats.ready, stats.dead) == (Some(78), Some(0)))
        .await;

    queue.handle_remaining().await;
    queue.history.assert_each_ran_once();
    queue.history.assert_keys_ran_in_order();
    for sent in &sent {
        let run = &queue.history.runs_of(sent.id().unwrap_or_default())[0];
        assert_same(&run.message, sent);
        assert_eq!(run.attempt, 1);
    }
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn a_redrive_ends_though_its_messages_fail_again_at_once(harness: &Harness) {
    let queue = harness.queue().await;
    queue.dead_letter_all(numbered("order", 40).into_iter().chain(key_sequences(2, 15))).await;
    let worker = queue.serve(queue.endpoint(), reject).await;

    let redrive = queue.admin().await.dead_letters().redrive().await.or_fail("start");
    assert_eq!(redrive.finish().await.or_fail("redrive"), 70);
    worker.until("all have failed again", |status| status.dead_lettered == 70).await;
    worker.shutdown().await;

    queue.history.assert_each_ran_once();
    queue.take_dead_letters::<70>().await;
}

pub(crate) async fn a_redrive_or_a_purge_can_pick_by_id_and_by_reason(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(numbered("rejected", 6).into_iter().chain(numbered("exhausted", 2))).await;
    let handler = |cx: Context| async move {
        Err(if cx.id().starts_with("rejected") { Fault::permanent("no") } else { Fault::new("no") })
    };
    let worker = queue.serve(queue.endpoint().attempts(1), handler).await;
    worker.until("all are dead-lettered", |status| status.dead_lettered == 8).await;
    worker.shutdown().await;

    let admin = queue.admin().await;
    let by_id = admin.dead_letters().id("rejected-1").id("rejected-4").id("nobody").redrive();
    assert_eq!(by_id.await.or_fail("start").finish().await.or_fail("redrive"), 2);
    let by_reason = admin.dead_letters().reason(Reason::Exhausted).purge();
    assert_eq!(by_reason.await.or_fail("start").finish().await.or_fail("purge"), 2);
    (0..2).for_each(|n| queue.history.expect_gone(&format!("exhausted-{n}")));
    queue
        .until_stats("four are left", |stats| (stats.ready, stats.dead) == (Some(2), Some(4)))
        .await;
    assert_eq!(queue.list_dead_letters().await.len(), 4);

    let mut redriven = queue.take(2).await;
    redriven.sort_by(|a, b| a.id().cmp(&b.id()));
    assert_eq!(ids(&redriven), ["rejected-1", "rejected-4"]);
    let left = queue.take_dead_letters::<4>().await;
    let left = ids(left.iter().map(|letter| letter.message()));
    assert_eq!(left, ["rejected-0", "rejected-2", "rejected-3", "rejected-5"]);
}

pub(crate) async fn a_newer_format_is_dead_lettered_and_redriven_whole_and_never_handled(
    harness: &Harness,
) {
    let (queue, newer) =
        (harness.queue().await, with_every_field("newer").with_header(header::FORMAT, "2"));
    queue.send(newer.clone()).await;
    let admin = queue.admin().await;
    for is_last in [false, true] {
        let worker = queue.serve(queue.endpoint(), succeed).await;
        worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
        worker.shutdown().await;

        let letters = queue.list_dead_letters().await;
        assert_eq!(
            Vec::from_iter(letters.iter().map(|letter| letter.reason())),
            [Reason::NewerFormat]
        );
        assert_same(&without_fault_header(&letters[0]), &newer);
        let letters = admin.dead_letters();
        let operation = if is_last { letters.purge().await } else { letters.redrive().await };
        assert_eq!(operation.or_fail("start").finish().await.or_fail("remove"), 1);
    }
    queue.history.expect_gone("newer");
    assert!(queue.history.order().is_empty(), "a handler has seen it");
}

pub(crate) async fn a_redrive_that_cannot_store_leaves_every_dead_letter(harness: &Harness) {
    let queue = harness.queue().await;
    queue.dead_letter_all(key_sequence("key", 5)).await;

    let admin = queue.admin().await;
    let redrive =
        async { admin.dead_letters().redrive_to(harness.missing_queue()).await?.finish().await };
    assert_eq!(redrive.await.map_err(|error| error.kind()), Err(ErrorKind::NotFound));

    let target = queue_that_refuses_sends(harness).await;
    let redrive = admin.dead_letters().redrive_to(&target.address).await.or_fail("start");
    assert_eq!(redrive.finish().await.map_err(|error| error.kind()), Err(ErrorKind::Refused));
    queue.take_dead_letters::<5>().await;
}

pub(crate) async fn dead_letters_that_are_kept_elsewhere_can_be_redriven(harness: &Harness) {
    let (queue, elsewhere) = (harness.queue().await, harness.queue().await);
    queue.send_all(numbered("order", 5)).await;
    let worker = queue.serve(queue.endpoint().dead_letter_to(&elsewhere.address), reject).await;
    worker.until("all are dead-lettered", |status| status.dead_lettered == 5).await;
    worker.shutdown().await;

    let (admin, store) = (queue.admin().await, elsewhere.admin().await.force());
    let redrive = admin.dead_letters().kept_in(&store).redrive().await.or_fail("start");
    assert_eq!(redrive.finish().await.or_fail("redrive"), 5);
    assert!(queue.take(5).await.iter().all(|message| message.headers().len() == 0));
    elsewhere.assert_empty().await;
}

pub(crate) async fn a_purge_of_another_queue_spares_what_may_be_live(harness: &Harness) {
    let (queue, live) = (harness.queue().await, harness.queue().await);
    live.send(message("order")).await;

    let (admin, store) = (queue.admin().await, live.admin().await.force());
    for source in [&admin, &store] {
        let purge = async { source.dead_letters().kept_in(&store).purge().await?.finish().await };
        assert_eq!(purge.await.map_err(|error| error.kind()), Err(ErrorKind::Config));
    }
    live.take(1).await;
}

pub(crate) async fn a_redrive_that_is_dropped_halfway_loses_nothing(harness: &Harness) {
    let queue = harness.queue().await;
    queue.dead_letter_all(numbered("order", 1100)).await;

    let admin = queue.admin().await;
    let mut redrive = admin.dead_letters().redrive().await.or_fail("start");
    assert!(redrive.advance().await.or_fail("redrive") && redrive.count() < 1100);
    drop((redrive, admin));
    let redrive = queue.admin().await.dead_letters().redrive().await.or_fail("start again");
    redrive.finish().await.or_fail("redrive");
    queue.handle_remaining().await;
}

pub(crate) async fn a_move_takes_every_message_in_order_and_ends(harness: &Harness) {
    let (from, to) = (harness.queue().await, harness.queue().await);
    let mut sent = key_sequences(3, 40);
    sent.push(with_every_field("last"));
    from.send_all(sent.clone()).await;
    ids(&sent).into_iter().for_each(|id| to.history.record_accepted(id));

    let moving = from.admin().await.move_to(&to.address).await.or_fail("start");
    assert_eq!(moving.finish().await.or_fail("move"), 121);
    from.assert_empty().await;

    to.handle_remaining().await;
    to.history.assert_each_ran_once();
    to.history.assert_keys_ran_in_order();
    assert_same(&to.history.runs_of("last")[0].message, &sent[120]);
}

pub(crate) async fn a_move_that_cannot_store_leaves_every_message(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(key_sequence("key", 5)).await;

    let moving =
        async { queue.admin().await.move_to(harness.missing_queue()).await?.finish().await };
    assert_eq!(moving.await.map_err(|error| error.kind()), Err(ErrorKind::NotFound));

    let target = queue_that_refuses_sends(harness).await;
    let moving = queue.admin().await.move_to(&target.address).await.or_fail("start");
    assert_eq!(moving.finish().await.map_err(|error| error.kind()), Err(ErrorKind::Refused));
    queue.handle_remaining().await;
    queue.history.assert_keys_ran_in_order();
}

pub(crate) async fn a_move_that_follows_goes_on_through_an_outage(harness: &Harness) {
    let ((from, outages), to) = (harness.queue_with_outages().await, harness.queue().await);
    let mut moving = from.admin().await.follow_to(&to.address).await.or_fail("start");
    let worker = to.serve(to.endpoint(), succeed).await;
    let traffic = async {
        for id in ["before", "after"] {
            from.send_with_retries(message(id)).await;
            to.history.until_handled(id).await;
            outages.cut_connections().await;
        }
    };
    tokio::select! {
        () = traffic => {}
        result = async { while moving.advance().await? {} wirecall_core::Result::<()>::Ok(()) } => {
            panic!("it ended by itself: {result:?}");
        }
    }
    worker.shutdown().await;
}

/// A missing destination can fail a redrive or a move before it has read any message. This queue
/// accepts the connection, so the operation fails while it holds the messages.
async fn queue_that_refuses_sends(harness: &Harness) -> TestQueue {
    let faults = FaultInjector::default();
    faults.refuse_sends(true);
    harness.faulty_queue(&faults).await
}
