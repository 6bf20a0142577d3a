//! A message or a dead letter in a later version's format is refused, and is left unchanged.

use std::time::Duration;

use wirecall::{ErrorKind, Message, Outcome, Producer, Reason, admin};

use crate::shop::{CallLog, TestQueue};

fn in_format(format: &[u8]) -> Message {
    Message::new("{}").with_id("1").with_key("k").with_header("wirecall-format", format)
}

#[tokio::test]
async fn only_format_1_reaches_a_handler() {
    for format in [&b"2"[..], b"10", b"", b"\xff"] {
        let call_log = CallLog::default();
        let queue = TestQueue::serving(call_log.raw(|cx| cx.id().into())).await;
        queue.deliver(in_format(format)).await;
        queue.deliver(in_format(b"1").with_id("2")).await;
        assert!(queue.dead_letter(Reason::NewerFormat).error().ends_with("upgrade the worker"));
        assert_eq!(call_log.lines(), ["2"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_endpoint_that_discards_keeps_a_newer_format_in_the_queue() {
    let call_log = CallLog::default();
    let discarding = |it: wirecall::Endpoint| it.discard().backoff(Duration::ZERO, Duration::ZERO);
    let queue = TestQueue::serving_with(call_log.raw(|cx| cx.id().into()), discarding).await;
    queue.producer.send(in_format(b"2")).await.unwrap();
    queue.producer.send(in_format(b"1").with_id("behind")).await.unwrap();
    queue.producer.send(Message::default().with_id("free")).await.unwrap();
    tokio::time::sleep(Duration::from_secs(60)).await;

    assert_eq!(call_log.lines(), ["free"]);
    let refusals = queue.attempts().into_iter().filter(|it| it.message().id() == Some("1"));
    let outcomes: Vec<_> = refusals.map(|report| (report.outcome(), report.attempt())).collect();
    assert!((30..=61).contains(&outcomes.len()), "{}", outcomes.len());
    assert!(outcomes.iter().all(|outcome| matches!(outcome, (Outcome::Retrying(_), 1))));
}

/// A queue whose dead letters have these records, and have their indexes as ids.
async fn with_records(records: &[&str]) -> (TestQueue, admin::Queue) {
    let queue = TestQueue::unserved().await;
    wirecall::provision(queue.address()).await.unwrap();
    let dead_letters = Producer::connect(format!("{}.dlq", queue.address())).await.unwrap();
    for (index, record) in records.iter().enumerate() {
        let letter = Message::new("{}").with_header("wirecall-fault", record);
        dead_letters.send(letter).id(index.to_string()).await.unwrap();
    }
    let admin = admin::Queue::connect(queue.address()).await.unwrap();
    (queue, admin)
}

const KNOWN: &str =
    r#"{"version":1,"reason":"rejected","error":"no","attempts":1,"source":"q","at":""}"#;
const NEWER: &str = r#"{"version":2,"why":{"kind":"rejected"}}"#;

#[tokio::test]
async fn a_dead_letter_with_a_newer_record_is_shown_and_neither_redriven_nor_purged() {
    let (_queue, admin) = with_records(&[NEWER, KNOWN]).await;
    let letters = || admin.dead_letters();
    for transfer in
        [letters().redrive().await, letters().id("0").redrive().await, letters().purge().await]
    {
        let error = transfer.unwrap().finish().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("version 2"), "{error}");
    }
    let rejected = letters().reason(Reason::Rejected).redrive().await.unwrap();
    assert_eq!(rejected.finish().await.unwrap(), 1);

    let [letter] = letters().list().await.unwrap().collect().await.unwrap().try_into().unwrap();
    assert!(letter.reason() == Reason::Unknown && letter.error().contains("version 2"));
    assert_eq!(letter.message().header("wirecall-fault"), Some(NEWER));
    assert_eq!(letters().id("0").purge().await.unwrap().finish().await.unwrap(), 1);
}

#[tokio::test]
async fn a_record_with_a_new_reason_and_a_new_field_keeps_the_rest() {
    let record = KNOWN.replace(r#""rejected""#, r#""haunted","host":"a""#);
    let (_queue, admin) = with_records(&[&record]).await;
    let letter = admin.dead_letters().list().await.unwrap().next().await.unwrap().unwrap();
    assert_eq!((letter.reason(), letter.error(), letter.source()), (Reason::Unknown, "no", "q"));
}
