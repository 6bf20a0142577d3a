//! A message that fails for good is dead-lettered unchanged, with the reason.

use wirecall_core::{Reason, transport::Address};

use crate::harness::{
    Harness, OrFail, assert_same, fail, keyed, message, random_bytes, reject, with_every_field,
    without_fault_header,
};

pub(crate) async fn a_dead_letter_is_the_message_as_it_was_sent(harness: &Harness) {
    let queue = harness.queue().await;
    let sent = [
        with_every_field("a-unkeyed"),
        with_every_field("b-keyed").with_key(b"\x00\xff"),
        message("c-empty").with_body(""),
        message("d-large").with_body(random_bytes(100_000)),
    ];
    queue.send_all(sent.clone()).await;
    let worker = queue.serve(queue.endpoint().attempts(2), fail).await;
    worker.until("all are dead-lettered", |status| status.dead_lettered == 4).await;
    worker.shutdown().await;

    for (letter, sent) in queue.take_dead_letters::<4>().await.iter().zip(&sent) {
        assert_same(&without_fault_header(letter), sent);
    }
    queue.assert_empty().await;
}

pub(crate) async fn a_dead_letter_says_why_and_from_where(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send(message("order")).await;
    let worker = queue.serve(queue.endpoint().attempts(3), fail).await;
    worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
    worker.shutdown().await;

    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 3));
    assert_eq!(letter.error(), "out of stock");
    let source: Address = queue.address.parse().or_fail("read the address");
    assert_eq!(letter.source(), source.to_string());
}

pub(crate) async fn a_dead_letter_frees_its_key(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(["a", "b", "c"].map(|id| keyed(id, "key"))).await;
    let worker = queue.serve(queue.endpoint().attempts(2), fail).await;
    worker.until("all are dead-lettered", |status| status.dead_lettered == 3).await;
    worker.shutdown().await;

    queue.history.assert_order(&["a", "a", "b", "b", "c", "c"]);
}

pub(crate) async fn dead_letters_can_go_to_another_address(harness: &Harness) {
    let (queue, elsewhere) = (harness.queue().await, harness.queue().await);
    let sent = with_every_field("order").with_key("key");
    queue.send(sent.clone()).await;
    let endpoint = queue.endpoint().attempts(2).dead_letter_to(&elsewhere.address);
    let worker = queue.serve(endpoint, fail).await;
    worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
    worker.shutdown().await;

    let [letter] = elsewhere.take_as_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 2));
    assert_same(&without_fault_header(&letter), &sent);
    queue.assert_empty().await;
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn a_discarded_message_is_counted_and_gone(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send(message("order")).await;
    let worker = queue.serve(queue.endpoint().discard(), reject).await;
    worker.until("it is discarded", |status| status.discarded == 1).await;
    assert_eq!(worker.shutdown().await.dead_lettered, 0);

    queue.history.expect_gone("order");
    queue.assert_empty().await;
    queue.assert_no_dead_letters().await;
}
