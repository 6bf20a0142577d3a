//! Blocked keys in several partitions, whose messages are parked.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use wirecall::{
    Context, Endpoint, Fault,
    admin::{KeyOutcome, Queue},
};
use wirecall_integration_tests::Version;

use super::{KEYS, QueueFixture, run_of};
use crate::harness::{HandlerRuns, TIMEOUT, eventually, send};

/// Keys that share the partitions of the first two [`KEYS`], if there are two partitions.
const NEIGHBOURS: [&str; 2] = [KEYS[2], KEYS[3]];

#[tokio::test]
async fn parked_keys_move_with_their_partition_and_are_freed_by_the_tools() {
    let fixture = QueueFixture::shared(Version::V4_0).await;
    let address = &fixture.address("?partitions=2&prefetch=96");
    let (all, second) = (HandlerRuns::default(), HandlerRuns::default());
    let handler = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("0" | "1000", 1) => Err(Fault::retry_after(Duration::from_secs(3600), "on purpose")),
        _ => Ok(()),
    };
    let endpoint = || Endpoint::new(address).buffer(256, 1 << 20);
    let old = all.serve(endpoint(), handler).await;
    send(address, run_of(KEYS[0], 0, 400).chain(run_of(KEYS[1], 1000, 400))).await;
    send(address, run_of(NEIGHBOURS[0], 2000, 1).chain(run_of(NEIGHBOURS[1], 2001, 1))).await;
    all.wait_for(4).await;
    eventually("both keys are counted", || old.status()[0].blocked_keys == Some(2)).await;

    let recorded = second.clone();
    let recording = move |cx| {
        recorded.record(&cx);
        handler(cx)
    };
    let new = all.serve(endpoint(), recording).await;
    let (deadline, mut sent) = (Instant::now() + TIMEOUT, 2);
    while second.len() == 0 {
        assert!(Instant::now() < deadline, "no partition has moved");
        send(address, (0..2).flat_map(|it| run_of(NEIGHBOURS[it], 2000 + sent + it, 1))).await;
        sent += 2;
        sleep(Duration::from_millis(100)).await;
    }

    let queue = Queue::connect(address).await.unwrap();
    let mut blocked = queue.blocked_keys().await.unwrap();
    blocked.sort_by(|a, b| a.key.cmp(&b.key));
    assert_eq!(Vec::from_iter(blocked.iter().map(|it| &it.key)), KEYS[..2]);
    assert_eq!(queue.stats().await.unwrap().blocked_keys, Some(2));
    let outcomes = queue.retry_keys([KEYS[1], NEIGHBOURS[0], KEYS[0]]).await.unwrap();
    let is_blocked = outcomes.into_iter().map(|outcome| outcome != KeyOutcome::NotBlocked);
    assert_eq!(Vec::from_iter(is_blocked), [true, false, true]);

    eventually("every message", || all.distinct_ids().len() == 800 + sent).await;
    tokio::try_join!(old.shutdown(), new.shutdown()).unwrap();
    all.assert_in_key_order();
    assert_eq!(all.len(), 802 + sent);
    assert!(second.len() >= 400, "the second worker ran no parked key");
}
