use rdkafka::{
    mocking::MockCluster,
    types::{RDKafkaApiKey, RDKafkaRespErr},
};
use tokio::time::Instant;
use wirecall::{Endpoint, Health, Producer};
use wirecall_integration_tests::Kafka;

use super::{BRISK, SECOND, Site, keyed};
use crate::runs::{Runs, becomes, eventually, hang, numbered, send, succeed};

#[tokio::test]
async fn a_broker_that_is_killed_under_load_costs_no_message_and_no_order() {
    let broker = Kafka::builder().start().await;
    let (site, runs) = (Site::on(&broker), Runs::default());
    let worker =
        runs.serve(Endpoint::new(site.address(&format!("partitions=3&{BRISK}"))), succeed).await;
    let producer =
        Producer::builder(site.address("message.timeout.ms=120000")).timeout(SECOND * 120);
    let producer = producer.connect().await.unwrap();
    let sending = async {
        for message in keyed(0..1500, 20) {
            producer.send(message).await.unwrap();
        }
    };
    let outage = async {
        runs.reach(300).await;
        broker.kill();
        becomes(&worker, Health::Reconnecting).await;
        broker.start().await;
    };
    tokio::join!(sending, outage);
    eventually("every message", || runs.distinct_ids().len() == 1500).await;
    runs.assert_in_key_order();
}

#[tokio::test]
async fn a_silent_coordinator_is_reported_and_the_worker_then_resumes() {
    let site = Site::with_partitions(1).await;
    let proxy = Kafka::shared().await.proxy().await;
    let options = format!("revoke-timeout=1s&connect-timeout=4s&{BRISK}");
    let runs = Runs::default();
    let worker = runs.serve(Endpoint::new(site.address_at(proxy.port(), &options)), succeed).await;
    send(&site.address(""), [numbered(1)]).await;
    runs.reach(1).await;

    proxy.black_hole(true);
    becomes(&worker, Health::Reconnecting).await;
    proxy.cut();
    proxy.black_hole(false);
    send(&site.address(""), [numbered(2)]).await;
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
    let endpoint = Endpoint::new(format!("{address}?revoke-timeout=1s&connect-timeout=4s&{BRISK}"));
    let runs = Runs::default();
    let worker = runs.serve(endpoint, succeed).await;
    send(&address, [numbered(1)]).await;
    runs.reach(1).await;

    use RDKafkaApiKey::{FindCoordinator, Heartbeat, OffsetCommit, OffsetFetch};
    let requests = [FindCoordinator, Heartbeat, OffsetCommit, OffsetFetch];
    let unavailable = [RDKafkaRespErr::RD_KAFKA_RESP_ERR_COORDINATOR_NOT_AVAILABLE; 10_000];
    requests.into_iter().for_each(|request| cluster.request_errors(request, &unavailable));
    becomes(&worker, Health::Reconnecting).await;
    requests.into_iter().for_each(|request| cluster.clear_request_errors(request));
    send(&address, [numbered(2)]).await;
    eventually("the next message", || runs.distinct_ids().contains("2")).await;
    worker.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_deleted_topic_is_made_again_and_read_from_its_start() {
    let site = Site::with_partitions(1).await;
    let runs = Runs::default();
    let worker = runs.serve(site.endpoint(), succeed).await;
    send(&site.address(""), (0..5).map(numbered)).await;
    runs.reach(5).await;

    let admin = site.admin();
    admin.delete_topics(&[&site.topic], &Default::default()).await.unwrap().remove(0).unwrap();
    eventually("a new subscription", || worker.status()[0].reconnects > 0).await;
    send(&site.address(""), (5..7).map(numbered)).await;
    eventually("the new messages", || runs.distinct_ids().len() == 7).await;
}

#[tokio::test]
async fn shutdown_meets_its_deadline_with_the_broker_silent() {
    let site = Site::with_partitions(1).await;
    let proxy = Kafka::shared().await.proxy().await;
    let runs = Runs::default();
    let endpoint = Endpoint::new(site.address_at(proxy.port(), "")).drain(SECOND);
    let worker = runs.serve(endpoint, hang).await;
    send(&site.address(""), [numbered(1)]).await;
    runs.reach(1).await;

    proxy.black_hole(true);
    let asked = Instant::now();
    worker.shutdown().await.unwrap();
    assert!(asked.elapsed() < SECOND * 15, "it took {:?}", asked.elapsed());
}
