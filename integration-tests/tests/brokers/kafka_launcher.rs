//! Tests of the Kafka launcher itself. They are few, because each JVM takes seconds to start.

use std::time::Duration;

use tokio::time::sleep;
use wirecall_integration_tests::{JavaRecord, Kafka};

use crate::harness::eventually;

#[tokio::test]
async fn the_java_client_reads_back_what_it_wrote() {
    let kafka = Kafka::shared().await;
    let topic = "launcher.round-trip";
    let headers = vec![
        ("twice".into(), Some(vec![0, 0xff])),
        ("nüll".into(), None),
        ("twice".into(), Some(Vec::new())),
    ];
    let mut records = [
        JavaRecord { key: Some(vec![0xff, 0]), value: None, headers, ..JavaRecord::default() },
        JavaRecord { key: None, value: Some(Vec::new()), ..JavaRecord::default() },
        keyed("a"),
        keyed("b"),
    ];

    kafka.java_create_topic(topic, 3).await;
    let positions = kafka.java_produce(topic, &records).await;
    let read = kafka.java_consume(topic, records.len()).await;

    assert_eq!(positions.len(), records.len());
    for (record, (partition, offset)) in records.iter_mut().zip(positions) {
        record.partition = partition;
        let mut in_partition = read.iter().filter(|read| read.partition == partition);
        assert_eq!(in_partition.nth(offset.try_into().unwrap()), Some(&*record));
    }
}

#[tokio::test]
async fn a_java_clients_data_and_the_settings_survive_a_kill() {
    let kafka = Kafka::builder().config("auto.create.topics.enable=true").start().await;
    let records = [keyed("kept")];
    kafka.java_produce("before", &records).await;

    kafka.kill();
    kafka.start().await;

    assert_eq!(kafka.java_consume("before", 1).await, records);
    assert_eq!(kafka.java_produce("after", &records).await, [(0, 0)]);
}

#[tokio::test]
async fn a_java_client_stays_behind_its_proxy() {
    let kafka = Kafka::shared().await;
    let (topic, records) = ("launcher.proxy", [keyed("held up")]);
    kafka.java_create_topic(topic, 1).await;
    let proxy = kafka.proxy().await;

    let mut consuming = Box::pin(kafka.java_consume_at(proxy.port(), topic, 1));
    let outage = async {
        // The first connection is to the bootstrap address, and the second to the advertised one.
        eventually("a second connection", || proxy.connections() >= 2).await;
        proxy.black_hole(true);
        kafka.java_produce(topic, &records).await;
        sleep(Duration::from_secs(1)).await;
    };
    tokio::select! {
        read = &mut consuming => panic!("{read:?} bypassed the proxy"),
        () = outage => proxy.black_hole(false),
    }

    assert_eq!(consuming.await, records);
}

fn keyed(key: &str) -> JavaRecord {
    JavaRecord { key: Some(key.into()), value: Some("value".into()), ..JavaRecord::default() }
}
