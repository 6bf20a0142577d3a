//! Sharing a Kafka topic with CoreWCF.

use rdkafka::{
    message::{Header, OwnedHeaders},
    producer::{BaseRecord, Producer},
};
use wirecall::{Context, Endpoint, Reason, admin::Queue, kafka::Record, wcf::Soap};

use super::{
    Call, CoreWcfQueue, cancel, client, new_name, serve, wait_for_dead_letters, wait_until_settled,
};
use crate::harness::TIMEOUT;

fn record(cx: &Context) -> &Record {
    cx.get().unwrap()
}

#[tokio::test]
async fn at_most_once_dead_letters_failed_messages_too() {
    super::assert_failures_are_dead_lettered_intact(CoreWcfQueue::kafka(new_name()).await, true)
        .await;
}

#[tokio::test]
async fn a_tombstone_is_dead_lettered_and_blocks_nothing() {
    let fixture = CoreWcfQueue::kafka(new_name()).await;
    fixture.put_all([String::new()].into_iter().chain((0..10).map(cancel))).await;
    let (shop, _worker) = serve(Endpoint::new(&fixture.address)).await;
    shop.assert_receives((0..10).map(|id| Call::Cancel(id, None))).await;

    let queue = Queue::connect(&fixture.address).await.unwrap();
    wait_for_dead_letters(&queue, 1).await;
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!(
        letters.iter().map(|it| it.reason()).collect::<Vec<_>>(),
        [Reason::UnknownOperation]
    );
    wait_until_settled(&queue).await;
}

#[tokio::test]
async fn a_key_and_a_header_reach_the_handler_from_one_partition_whoever_sent_them() {
    let fixture = CoreWcfQueue::kafka(new_name()).await;
    let orders = client(&format!("{}&partitioner=crc32", fixture.address), Soap::binary()).await;
    for id in 0..20 {
        let (key, body) = (format!("key-{id}"), cancel(id));
        let headers = OwnedHeaders::new().insert(Header { key: "tenant", value: Some("north") });
        let theirs = BaseRecord::to(&fixture.name).key(&key).payload(&body).headers(headers);
        fixture.producer().send(theirs).unwrap();
        orders.cancel(id, None).key(&key).header("tenant", "north").await.unwrap();
    }
    fixture.producer().flush(TIMEOUT).unwrap();

    let (shop, _worker) = serve(Endpoint::new(&fixture.address)).await;
    shop.assert_receives((0..40).map(|n| Call::Cancel(n / 2, None))).await;
    let contexts = shop.contexts.lock();
    for cx in contexts.iter() {
        assert_eq!((cx.header("tenant"), record(cx).topic()), (Some("north"), &*fixture.name));
        let same_key = contexts.iter().filter(|other| other.key() == cx.key());
        let partitions: Vec<_> = same_key.map(|other| record(other).partition()).collect();
        assert_eq!(partitions, [record(cx).partition(); 2]);
    }
}

#[tokio::test]
async fn a_pattern_consumes_calls_from_each_topic() {
    let prefix = new_name();
    let first = CoreWcfQueue::kafka(format!("{prefix}_a")).await;
    let second = CoreWcfQueue::kafka(format!("{prefix}_b")).await;
    first.put_all([cancel(1)]).await;
    client(&second.address, Soap::text()).await.cancel(2, None).await.unwrap();

    let pattern = first.address.replace(&first.name, &format!("^{prefix}_.*")) + &prefix;
    let (shop, _worker) = serve(Endpoint::new(pattern)).await;
    shop.assert_receives([Call::Cancel(1, None), Call::Cancel(2, None)]).await;
}
