//! A send that returns `Ok` has stored its message, and a send that cannot store it says why.

use std::{collections::BTreeSet, time::Duration};

use futures_util::{FutureExt, future::join_all};
use wirecall_core::{
    ErrorKind, Producer,
    transport::{self, Extent},
};

use crate::harness::{Harness, OrFail, assert_same, ids, key_sequence, message, numbered, succeed};

pub(crate) async fn an_accepted_message_outlives_its_producer(harness: &Harness) {
    let queue = harness.queue().await;
    let producer = Producer::connect(&queue.address).await.or_fail("connect");
    queue.try_send(&producer, message("order"), Duration::ZERO).await.or_fail("send");
    drop(producer);

    assert_eq!(ids(&queue.take(1).await), ["order"]);
}

pub(crate) async fn a_send_to_a_missing_queue_says_how_to_create_it(harness: &Harness) {
    let address = harness.missing_queue();
    // The second time shows that the first created nothing.
    for _ in 0..2 {
        let send = async { Producer::connect(&address).await?.send(message("stray")).await };
        let error = send.await.expect_err("a send to a missing queue was accepted");
        assert_eq!(error.kind(), ErrorKind::NotFound, "{error}");
        assert!(error.to_string().contains("provision"), "it names no remedy: {error}");
    }
}

pub(crate) async fn provisioning_again_keeps_what_is_queued(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send(message("order")).await;

    let address = queue.address.parse().or_fail("read the address");
    let transport = transport::find(&address).or_fail("find the transport");
    transport.provision(&address, Extent::Queue).await.or_fail("provision again");

    assert_eq!(ids(&queue.take(1).await), ["order"]);
}

pub(crate) async fn each_concurrent_send_gets_its_own_result(harness: &Harness) {
    let queue = &harness.queue().await;
    let producer = Producer::builder(&queue.address).max_message_size(100);
    let producer = &producer.connect().await.or_fail("connect");
    let missing_queue_producer = &Producer::connect(harness.missing_queue()).await;

    let sends = numbered("order", 300).into_iter().enumerate().map(|(n, order)| async move {
        let (result, expected) = match n % 3 {
            0 => (queue.try_send(producer, order, Duration::ZERO).await, Ok(())),
            1 => (producer.send(order.with_body(vec![0; 101])).await, Err(ErrorKind::TooLarge)),
            _ => (
                async { missing_queue_producer.clone()?.send(order).await }.await,
                Err(ErrorKind::NotFound),
            ),
        };
        assert_eq!(result.map_err(|error| error.kind()), expected, "the result of send {n}");
    });
    join_all(sends).await;

    queue.take(100).await;
}

pub(crate) async fn concurrent_sends_are_stored_in_the_order_of_their_first_polls(
    harness: &Harness,
) {
    let queue = harness.queue().await;
    let sent = key_sequence("key", 500);
    let sends = sent.iter().map(|message| queue.send(message.clone()));
    join_all(sends).await;

    let stored = queue.take(sent.len()).await;
    if queue.capabilities.unordered {
        return assert_eq!(BTreeSet::from_iter(ids(&stored)), BTreeSet::from_iter(ids(&sent)));
    }
    for (position, (stored, sent)) in stored.iter().zip(&sent).enumerate() {
        assert_eq!(stored.id(), sent.id(), "the wrong message is at position {position}");
    }
}

pub(crate) async fn a_dropped_send_disturbs_no_other(harness: &Harness) {
    let queue = harness.queue().await;
    let pairs = numbered("dropped", 50).into_iter().zip(numbered("kept", 50));
    let sends = pairs.map(|(dropped, kept)| async {
        queue.producer.send(dropped).into_future().now_or_never();
        queue.send(kept).await;
    });
    join_all(sends).await;

    let worker = queue.serve(queue.endpoint(), succeed).await;
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    for kept in numbered("kept", 50) {
        let runs = queue.history.runs_of(kept.id().unwrap_or_default());
        assert_eq!(runs.len(), 1, "the runs of {kept:?}");
        assert_same(&runs[0].message, &kept);
    }
}

pub(crate) async fn a_message_that_is_too_large_is_refused_before_it_leaves(harness: &Harness) {
    let queue = harness.queue().await;
    let limit = queue.capabilities.max_message_size.unwrap_or(usize::MAX).min(16 << 20);

    let sent = queue.producer.send(message("large").with_body(vec![0; limit + 1])).await;
    let error = sent.expect_err("a message over the limit was accepted");
    assert_eq!(error.kind(), ErrorKind::TooLarge, "{error}");
    assert!(error.to_string().contains(&limit.to_string()), "it names no limit: {error}");

    queue.send(message("small")).await;
    assert_eq!(ids(&queue.take(1).await), ["small"]);
}
