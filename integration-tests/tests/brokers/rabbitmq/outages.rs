//! Broker restarts, memory alarms, lost connections and lost acks.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use wirecall::{Context, Endpoint, ErrorKind, Fault, Health, Producer};
use wirecall_integration_tests::{Proxy, RabbitMq, Version};

use super::QueueFixture;
use crate::harness::{
    HandlerRuns, TIMEOUT, eventually, hang, numbered, send, succeed, wait_for_health,
};

on_each_version!(
    three_restarts_under_load_lose_nothing,
    a_delayed_message_whose_queue_is_missing_arrives_once_the_queue_is_back,
    during_a_memory_alarm_sends_time_out_and_acks_continue,
    heartbeats_detect_an_unresponsive_broker,
    shutdown_does_not_hang_while_the_broker_is_unresponsive,
    at_most_once_runs_nothing_twice_when_an_ack_is_lost,
    at_most_once_runs_a_message_that_is_sent_again,
);

const SECOND: Duration = Duration::from_secs(1);

async fn three_restarts_under_load_lose_nothing(version: Version) {
    let broker = RabbitMq::builder(version).start().await;
    let (first, second) = (QueueFixture::on(&broker), QueueFixture::on(&broker));
    let addresses = [first.address(""), second.address("?queue-type=classic")];
    let (runs, done) = (HandlerRuns::default(), Arc::new(Mutex::new(BTreeSet::new())));
    let mut workers = Vec::new();
    for address in &addresses {
        wirecall::provision(address).await.unwrap();
        let done = Arc::clone(&done);
        let some_fail_once = move |cx: Context| {
            let fails = cx.attempt() == 1 && cx.id().ends_with('7');
            done.lock().extend((!fails).then(|| cx.id().to_owned()));
            async move { if fails { Err(Fault::new("on purpose")) } else { Ok(()) } }
        };
        workers.push(runs.serve(Endpoint::new(address), some_fail_once).await);
    }
    broker.flush_declarations().await;

    let (accepted, stop) =
        (Arc::new(Mutex::new(BTreeSet::new())), Arc::new(AtomicBool::new(false)));
    let mut producers = tokio::task::JoinSet::new();
    for (offset, address) in addresses.iter().enumerate() {
        let producer = Producer::builder(address).timeout(SECOND * 2).connect().await.unwrap();
        let (accepted, stop) = (Arc::clone(&accepted), Arc::clone(&stop));
        producers.spawn(async move {
            for n in (offset * 1_000_000..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                let key = if n % 4 == 1 { format!("key-{}", n % 50) } else { String::new() };
                if producer.send(numbered(n)).key(key).await.is_ok() {
                    accepted.lock().insert(n.to_string());
                }
                sleep(Duration::from_millis(5)).await;
            }
        });
    }
    let wait_for_traffic = async || {
        for worker in &workers {
            wait_for_health(worker, Health::Consuming).await;
        }
        let (sent, handled) = (accepted.lock().len(), done.lock().len());
        eventually("sends to be accepted", || accepted.lock().len() > sent + 100).await;
        eventually("messages to be handled", || done.lock().len() > handled + 50).await;
    };

    // The last outage is longer than a reconnect loop with a default budget would last.
    for (graceful, outage) in [(true, Duration::ZERO), (false, Duration::ZERO), (false, SECOND * 8)]
    {
        wait_for_traffic().await;
        if graceful {
            broker.stop().await
        } else {
            broker.kill()
        }
        wait_for_health(&workers[0], Health::Reconnecting).await;
        sleep(outage).await;
        broker.start().await;
    }
    wait_for_traffic().await;
    stop.store(true, Ordering::Relaxed);
    producers.join_all().await;
    let missing = || accepted.lock().difference(&done.lock()).cloned().collect::<Vec<_>>();
    let deadline = Instant::now() + TIMEOUT;
    while !missing().is_empty() {
        if Instant::now() > deadline {
            let (missing, ran) = (missing(), runs.distinct_ids());
            let (failed, unseen): (Vec<_>, Vec<_>) =
                missing.iter().partition(|id| ran.contains(*id));
            let statuses: Vec<_> = workers.iter().map(|worker| worker.status()).collect();
            panic!(
                "accepted and never run: {unseen:?}\nfailed and never retried: {failed:?}\n\
                 queues that are not empty:\n{}\nworkers: {statuses:#?}\nthe broker's log:\n{}",
                broker.backlog().await,
                broker.log(),
            );
        }
        sleep(Duration::from_millis(10)).await;
    }
    assert!(workers.iter().all(|worker| worker.status()[0].reconnects >= 3));
}

/// A restart only sometimes leaves a delay queue without a route. Deleting the target queue always
/// does.
async fn a_delayed_message_whose_queue_is_missing_arrives_once_the_queue_is_back(version: Version) {
    let broker = RabbitMq::builder(version).start().await;
    let fixture = QueueFixture::on(&broker);
    wirecall::provision(&fixture.address("")).await.unwrap();
    fixture.delete("").await;
    let delay_queue = QueueFixture { broker: &broker, queue: fixture.name(".delay.1s") };
    send(&delay_queue.address(""), [numbered(1)]).await;
    eventually("the broker to miss the queue", || broker.log().contains("Cannot forward")).await;
    assert_eq!(delay_queue.depth("").await, (0, 0));
    let backlog = broker.backlog().await;
    assert!(backlog.contains(".delay.1s: [{dead_letters_unconfirmed,1}]"), "{backlog}");

    let runs = HandlerRuns::default();
    let _worker = runs.serve(Endpoint::new(fixture.address("")), succeed).await;
    runs.wait_for(1).await;
    assert_eq!(runs.ids(), ["1"]);
}

async fn during_a_memory_alarm_sends_time_out_and_acks_continue(version: Version) {
    let broker = RabbitMq::builder(version).start().await;
    let fixture = QueueFixture::on(&broker);
    let address = fixture.address("");
    wirecall::provision(&address).await.unwrap();
    send(&address, (0..300).map(|n| numbered(n).with_key(n.to_string()))).await;
    // Killing a worker makes the next one get redeliveries, for which it must read the journal.
    let killed = HandlerRuns::default();
    let worker = killed.serve(Endpoint::new(&address), hang).await;
    killed.wait_for(16).await;
    drop(worker);

    let producer = Producer::builder(&address).timeout(SECOND).connect().await.unwrap();
    broker.raise_memory_alarm().await;
    // The broker blocks a connection once it has begun to publish, so the first may get through.
    let mut n = 1000;
    let error = loop {
        match producer.send(numbered(n)).await {
            Ok(()) => n += 1,
            Err(error) => break error,
        }
        assert!(n < 1010, "the alarm blocks nothing");
    };
    assert_eq!(error.kind(), ErrorKind::Timeout, "{error}");

    let runs = HandlerRuns::default();
    let reject_some = async |cx: Context| match cx.id() {
        "100" | "200" => Err(Fault::permanent("on purpose")),
        _ => Ok(()),
    };
    let worker = runs.serve(Endpoint::new(&address), reject_some).await;
    eventually("the backlog", || worker.status()[0].handled >= 298).await;
    wait_for_health(&worker, Health::Degraded).await;
    assert!(fixture.depth("").await.1 <= 2, "acks are held up");

    broker.clear_memory_alarm().await;
    eventually("the dead letters", || worker.status()[0].dead_lettered == 2).await;
    while producer.send(numbered(2000)).await.is_err() {}
    eventually("a new message", || runs.distinct_ids().contains("2000")).await;
    assert_eq!(fixture.depth(".dlq").await, (2, 0));
    assert_eq!(worker.status()[0].health, Health::Consuming);
}

async fn heartbeats_detect_an_unresponsive_broker(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let proxy = Proxy::start(fixture.broker.port()).await;
    let address = fixture.address_at(proxy.port(), "?heartbeat=2s");
    let runs = HandlerRuns::default();
    let worker = runs.serve(Endpoint::new(&address), succeed).await;
    let producer = Producer::connect(&address).await.unwrap();

    proxy.black_hole(true);
    assert_eq!(producer.send(numbered(1)).await.unwrap_err().kind(), ErrorKind::Connection);
    wait_for_health(&worker, Health::Reconnecting).await;
    proxy.cut();
    proxy.black_hole(false);
    producer.send(numbered(2)).await.unwrap();
    runs.wait_for(1).await;
    assert_eq!(runs.ids(), ["2"]);
}

async fn shutdown_does_not_hang_while_the_broker_is_unresponsive(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let proxy = Proxy::start(fixture.broker.port()).await;
    let endpoint = Endpoint::new(fixture.address_at(proxy.port(), "?heartbeat=10m")).drain(SECOND);
    let runs = HandlerRuns::default();
    let worker = runs.serve(endpoint, hang).await;
    send(&fixture.address(""), [numbered(1)]).await;
    runs.wait_for(1).await;

    proxy.black_hole(true);
    let started = Instant::now();
    worker.shutdown().await.unwrap();
    assert!(started.elapsed() < SECOND * 15, "it took {:?}", started.elapsed());
    proxy.cut();
    let _next = runs.serve(Endpoint::new(fixture.address("")), succeed).await;
    runs.wait_for(2).await;
    assert_eq!(runs.attempts(), [1, 1]);
}

async fn at_most_once_runs_nothing_twice_when_an_ack_is_lost(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let endpoint = Endpoint::new(fixture.address("")).at_most_once();
    let runs = HandlerRuns::default();
    let worker = runs.serve(endpoint.clone(), succeed).await;
    send(&fixture.address(""), [numbered(1)]).await;
    runs.wait_for(1).await;
    drop(worker);

    // This is how the queue looks after a broker has crashed with that ack unwritten.
    send(&fixture.address(""), [numbered(1), numbered(2)]).await;
    let killed = HandlerRuns::default();
    let worker = killed.serve(Endpoint::new(fixture.address("")), hang).await;
    killed.wait_for(2).await;
    drop(worker);

    let worker = runs.serve(endpoint, succeed).await;
    runs.wait_for(2).await;
    worker.shutdown().await.unwrap();
    assert_eq!(runs.ids(), ["1", "2"]);
    assert_eq!(fixture.depth("").await, (0, 0));
}

async fn at_most_once_runs_a_message_that_is_sent_again(version: Version) {
    let fixture = QueueFixture::shared(version).await;
    let endpoint =
        Endpoint::new(fixture.address("")).at_most_once().concurrency(1).drain(Duration::ZERO);
    let runs = HandlerRuns::default();
    let only_first_ends = async |cx: Context| if cx.id() == "1" { Ok(()) } else { hang(cx).await };
    let worker = runs.serve(endpoint.clone(), only_first_ends).await;
    send(&fixture.address(""), [1, 2, 1].map(numbered)).await;
    eventually("the second copy to arrive", || worker.status()[0].held == 2 && runs.len() == 2)
        .await;
    worker.shutdown().await.unwrap();

    let _next = runs.serve(endpoint, succeed).await;
    runs.wait_for(3).await;
    assert_eq!(runs.ids(), ["1", "2", "1"]);
}
