//! What a worker does when the broker, the group coordinator or the topic goes away.

use rdkafka::{
    mocking::MockCluster,
    types::{RDKafkaApiKey, RDKafkaRespErr},
};
use tokio::time::Instant;
use wirecall::{Endpoint, Health, Producer};
use wirecall_integration_tests::Kafka;

use super::{FAST_HEARTBEAT, SECOND, TopicFixture, keyed};
use crate::harness::{HandlerRuns, eventually, hang, numbered, send, succeed, wait_for_health};

#[tokio::test]
async fn killing_the_broker_under_load_loses_nothing_and_keeps_keys_in_order() {
    let broker = Kafka::builder().start().await;
    let (fixture, runs) = (TopicFixture::on(&broker), HandlerRuns::default());
    let worker = runs
        .serve(Endpoint::new(fixture.address(&format!("partitions=3&{FAST_HEARTBEAT}"))), succeed)
        .await;
    let producer =
        Producer::builder(fixture.address("message.timeout.ms=120000")).timeout(SECOND * 120);
    let producer = producer.connect().await.unwrap();
    let sending = async {
        for message in keyed(0..1500, 20) {
            producer.send(message).await.unwrap();
        }
    };
    let outage = async {
        runs.wait_for(300).await;
        broker.kill();
        wait_for_health(&worker, Health::Reconnecting).await;
        broker.start().await;
    };
    tokio::join!(sending, outage);
    eventually("every message", || runs.distinct_ids().len() == 1500).await;
    runs.assert_in_key_order();
}

#[tokio::test]
async fn a_silent_coordinator_is_reported_and_the_worker_then_resumes() {
    let fixture = TopicFixture::with_partitions(1).await;
    let proxy = Kafka::shared().await.proxy().await;
    let options = format!("revoke-timeout=1s&connect-timeout=4s&{FAST_HEARTBEAT}");
    let runs = HandlerRuns::default();
    let worker =
        runs.serve(Endpoint::new(fixture.address_at(proxy.port(), &options)), succeed).await;
    send(&fixture.address(""), [numbered(1)]).await;
    runs.wait_for(1).await;

    proxy.black_hole(true);
    wait_for_health(&worker, Health::Reconnecting).await;
    proxy.cut();
    proxy.black_hole(false);
    send(&fixture.address(""), [numbered(2)]).await;
    eventually("the next message", || runs.distinct_ids().contains("2")).await;
}

/// A real broker cannot be made to serve records while it denies having a coordinator.
#[tokio::test]
async fn a_coordinator_that_cannot_be_found_is_reported_and_the_worker_then_resumes() {
    let cluster = MockCluster::new(1).unwrap();
    for topic in ["t", "t.delay", "t.dlq"] {
        cluster.create_topic(topic, 8, 1).unwrap();
    }
    let address = format!("net.kafka://{}/t", cluster.bootstrap_servers());
    let endpoint =
        Endpoint::new(format!("{address}?revoke-timeout=1s&connect-timeout=4s&{FAST_HEARTBEAT}"));
    let runs = HandlerRuns::default();
    let worker = runs.serve(endpoint, succeed).await;
    send(&address, [numbered(1)]).await;
    runs.wait_for(1).await;

    use RDKafkaApiKey::{FindCoordinator, Heartbeat, OffsetCommit, OffsetFetch};
    let requests = [FindCoordinator, Heartbeat, OffsetCommit, OffsetFetch];
    let unavailable = [RDKafkaRespErr::RD_KAFKA_RESP_ERR_COORDINATOR_NOT_AVAILABLE; 10_000];
    requests.into_iter().for_each(|request| cluster.request_errors(request, &unavailable));
    wait_for_health(&worker, Health::Reconnecting).await;
    requests.into_iter().for_each(|request| cluster.clear_request_errors(request));
    send(&address, [numbered(2)]).await;
    eventually("the next message", || runs.distinct_ids().contains("2")).await;
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_deleted_topic_is_created_again_and_read_from_its_start() {
    let fixture = TopicFixture::with_partitions(1).await;
    let runs = HandlerRuns::default();
    let worker = runs.serve(fixture.endpoint(), succeed).await;
    send(&fixture.address(""), (0..5).map(numbered)).await;
    runs.wait_for(5).await;

    let admin = fixture.admin_client();
    admin.delete_topics(&[&fixture.topic], &Default::default()).await.unwrap().remove(0).unwrap();
    eventually("a new subscription", || worker.status()[0].reconnects > 0).await;
    send(&fixture.address(""), (5..7).map(numbered)).await;
    eventually("the new messages", || runs.distinct_ids().len() == 7).await;
}

#[tokio::test]
async fn shutdown_does_not_hang_while_the_broker_is_unresponsive() {
    let fixture = TopicFixture::with_partitions(1).await;
    let proxy = Kafka::shared().await.proxy().await;
    let runs = HandlerRuns::default();
    let endpoint = Endpoint::new(fixture.address_at(proxy.port(), "")).drain(SECOND);
    let worker = runs.serve(endpoint, hang).await;
    send(&fixture.address(""), [numbered(1)]).await;
    runs.wait_for(1).await;

    proxy.black_hole(true);
    let started = Instant::now();
    worker.shutdown().await.unwrap();
    assert!(started.elapsed() < SECOND * 15, "it took {:?}", started.elapsed());
}
