//! A handler sees exactly what was sent.

use wirecall_core::Message;

use crate::harness::{
    Harness, OrFail, TestQueue, assert_same, fail_once, message, millis, random_bytes,
    with_every_field,
};

pub(crate) async fn every_field_arrives_as_it_was_sent(harness: &Harness) {
    let sent = [with_every_field("unkeyed"), with_every_field("keyed").with_key("kund/Åsa 7")];
    assert_all_arrive(&harness.queue().await, &sent).await;
}

pub(crate) async fn a_binary_key_arrives_as_it_was_sent(harness: &Harness) {
    assert_all_arrive(&harness.queue().await, &[message("order").with_key(b"\x00\xff\x80")]).await;
}

pub(crate) async fn any_body_arrives_byte_for_byte(harness: &Harness) {
    let queue = harness.queue().await;
    // A broker that takes only text needs room for an encoding.
    let large = (queue.capabilities.max_message_size.unwrap_or(usize::MAX) / 3 * 2).min(1 << 20);
    let sent = [
        message("empty").with_body(""),
        message("text").with_body("\u{feff} text\r\n\0"),
        message("binary").with_body(random_bytes(1000)),
        message("large").with_body(random_bytes(large)),
    ];
    assert_all_arrive(&queue, &sent).await;
}

pub(crate) async fn a_bare_message_gains_an_id_and_nothing_else(harness: &Harness) {
    let queue = harness.queue().await;
    let bare = Message::new("bare");
    queue.producer.send(bare.clone()).await.or_fail("send");

    let found = queue.take(1).await.remove(0);
    let id = found.id().expect("it has no id").to_owned();
    assert_same(&found, &bare.with_id(id));
}

/// The handler must also not see the headers in which a transport stores the attempt count and the
/// due time.
pub(crate) async fn neither_a_delay_nor_a_retry_changes_a_message(harness: &Harness) {
    let queue = harness.queue().await;
    let wait = queue.capabilities.shortest_wait + millis(100);
    let sent = [with_every_field("failing"), with_every_field("failing-keyed").with_key(b"\xff")];
    let worker = queue.serve(queue.endpoint(), fail_once(wait)).await;
    for message in &sent {
        if queue.capabilities.refuses_delays {
            queue.assert_delay_is_refused(message.clone(), wait).await;
            queue.send(message.clone()).await;
        } else {
            queue.send_delayed(message.clone(), wait).await;
        }
    }
    queue.history.until_all_handled().await;
    worker.shutdown().await;

    for (id, sent) in ["failing", "failing-keyed"].into_iter().zip(&sent) {
        assert_eq!(queue.history.attempts_of(id), [1, 2], "the attempts of `{id}`");
        queue.history.runs_of(id).iter().for_each(|run| assert_same(&run.message, sent));
    }
}

async fn assert_all_arrive(queue: &TestQueue, sent: &[Message]) {
    queue.send_all(sent.iter().cloned()).await;
    let found = queue.take(sent.len()).await;
    for sent in sent {
        let found = found.iter().find(|found| found.id() == sent.id());
        assert_same(found.unwrap_or_else(|| panic!("{sent:?} never arrived")), sent);
    }
}
