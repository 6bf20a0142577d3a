use rdkafka::{
    message::{Header, OwnedHeaders},
    producer::{BaseRecord, Producer},
};
use wirecall::{Context, Endpoint, Reason, admin::Queue, kafka::Record, wcf::Soap};

use super::{Call, Place, cancel, client, new_name, serve, until_dead, until_settled};
use crate::runs::PATIENCE;

fn record(cx: &Context) -> &Record {
    cx.get().unwrap()
}

#[tokio::test]
async fn at_most_once_parks_what_fails_too() {
    super::what_fails_is_parked_intact(Place::kafka(new_name()).await, true).await;
}

#[tokio::test]
async fn a_tombstone_is_parked_and_holds_up_nothing() {
    let place = Place::kafka(new_name()).await;
    place.put_all([String::new()].into_iter().chain((0..10).map(cancel))).await;
    let (shop, _worker) = serve(Endpoint::new(&place.address)).await;
    shop.assert_gets((0..10).map(|id| Call::Cancel(id, None))).await;

    let queue = Queue::connect(&place.address).await.unwrap();
    until_dead(&queue, 1).await;
    let letters = queue.dead_letters().list().await.unwrap().collect().await.unwrap();
    assert_eq!(
        letters.iter().map(|it| it.reason()).collect::<Vec<_>>(),
        [Reason::UnknownOperation]
    );
    until_settled(&queue).await;
}

#[tokio::test]
async fn a_key_and_a_header_reach_the_handler_from_one_partition_whoever_sent_them() {
    let place = Place::kafka(new_name()).await;
    let orders = client(&format!("{}&partitioner=crc32", place.address), Soap::binary()).await;
    for id in 0..20 {
        let (key, body) = (format!("key-{id}"), cancel(id));
        let headers = OwnedHeaders::new().insert(Header { key: "tenant", value: Some("north") });
        let theirs = BaseRecord::to(&place.name).key(&key).payload(&body).headers(headers);
        place.producer().send(theirs).unwrap();
        orders.cancel(id, None).key(&key).header("tenant", "north").await.unwrap();
    }
    place.producer().flush(PATIENCE).unwrap();

    let (shop, _worker) = serve(Endpoint::new(&place.address)).await;
    shop.assert_gets((0..40).map(|n| Call::Cancel(n / 2, None))).await;
    let contexts = shop.contexts.lock();
    for cx in contexts.iter() {
        assert_eq!((cx.header("tenant"), record(cx).topic()), (Some("north"), &*place.name));
        let same_key = contexts.iter().filter(|other| other.key() == cx.key());
        let partitions: Vec<_> = same_key.map(|other| record(other).partition()).collect();
        assert_eq!(partitions, [record(cx).partition(); 2]);
    }
}

#[tokio::test]
async fn a_pattern_takes_calls_from_each_topic() {
    let prefix = new_name();
    let first = Place::kafka(format!("{prefix}_a")).await;
    let second = Place::kafka(format!("{prefix}_b")).await;
    first.put_all([cancel(1)]).await;
    client(&second.address, Soap::text()).await.cancel(2, None).await.unwrap();

    let pattern = first.address.replace(&first.name, &format!("^{prefix}_.*")) + &prefix;
    let (shop, _worker) = serve(Endpoint::new(pattern)).await;
    shop.assert_gets([Call::Cancel(1, None), Call::Cancel(2, None)]).await;
}
