//! The consumer lag that a worker reports.

use std::{
    collections::HashMap,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering},
    },
    time::SystemTime,
};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use wirecall::{
    Endpoint,
    transport::{Address, Intent, Room, Transport},
};

use super::{FAST_HEARTBEAT, SECOND, TIMEOUT, TopicFixture};
use crate::harness::{HandlerRuns, Latch, eventually, hang, numbered, send, succeed};

/// A recorder that keeps only gauges. The recorder in `metrics-util` does not suit, because it
/// zeroes each gauge that it reads.
#[derive(Clone, Default)]
struct Gauges(Arc<Mutex<HashMap<Key, Arc<AtomicU64>>>>);

impl Recorder for Gauges {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        Counter::noop()
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.0.lock().entry(key.clone()).or_default().clone())
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

pub(super) fn lag(fixture: &TopicFixture, options: &str, partition: i32) -> Option<f64> {
    static GAUGES: LazyLock<Gauges> = LazyLock::new(|| {
        let gauges = Gauges::default();
        metrics::set_global_recorder(gauges.clone()).unwrap();
        gauges
    });
    let labels = [
        ("address", fixture.address(options).parse::<Address>().unwrap().to_string()),
        ("topic", fixture.topic.clone()),
        ("partition", partition.to_string()),
    ];
    let key = Key::from_parts("wirecall_kafka_lag", &labels);
    GAUGES.0.lock().get(&key).map(|bits| f64::from_bits(bits.load(Ordering::Relaxed)))
}

#[tokio::test]
async fn the_lag_counts_unfinished_records_also_while_a_partition_is_paused() {
    let fixture = TopicFixture::with_partitions(1).await;
    let wait_for_lag = |count| {
        let fixture = &fixture;
        eventually("the lag", move || lag(fixture, FAST_HEARTBEAT, 0) == Some(count))
    };
    let stuck = |numbers: std::ops::Range<usize>| numbers.map(|n| numbered(n).with_key("stuck"));
    send(&fixture.address(""), stuck(0..2).chain((2..100).map(numbered))).await;
    let latch = Latch::default();
    let _worker =
        HandlerRuns::default().serve(fixture.endpoint(), latch.blocking(|cx| cx.id() == "0")).await;
    wait_for_lag(2.0).await;

    // These are more records than the partition's commit metadata and the worker's buffer hold
    // together.
    send(&fixture.address(""), stuck(100..10_100)).await;
    wait_for_lag(10_002.0).await;
    tokio::time::sleep(SECOND * 2).await;
    send(&fixture.address(""), stuck(10_100..10_105)).await;
    wait_for_lag(10_007.0).await;
    latch.open();
    wait_for_lag(0.0).await;
}

#[tokio::test]
async fn transaction_markers_and_aborted_records_do_not_count_as_lag() {
    let fixture = TopicFixture::with_partitions(1).await;
    fixture.write_transactions(&[(2, true), (30, false)]);
    let latch = Latch::default();
    let _worker = HandlerRuns::default().serve(fixture.endpoint(), latch.blocking(|_| true)).await;
    eventually("the lag", || lag(&fixture, FAST_HEARTBEAT, 0) == Some(2.0)).await;
    latch.open();
    eventually("no lag", || lag(&fixture, FAST_HEARTBEAT, 0) == Some(0.0)).await;
}

#[tokio::test]
async fn the_lag_of_a_revoked_partition_is_zero() {
    let fixture = TopicFixture::with_partitions(2).await;
    // Under the Java client's hash, these keys are in different partitions.
    send(&fixture.address(""), [numbered(0).with_key("a"), numbered(1).with_key("d")]).await;
    let options = format!("revoke-timeout=100ms&{FAST_HEARTBEAT}");
    let total = || Some(lag(&fixture, &options, 0)? + lag(&fixture, &options, 1)?);
    let endpoint = Endpoint::new(fixture.address(&options)).drain(SECOND / 100);
    let first = HandlerRuns::default().serve(endpoint, hang).await;
    eventually("both partitions", || total() == Some(2.0)).await;

    let _second = HandlerRuns::default().serve(fixture.endpoint(), succeed).await;
    eventually("the revoke", || total() == Some(1.0)).await;
    first.shutdown().await.unwrap();
    assert_eq!(total(), Some(0.0));
}

#[tokio::test]
async fn a_delivery_has_its_records_timestamp() {
    let fixture = TopicFixture::with_partitions(1).await;
    let producer: BaseProducer = fixture.config().create().unwrap();
    let record = BaseRecord::<(), _>::to(&fixture.topic).payload("{}").timestamp(1_700_000_000_000);
    producer.send(record).unwrap();
    producer.flush(TIMEOUT).unwrap();

    let address = fixture.address(FAST_HEARTBEAT).parse().unwrap();
    let receiver =
        wirecall::kafka::Kafka::new().receiver(&address, Intent::default()).await.unwrap();
    let delivery = receiver.receive(Room::new(1, 1)).await.unwrap().remove(0);
    assert_eq!(delivery.sent_at, Some(SystemTime::UNIX_EPOCH + SECOND * 1_700_000_000));
    receiver.close().await.unwrap();
}
