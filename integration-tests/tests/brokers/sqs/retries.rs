//! Back-off through visibility, what counts as an attempt, and long delays.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;
use wirecall::{Context, Fault};
use wirecall_integration_tests::SqsFault;

use super::site::{CHANGE, Kind, SECOND, SEND, Site, attribute, fail_once, properties};
use crate::runs::{Runs, eventually, hang, numbered, succeed};

fn unix_millis(after: Duration) -> u128 {
    (SystemTime::now() + after).duration_since(UNIX_EPOCH).unwrap().as_millis()
}

/// Has a worker take the queue's one message and stop before it is handled.
async fn interrupt(site: &Site) {
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint("visibility=1h").drain(Duration::ZERO), hang).await;
    runs.reach(1).await;
    worker.shutdown().await.unwrap();
}

/// The attempt that the next worker sees.
async fn next_attempt(site: &Site) -> u32 {
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(""), succeed).await;
    site.queue.reaches(0).await;
    assert_eq!(runs.ids(), ["0"]);
    runs.attempts()[0]
}

#[tokio::test]
async fn a_retry_waits_in_the_queue_for_whole_seconds_rounded_up() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    let runs = Runs::default();
    let later = async |cx: Context| match cx.attempt() {
        1 => Err(Fault::retry_after(Duration::from_millis(1200), "on purpose")),
        _ => Ok(()),
    };
    let _worker = runs.serve(site.endpoint(""), later).await;
    site.queue.reaches(0).await;

    let [first, second] = &runs.all()[..] else { panic!("{:?}", runs.attempts()) };
    assert!(second.at - first.at >= SECOND * 2);
    assert_eq!((second.cx.attempt(), properties(&second.cx).receive_count()), (2, 2));
    assert_eq!(site.entries(CHANGE)[0]["VisibilityTimeout"], 2);
    assert_eq!(site.batches().len(), 1, "the retry made a copy");
}

#[tokio::test]
async fn a_retry_may_wait_longer_than_visibility_can_last() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    let tomorrow = async |_| Err(Fault::retry_after(SECOND * 24 * 3600, "on purpose"));
    let worker = Runs::default().serve(site.endpoint(""), tomorrow).await;
    eventually("the retry", || worker.status()[0].retried == 1).await;
    assert_eq!(site.queue.len().await, 1);
    assert!(attribute(&site.entries(SEND)[1], "wirecall-due").is_some());
}

#[tokio::test]
async fn attempts_that_a_copy_carries_add_to_its_receives() {
    let site = Site::new(Kind::Standard).await;
    site.queue.put("{}", &[("wirecall-id", "0"), ("wirecall-attempts", "2")]).await;
    assert_eq!(next_attempt(&site).await, 3);
}

#[tokio::test]
async fn a_keyed_retry_charges_none_of_its_followers() {
    let site = Site::new(Kind::Standard).await;
    site.send((0..3).map(|n| numbered(n).with_key("key"))).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint("").backoff(SECOND / 5, SECOND / 5), fail_once).await;
    site.queue.reaches(0).await;
    assert_eq!(runs.ids(), ["0", "0", "1", "1", "2", "2"]);
    assert_eq!(runs.attempts(), [1, 2, 1, 2, 1, 2]);
}

#[tokio::test]
async fn releases_at_shutdown_use_up_no_attempt() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    interrupt(&site).await;
    interrupt(&site).await;
    assert_eq!(next_attempt(&site).await, 1);
}

#[tokio::test]
async fn a_worker_that_may_not_send_releases_by_visibility_at_the_cost_of_an_attempt() {
    let site = Site::new(Kind::Standard).await;
    site.send([numbered(0)]).await;
    site.mock.always(SEND, SqsFault::Deny);
    interrupt(&site).await;
    assert_hidden_only_from_its_last_poll(&site);
    assert_eq!(next_attempt(&site).await, 2);
}

#[tokio::test]
async fn a_keyed_release_on_fifo_keeps_its_place_and_makes_no_copy() {
    let site = Site::new(Kind::Fifo).await;
    site.send([numbered(0).with_key("key")]).await;
    interrupt(&site).await;
    assert_hidden_only_from_its_last_poll(&site);
    assert_eq!((site.batches().len(), next_attempt(&site).await), (1, 2));
}

/// A poll waits a second here.
fn assert_hidden_only_from_its_last_poll(site: &Site) {
    let [change] = &site.entries(CHANGE)[..] else { panic!("it was not released just once") };
    assert!(change["VisibilityTimeout"].as_u64().unwrap() <= 2, "{change}");
}

#[tokio::test]
async fn a_delay_over_fifteen_minutes_goes_in_hops_and_never_runs_early() {
    let site = Site::new(Kind::Standard).await;
    site.mock.always(SEND, SqsFault::ShortenDelays(1));
    let earliest = unix_millis(SECOND * 3600);
    site.producer().await.send(numbered(0)).delay(SECOND * 3600).await.unwrap();
    let latest = unix_millis(SECOND * 3600);

    let runs = Runs::default();
    let worker = runs.serve(site.endpoint("").attempts(1), succeed).await;
    eventually("three hops", || site.entries(SEND).len() > 3).await;
    worker.shutdown().await.unwrap();

    for hop in &site.entries(SEND)[..4] {
        let due: u128 = attribute(hop, "wirecall-due").unwrap().parse().unwrap();
        assert!((earliest..latest + 5000).contains(&due), "{hop}");
        assert_eq!((&hop["DelaySeconds"], attribute(hop, "wirecall-id")), (&900.into(), Some("0")));
    }
    assert_eq!((runs.len(), site.queue.len().await, site.dlq.len().await), (0, 1, 0));
}

#[tokio::test]
async fn the_last_hop_of_a_delay_runs_when_it_is_due_as_the_first_attempt() {
    let site = Site::new(Kind::Standard).await;
    let sent = Instant::now();
    let due = (unix_millis(SECOND * 4) + 1).to_string();
    site.queue.put("{}", &[("wirecall-id", "0"), ("wirecall-due", &due)]).await;
    let runs = Runs::default();
    let _worker = runs.serve(site.endpoint(""), succeed).await;
    site.queue.reaches(0).await;

    let [run] = &runs.all()[..] else { panic!("{:?}", runs.ids()) };
    assert!(run.at - sent >= SECOND * 4);
    assert_eq!((run.cx.attempt(), run.cx.header("wirecall-due")), (1, None));
}
