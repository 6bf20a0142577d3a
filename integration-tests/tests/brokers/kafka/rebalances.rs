//! Workers that join and leave a consumer group, under each rebalance protocol.

use std::time::Duration;

use tokio::time::sleep;
use wirecall::{Context, Endpoint, Fault};

use super::{FAST_HEARTBEAT, SECOND, TopicFixture, keyed, record};
use crate::harness::{HandlerRuns, Latch, eventually, hang, numbered, send, succeed};

/// Makes a test for each rebalance protocol from each named `async fn(&str)`, which takes address
/// options.
macro_rules! under_each_protocol {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn cooperative() {
                super::$test(super::FAST_HEARTBEAT).await;
            }

            #[tokio::test]
            async fn eager() {
                super::$test(&format!("{}&partition.assignment.strategy=range", super::FAST_HEARTBEAT)).await;
            }

            #[tokio::test]
            async fn consumer() {
                super::$test("group.protocol=consumer").await;
            }
        }
    )*};
}

under_each_protocol!(
    members_join_and_leave_with_nothing_lost_or_out_of_order,
    a_paused_partition_resumes_after_it_is_revoked_and_assigned_again,
    a_handler_that_ends_after_its_partition_is_revoked_commits_nothing,
);

async fn members_join_and_leave_with_nothing_lost_or_out_of_order(options: &str) {
    const PARTITIONS: i32 = 6;
    let fixture = TopicFixture::with_partitions(PARTITIONS).await;
    let done = HandlerRuns::default();
    let endpoint =
        Endpoint::new(fixture.address(options)).concurrency(4).backoff(SECOND / 4, SECOND / 4);
    let join = async || {
        let (own, done) = (HandlerRuns::default(), done.clone());
        let recorded = own.clone();
        let slow = move |cx: Context| {
            let (own, done) = (recorded.clone(), done.clone());
            async move {
                sleep(Duration::from_millis(20)).await;
                if cx.attempt() == 1 && cx.id().ends_with("13") {
                    return Err(Fault::new("on purpose"));
                }
                own.record(&cx);
                done.record(&cx);
                Ok(())
            }
        };
        (HandlerRuns::default().serve(endpoint.clone(), slow).await, own)
    };
    let (mut sent, mut committed) = (0, [None; PARTITIONS as usize]);
    // Keeps a backlog until each of `members` has had a share of it.
    let mut share_work = async |members: &[&HandlerRuns]| {
        let before: Vec<_> = members.iter().map(|own| own.len()).collect();
        while members.iter().zip(&before).any(|(own, before)| own.len() < before + 20) {
            if sent < done.len() + 200 {
                send(&fixture.address(""), keyed(sent..sent + 200, 60)).await;
                sent += 200;
            }
            let partition = sent / 200 % PARTITIONS as usize;
            let now = fixture.committed(partition as i32).await.0;
            assert!(std::mem::replace(&mut committed[partition], now) <= now, "a commit went back");
            assert!(sent < 20_000, "a member never got any work");
        }
    };

    let (a, of_a) = join().await;
    share_work(&[&of_a]).await;
    let ((b, of_b), (c, of_c)) = (join().await, join().await);
    share_work(&[&of_a, &of_b, &of_c]).await;
    a.shutdown().await.unwrap();
    let (d, of_d) = join().await;
    b.shutdown().await.unwrap();
    share_work(&[&of_c, &of_d]).await;
    c.shutdown().await.unwrap();

    eventually("every message", || done.distinct_ids().len() == sent).await;
    d.shutdown().await.unwrap();
    done.assert_in_key_order();
}

async fn a_paused_partition_resumes_after_it_is_revoked_and_assigned_again(options: &str) {
    const COUNT: usize = 16_000;
    let fixture = TopicFixture::with_partitions(2).await;
    send(&fixture.address(""), keyed(0..COUNT, 50)).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let address = fixture.address(&format!("revoke-timeout=100ms&{options}"));
    let first = runs.serve(Endpoint::new(&address), latch.blocking(|_| true)).await;
    runs.wait_for(1).await;
    // This is long enough for both partitions to fill their part of the buffer and be paused.
    sleep(SECOND * 3).await;

    let passing = HandlerRuns::default();
    let second = passing.serve(Endpoint::new(&address).drain(Duration::ZERO), hang).await;
    passing.wait_for(1).await;
    second.shutdown().await.unwrap();
    latch.open();
    eventually("every message", || runs.distinct_ids().len() == COUNT).await;
    runs.assert_in_key_order();
    assert_eq!(first.status()[0].reconnects, 0);
}

async fn a_handler_that_ends_after_its_partition_is_revoked_commits_nothing(options: &str) {
    let fixture = TopicFixture::with_partitions(2).await;
    send(&fixture.address(""), [numbered(0).with_key("a"), numbered(1).with_key("d")]).await;
    let (runs, latch) = (HandlerRuns::default(), Latch::default());
    let address = fixture.address(&format!("revoke-timeout=200ms&{options}"));
    let first = runs.serve(Endpoint::new(&address), latch.blocking(|_| true)).await;
    runs.wait_for(2).await;
    let taken = HandlerRuns::default();
    let _second = taken.serve(Endpoint::new(&address), hang).await;
    taken.wait_for(1).await;

    latch.open();
    let status = || first.status().remove(0);
    eventually("both results", || status().handled == 1 && status().held == 0).await;
    let moved = record(&taken.all()[0].cx).partition();
    while fixture.committed(1 - moved).await.0 != Some(1) {}
    assert_eq!(fixture.committed(moved).await.0, Some(0), "it passed a record that is not done");
}

#[tokio::test]
async fn a_handler_longer_than_the_poll_interval_keeps_its_membership() {
    const COUNT: usize = 6000;
    let fixture = TopicFixture::with_partitions(1).await;
    send(&fixture.address(""), (0..COUNT).map(numbered)).await;
    let first_is_long = async |cx: Context| {
        if cx.id() == "0" {
            sleep(SECOND * 9).await;
        }
        Ok(())
    };
    let address = fixture.address(&format!("max.poll.interval.ms=6000&{FAST_HEARTBEAT}"));
    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(address).concurrency(1), first_is_long).await;
    eventually("every message", || worker.status()[0].handled == COUNT as u64).await;
    assert_eq!((runs.len(), worker.status()[0].reconnects), (COUNT, 0));
}

#[tokio::test]
async fn no_partition_stalls_between_bursts() {
    let fixture = TopicFixture::with_partitions(12).await;
    let runs = HandlerRuns::default();
    let _worker = runs.serve(fixture.endpoint(), succeed).await;
    let mut sent = 0;
    for burst in [3000, 1, 40, 3000, 12] {
        send(&fixture.address(""), keyed(sent..sent + burst, 97)).await;
        sent += burst;
        runs.wait_for(sent).await;
        sleep(SECOND / 2).await;
    }
    assert_eq!(runs.distinct_ids().len(), sent);
    runs.assert_in_key_order();
}
