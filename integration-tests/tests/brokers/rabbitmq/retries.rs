use std::time::Duration;

use lapin::BasicProperties;
use wirecall::{Context, Endpoint, Fault};
use wirecall_integration_tests::{RabbitMq, Version};

use super::Site;
use crate::runs::{Gate, Runs, eventually, fail, numbered, send, succeed};

on_each_version!(
    five_retries_through_one_tier_are_no_dead_letter_cycle,
    the_count_is_our_own_so_three_attempts_are_three_runs,
    fifty_retries_leave_a_message_no_larger,
    a_dead_letter_that_is_sent_again_starts_its_count_afresh,
    a_deadly_message_with_no_id_shares_its_count_with_no_other,
    a_wait_and_a_handler_longer_than_the_consumer_timeout_both_end_well,
);

const SECOND: Duration = Duration::from_secs(1);

async fn five_retries_through_one_tier_are_no_dead_letter_cycle(version: Version) {
    let site = Site::shared(version).await;
    let runs = Runs::default();
    let endpoint = Endpoint::new(site.address("")).attempts(6).backoff(SECOND, SECOND);
    let worker = runs.serve(endpoint, fail).await;
    send(&site.address(""), [numbered(1)]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert_eq!(runs.attempts(), [1, 2, 3, 4, 5, 6]);
    assert!(runs.all().windows(2).all(|pair| pair[1].at - pair[0].at >= SECOND));
    assert!(site.exists(".delay.1s").await && !site.exists(".delay.2s").await);
}

async fn the_count_is_our_own_so_three_attempts_are_three_runs(version: Version) {
    let site = Site::shared(version).await;
    let runs = Runs::default();
    let address = site.address("?queue-type=classic");
    let worker = runs.serve(Endpoint::new(&address).attempts(3), fail).await;
    send(&address, [numbered(1)]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.attempts(), [1, 2, 3]);
    assert_eq!((site.depth("").await, site.depth(".dlq").await), ((0, 0), (1, 0)));
}

async fn fifty_retries_leave_a_message_no_larger(version: Version) {
    let mut site = Site::shared(version).await;
    site.queue = format!("{:q<200}", site.queue);
    let runs = Runs::default();
    let wait = |cx: Context| async move {
        let wait = if cx.attempt().is_multiple_of(20) { SECOND } else { Duration::ZERO };
        Err(Fault::retry_after(wait, "on purpose"))
    };
    let worker = runs.serve(Endpoint::new(site.address("")).attempts(51), wait).await;
    send(&site.address(""), [numbered(1).with_header("h", "v")]).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    assert_eq!(runs.attempts(), Vec::from_iter(1..=51));

    let letter = site.get(".dlq").await.unwrap();
    let headers = letter.properties.headers().clone().unwrap();
    let names = headers.inner().keys().map(|name| name.as_str());
    let names: Vec<_> = names.filter(|&name| name != "x-delivery-count").collect();
    assert_eq!(names, ["h", "wirecall-fault"]);
    assert_eq!(letter.routing_key.as_str(), site.name(".dlq"));
}

async fn a_dead_letter_that_is_sent_again_starts_its_count_afresh(version: Version) {
    let site = Site::shared(version).await;
    let endpoint = Endpoint::new(site.address("")).attempts(3).backoff(SECOND / 20, SECOND / 20);
    let message = || [numbered(1).with_key("k")];
    let worker = Runs::default().serve(endpoint.clone(), fail).await;
    send(&site.address(""), message()).await;
    eventually("the dead letter", || worker.status()[0].dead_lettered == 1).await;
    worker.shutdown().await.unwrap();

    send(&site.address(""), message()).await;
    let runs = Runs::default();
    for count in 1..=2 {
        let _killed = runs.serve(endpoint.clone(), crate::runs::hang).await;
        runs.reach(count).await;
    }
    assert_eq!(runs.attempts(), [1, 1]);
}

async fn a_wait_and_a_handler_longer_than_the_consumer_timeout_both_end_well(version: Version) {
    const LONG: Duration = Duration::from_secs(6);
    let broker = RabbitMq::builder(version).consumer_timeout(SECOND * 2).start().await;
    let site = Site::on(&broker);
    let runs = Runs::default();
    let handler = async |cx: Context| match (cx.id(), cx.attempt()) {
        ("1", 1) => Err(Fault::retry_after(LONG, "on purpose")),
        ("3", _) => {
            tokio::time::sleep(LONG).await;
            Ok(())
        }
        _ => Ok(()),
    };
    let worker = runs.serve(Endpoint::new(site.address("")), handler).await;

    send(&site.address(""), [1, 2].map(|n| numbered(n).with_key("k"))).await;
    eventually("the retry and its follower", || worker.status()[0].handled >= 2).await;
    let all = runs.all();
    assert_eq!(
        (&runs.ids()[..3], &runs.attempts()[..3]),
        (&["1", "1", "2"].map(String::from)[..], &[1, 2, 1][..])
    );
    assert!(all[1].at - all[0].at >= LONG);
    let reconnects = worker.status()[0].reconnects;
    assert!(reconnects > 0, "the consumer timeout never fired");

    let handled = worker.status()[0].handled;
    send(&site.address(""), [numbered(3)]).await;
    eventually("the long handler", || worker.status()[0].handled > handled).await;
    assert!(worker.status()[0].reconnects > reconnects, "the consumer timeout never fired");
    worker.shutdown().await.unwrap();
    assert_eq!((site.depth("").await, site.depth(".dlq").await), ((0, 0), (0, 0)));
}

async fn a_deadly_message_with_no_id_shares_its_count_with_no_other(version: Version) {
    let site = Site::shared(version).await;
    let endpoint = || Endpoint::new(site.address("?queue-type=classic")).concurrency(1);
    let body = |middle: u8| [&[b' '; 4000][..], &[middle], &[b' '; 4000]].concat();
    let is_deadly = |cx: &Context| cx.message().body().contains(&b'!');
    let die = async |left| {
        let runs = Runs::default();
        let worker = runs.serve(endpoint(), Gate::default().before(is_deadly)).await;
        runs.reach(1).await;
        drop(worker);
        site.until_ready(left).await;
    };
    let settle = async |count| {
        let worker = Runs::default().serve(endpoint(), succeed).await;
        let counts = || (worker.status()[0].handled, worker.status()[0].dead_lettered);
        eventually("all are settled", || counts().0 + counts().1 == count).await;
        let counts = counts();
        worker.shutdown().await.unwrap();
        counts
    };

    wirecall::provision(site.address("?queue-type=classic")).await.unwrap();
    for middle in *b"!?" {
        site.publish(&body(middle), BasicProperties::default()).await;
    }
    for _ in 0..5 {
        die(2).await;
    }
    site.take_and_give_back("", 2).await;
    assert_eq!(settle(2).await, (1, 1), "its twin is handled, and it is parked");

    site.publish(&body(b'!'), BasicProperties::default()).await;
    die(1).await;
    assert_eq!(settle(1).await, (1, 0), "sent anew, it has a clean record");
}
