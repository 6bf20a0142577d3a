//! Deep backlogs and many keys, through kills and rebalances.

use std::{collections::BTreeMap, time::Duration};

use wirecall::{Context, Endpoint, Fault};
use wirecall_integration_tests::Kafka;

use super::{
    FAST_HEARTBEAT, HOUR, Outage, SECOND, TopicFixture, bad, bad_runs, ids, keyed, wait_for_parked,
    wait_for_waiting,
};
use crate::harness::{HandlerRuns, eventually, numbered, send};

#[tokio::test]
async fn a_deep_backlog_drains_in_order_through_kills_while_parking_and_catching_up() {
    const BEHIND: usize = 40_000;
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), bad(0..BEHIND).chain(keyed(BEHIND..BEHIND + 100, 100))).await;
    let (runs, outage) = (HandlerRuns::default(), Outage::default());
    // Without the crash guard, no record runs alone after a kill.
    let endpoint = |port| Endpoint::new(fixture.address_at(port, FAST_HEARTBEAT)).crashes(0);
    let queue = fixture.admin_queue("").await;
    for runs_at_kill in [0, 5000, 25_000] {
        let proxy = Kafka::shared().await.proxy().await;
        let worker = runs.serve(endpoint(proxy.port()), outage.handler(HOUR)).await;
        if runs_at_kill == 0 {
            while !fixture.committed(0).await.1.starts_with("wirecall/4:") {}
        } else if runs_at_kill == 5000 {
            wait_for_waiting(&queue, BEHIND as u64).await;
            outage.end();
            queue.retry_keys(["bad"]).await.unwrap();
        }
        runs.wait_for(runs_at_kill).await;
        // The worker can neither commit nor leave its group, just as if it were killed.
        proxy.black_hole(true);
        drop(worker);
    }
    let worker = runs.serve(endpoint(fixture.port), outage.handler(HOUR)).await;
    eventually("the last record", || {
        runs.len() > BEHIND && runs.distinct_ids().len() == BEHIND + 100
    })
    .await;
    worker.shutdown().await.unwrap();
    runs.assert_in_key_order();
    let ran = bad_runs(&runs);
    let restarts =
        ran.windows(2).filter(|it| it[1].parse::<u32>().unwrap() <= it[0].parse().unwrap());
    assert!(restarts.count() <= 3 && ran.last() == ids([BEHIND - 1]).last());
    assert_eq!(fixture.counts("").await, [0, 0, 0]);
}

#[tokio::test]
async fn ten_thousand_keys_keep_their_attempts_and_their_order_through_rebalances() {
    const KEYS: usize = 10_000;
    let fixture = TopicFixture::with_partitions(3).await;
    send(&fixture.address(""), keyed(0..4 * KEYS, KEYS)).await;
    let wait_of = |n: usize| SECOND * 3 + Duration::from_millis((n * 7919 % 4000) as u64);
    let fails_twice = move |cx: Context| async move {
        match cx.id().parse().unwrap() {
            n @ ..KEYS if cx.attempt() <= 2 => Err(Fault::retry_after(wait_of(n), "on purpose")),
            _ => Ok(()),
        }
    };
    let (runs, endpoint) = (HandlerRuns::default(), fixture.endpoint().attempts(5));
    let mut worker = runs.serve(endpoint.clone(), fails_twice).await;
    for count in [KEYS / 2, 3 * KEYS / 2, 3 * KEYS] {
        runs.wait_for(count).await;
        let next = runs.serve(endpoint.clone(), fails_twice).await;
        runs.wait_for(count + KEYS / 2).await;
        std::mem::replace(&mut worker, next).shutdown().await.unwrap();
    }
    runs.wait_for(6 * KEYS).await;
    worker.shutdown().await.unwrap();

    runs.assert_in_key_order();
    let mut last_runs = BTreeMap::new();
    for run in runs.all() {
        let n: usize = run.cx.id().parse().unwrap();
        let (attempt, at) = last_runs.insert(n, (run.cx.attempt(), run.at)).unzip();
        assert_eq!(run.cx.attempt(), attempt.unwrap_or(0) + 1, "the attempts of {n}");
        assert!(at.is_none_or(|at| run.at - at >= wait_of(n)), "{n} ran early");
    }
    assert_eq!((runs.len(), fixture.counts("").await), (6 * KEYS, [0, 0, 0]));
}

#[tokio::test]
async fn a_slow_key_that_catches_up_does_not_hold_up_another() {
    let fixture = TopicFixture::with_partitions(1).await;
    let key = |n| if n < 3000 { "slow" } else { "fast" };
    send(&fixture.address(""), (0..6000).map(|n| numbered(n).with_key(key(n)))).await;
    let handler = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("0" | "3000", 1) => Err(Fault::retry_after(HOUR, "on purpose")),
        ("50", _) => std::future::pending().await,
        _ => Ok(()),
    };
    let endpoint = fixture.endpoint().drain(Duration::ZERO);
    let worker = HandlerRuns::default().serve(endpoint, handler).await;
    wait_for_parked(&worker, 0, 2, 6000).await;
    let queue = fixture.admin_queue("").await;
    super::wait_for_keys(&queue, |keys| keys.len() == 2).await;
    queue.retry_keys(["slow", "fast"]).await.unwrap();
    wait_for_parked(&worker, 3050, 0, 2950).await;
    assert!(worker.status()[0].held <= 256);
}
