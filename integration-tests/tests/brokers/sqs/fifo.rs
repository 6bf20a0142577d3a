//! Message groups and deduplication.

use std::collections::BTreeSet;

use wirecall::{Context, ErrorKind, Fault};
use wirecall_integration_tests::SqsFault;

use super::site::{Kind, SECOND, SEND, Site, attribute, properties, reject};
use crate::runs::{Gate, Runs, eventually, numbered, succeed};

fn distinct(site: &Site, field: &str) -> usize {
    site.entries(SEND).iter().map(|entry| entry[field].to_string()).collect::<BTreeSet<_>>().len()
}

#[tokio::test]
async fn the_key_is_the_message_group() {
    let site = Site::new(Kind::Fifo).await;
    site.send([numbered(0).with_key("customer-7")]).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(""), succeed).await;
    runs.reach(1).await;

    let cx = runs.all().remove(0).cx;
    assert_eq!([cx.key(), properties(&cx).group_id()], [Some("customer-7"); 2]);
    assert_eq!(attribute(&site.entries(SEND)[0], "wirecall-key"), None);
}

#[tokio::test]
async fn a_key_that_is_no_valid_group_id_still_has_one_group_and_arrives_intact() {
    let site = Site::new(Kind::Fifo).await;
    let keys: [&[u8]; 4] = [b"two words", "ключ".as_bytes(), b"\xff\0", &[b'k'; 129]];
    site.send((0..8).map(|n| numbered(n).with_key(keys[n % 4]))).await;
    assert_eq!(distinct(&site, "MessageGroupId"), 4);

    for message in site.queue.drain(8).await {
        let number: usize = message.id().unwrap().parse().unwrap();
        assert_eq!(message.key_bytes().unwrap(), keys[number % 4]);
    }
}

#[tokio::test]
async fn messages_without_a_key_have_a_group_each_and_arrive_without_one() {
    let site = Site::new(Kind::Fifo).await;
    site.send((0..5).map(numbered)).await;
    assert_eq!(distinct(&site, "MessageGroupId"), 5);
    assert!(site.queue.drain(5).await.iter().all(|message| message.key_bytes().is_none()));
}

#[tokio::test]
async fn groups_run_in_parallel_and_each_in_order_across_workers() {
    let site = Site::new(Kind::Fifo).await;
    site.send((0..100).map(|n| numbered(n).with_key(format!("key-{}", n % 20)))).await;
    let (runs, gate) = (Runs::default(), Gate::default());
    let first = runs.serve(site.endpoint(""), gate.before(|cx| cx.id() == "0")).await;
    let second = runs.serve(site.endpoint(""), gate.before(|cx| cx.id() == "0")).await;
    let handled = || first.status()[0].handled + second.status()[0].handled;
    eventually("the other groups", || handled() == 95).await;
    assert_eq!(runs.len(), 96);

    gate.open();
    site.queue.reaches(0).await;
    assert_eq!(runs.len(), 100);
    runs.assert_in_key_order();
}

#[tokio::test]
async fn a_send_that_may_have_been_stored_is_repeated_under_its_deduplication_id() {
    let site = Site::new(Kind::Fifo).await;
    site.mock.next(1, SEND, SqsFault::LoseAnswer);
    site.mock.next(1, SEND, SqsFault::InternalError);
    site.send((0..2).map(|n| numbered(n).with_key("key"))).await;
    assert_eq!(site.batches(), [["0", "1"]; 3]);
    assert_eq!((distinct(&site, "MessageDeduplicationId"), site.queue.len().await), (2, 2));
}

#[tokio::test]
async fn a_failed_entry_is_not_resent_behind_a_later_one_of_its_group() {
    let site = Site::new(Kind::Fifo).await;
    site.mock.next(1, SEND, SqsFault::FailEntries(vec![0, 2]));
    let keyed = |(n, key)| numbered(n).with_key(key);
    let results = site.try_send(["a", "a", "b"].into_iter().enumerate().map(keyed)).await;
    assert_eq!(results.iter().map(Result::is_ok).collect::<Vec<_>>(), [false, true, true]);
    assert_eq!(site.batches(), [&["0", "1", "2"][..], &["2"]]);
}

#[tokio::test]
async fn a_resent_batch_is_not_overtaken_by_the_rest_of_its_group() {
    let site = Site::new(Kind::Fifo).await;
    site.mock.next(2, SEND, SqsFault::Throttle);
    site.send((0..40).map(|n| numbered(n).with_key("key"))).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(""), succeed).await;
    runs.reach(40).await;
    runs.assert_in_key_order();
}

#[tokio::test]
async fn the_same_message_sent_twice_is_delivered_twice() {
    let site = Site::new(Kind::Fifo).await;
    let message = numbered(0).with_key("key");
    site.send([message.clone(), message]).await;
    assert_eq!(site.queue.drain(2).await.len(), 2);
}

#[tokio::test]
async fn a_dead_letter_that_is_redriven_at_once_runs_and_can_be_parked_again() {
    let site = Site::new(Kind::Fifo).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(""), reject).await;
    site.send([numbered(0).with_key("key")]).await;

    let letter = site.dlq.drain(1).await.remove(0);
    site.send([letter.without_header("wirecall-fault")]).await;
    site.dlq.reaches(1).await;
    assert_eq!((runs.ids(), runs.attempts()), (vec!["0".to_owned(); 2], vec![1, 1]));
}

#[tokio::test]
async fn a_message_behind_a_poison_one_is_handled_despite_a_redrive_policy() {
    let site = Site::new(Kind::Fifo).await;
    site.redrive_after(3).await;
    site.send((0..2).map(|n| numbered(n).with_key("key"))).await;
    let runs = Runs::default();
    let poison_first = async |cx: Context| match cx.id() {
        "0" => Err(Fault::new("on purpose")),
        _ => Ok(()),
    };
    let endpoint = site.endpoint("").attempts(5).backoff(SECOND / 10, SECOND / 10);
    let _worker = runs.serve(endpoint, poison_first).await;
    site.queue.reaches(0).await;

    let last = runs.all().pop().unwrap().cx;
    assert_eq!((last.id(), last.attempt()), ("1", 1));
    assert_eq!(site.dlq.drain(1).await[0].id(), Some("0"));
}

#[tokio::test]
async fn a_retry_holds_back_what_joins_its_group_meanwhile() {
    let site = Site::new(Kind::Fifo).await;
    site.send([numbered(0).with_key("key")]).await;
    let runs = Runs::default();
    let first_fails = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("0", 1) => Err(Fault::retry_after(SECOND * 3, "on purpose")),
        _ => Ok(()),
    };
    let worker = runs.serve(site.endpoint(""), first_fails).await;
    eventually("the retry", || worker.status()[0].retried == 1).await;
    site.send([numbered(1).with_key("key")]).await;
    site.queue.reaches(0).await;
    assert_eq!(runs.ids(), ["0", "0", "1"]);
    assert_eq!(runs.attempts(), [1, 2, 1]);
}

#[tokio::test]
async fn a_delay_is_refused_without_a_request() {
    let site = Site::new(Kind::Fifo).await;
    let error = site.producer().await.send(numbered(0)).delay(SECOND).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(site.batches().is_empty());
}
