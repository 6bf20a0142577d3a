//! The keys topic's settings, and what happens when it refuses writes.

use rdkafka::{
    admin::{AdminOptions, ResourceSpecifier},
    producer::{BaseProducer, BaseRecord, Producer},
};
use tokio::time::timeout;
use wirecall::transport::{Intent, Room, Settlement, Transport};

use super::{FAST_HEARTBEAT, KEYS_TOPIC, TIMEOUT, TopicFixture, keyed, with_parked_key};
use crate::harness::{eventually, send};

/// Sets a size limit that no record fits, so that the keys topic can be read and not written.
async fn refuse_writes(fixture: &TopicFixture) {
    let settings = [("cleanup.policy", "compact"), ("max.message.bytes", "20")];
    let keys = fixture.with_suffix(KEYS_TOPIC);
    keys.configure(&settings).await;
    let producer: BaseProducer = keys.config().create().unwrap();
    eventually("a refused write", || {
        let before = keys.watermarks();
        producer.send(BaseRecord::<_, ()>::to(&keys.topic).key("probe")).unwrap();
        producer.flush(TIMEOUT).unwrap();
        keys.watermarks() == before
    })
    .await;
}

#[tokio::test]
async fn the_keys_topic_keeps_ten_minutes_of_history() {
    let fixture = TopicFixture::with_partitions(1).await;
    wirecall::provision(fixture.address("")).await.unwrap();
    let (admin, name) = (fixture.admin_client(), fixture.name(KEYS_TOPIC));
    let topic = [&ResourceSpecifier::Topic(&name)];
    let config = admin.describe_configs(topic, &AdminOptions::new()).await.unwrap().remove(0);
    let config = config.unwrap();
    let values = ["cleanup.policy", "delete.retention.ms", "segment.ms"]
        .map(|name| config.get(name).unwrap().value.as_deref().unwrap());
    assert_eq!(values, ["compact", "600000", "600000"]);
}

#[tokio::test]
async fn a_move_that_cannot_write_the_keys_topic_fails_and_copies_nothing() {
    let (from, to) = (with_parked_key(3000).await, TopicFixture::with_partitions(1).await);
    refuse_writes(&from).await;
    let moving = from.admin_queue(FAST_HEARTBEAT).await.move_to(to.address("")).await.unwrap();
    let error = moving.finish().await.unwrap_err().to_string();
    assert!(error.contains("the move stops") && error.contains("keys topic"), "{error}");
    assert_eq!(to.watermarks(), (0, 0));
}

#[tokio::test]
async fn a_close_fails_if_a_partition_cannot_commit_without_the_keys_topic() {
    let fixture = with_parked_key(3000).await;
    refuse_writes(&fixture).await;
    send(&fixture.address(""), keyed(4000..4001, 1)).await;
    let address = fixture.address(FAST_HEARTBEAT).parse().unwrap();
    let receiver =
        wirecall::kafka::Kafka::new().receiver(&address, Intent::default()).await.unwrap();
    let received = timeout(TIMEOUT, receiver.receive(Room::new(1, usize::MAX))).await;
    let delivery = received.unwrap().unwrap().remove(0);
    assert_eq!(delivery.message.id(), Some("4000"));
    receiver.settle(&[Settlement::Done(delivery.receipt)]).await.remove(0).unwrap();
    let error = receiver.close().await.unwrap_err().to_string();
    assert!(error.contains("its finished records will run again"), "{error}");
}
