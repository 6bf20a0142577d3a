//! What a worker tells of how far behind it is.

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

use super::{BRISK, PATIENCE, SECOND, Site};
use crate::runs::{Gate, Runs, eventually, hang, numbered, send, succeed};

/// Keeps the gauges alone. The recorder of `metrics-util` zeroes each one that it reads.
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

fn lag(site: &Site, options: &str, partition: i32) -> Option<f64> {
    static GAUGES: LazyLock<Gauges> = LazyLock::new(|| {
        let gauges = Gauges::default();
        metrics::set_global_recorder(gauges.clone()).unwrap();
        gauges
    });
    let labels = [
        ("address", site.address(options).parse::<Address>().unwrap().to_string()),
        ("topic", site.topic.clone()),
        ("partition", partition.to_string()),
    ];
    let key = Key::from_parts("wirecall_kafka_lag", &labels);
    GAUGES.0.lock().get(&key).map(|bits| f64::from_bits(bits.load(Ordering::Relaxed)))
}

#[tokio::test]
async fn the_lag_counts_unfinished_records_also_while_a_partition_is_paused() {
    let site = Site::with_partitions(1).await;
    let reaches = |count| {
        let site = &site;
        eventually("the lag", move || lag(site, BRISK, 0) == Some(count))
    };
    let stuck = |numbers: std::ops::Range<usize>| numbers.map(|n| numbered(n).with_key("stuck"));
    send(&site.address(""), stuck(0..2).chain((2..100).map(numbered))).await;
    let gate = Gate::default();
    let _worker = Runs::default().serve(site.endpoint(), gate.before(|cx| cx.id() == "0")).await;
    reaches(2.0).await;

    // This is more than its checkpoint and its buffer hold together.
    send(&site.address(""), stuck(100..10_100)).await;
    reaches(10_002.0).await;
    tokio::time::sleep(SECOND * 2).await;
    send(&site.address(""), stuck(10_100..10_105)).await;
    reaches(10_007.0).await;
    gate.open();
    reaches(0.0).await;
}

#[tokio::test]
async fn transaction_markers_and_aborted_records_are_no_lag() {
    let site = Site::with_partitions(1).await;
    site.transact(&[(2, true), (30, false)]);
    let gate = Gate::default();
    let _worker = Runs::default().serve(site.endpoint(), gate.before(|_| true)).await;
    eventually("the lag", || lag(&site, BRISK, 0) == Some(2.0)).await;
    gate.open();
    eventually("no lag", || lag(&site, BRISK, 0) == Some(0.0)).await;
}

#[tokio::test]
async fn the_lag_of_a_partition_that_is_given_up_is_zero() {
    let site = Site::with_partitions(2).await;
    // Under the Java client's hash, these keys are in different partitions.
    send(&site.address(""), [numbered(0).with_key("a"), numbered(1).with_key("d")]).await;
    let options = format!("revoke-timeout=100ms&{BRISK}");
    let total = || Some(lag(&site, &options, 0)? + lag(&site, &options, 1)?);
    let endpoint = Endpoint::new(site.address(&options)).drain(SECOND / 100);
    let first = Runs::default().serve(endpoint, hang).await;
    eventually("both partitions", || total() == Some(2.0)).await;

    let _second = Runs::default().serve(site.endpoint(), succeed).await;
    eventually("the revoke", || total() == Some(1.0)).await;
    first.shutdown().await.unwrap();
    assert_eq!(total(), Some(0.0));
}

#[tokio::test]
async fn a_delivery_was_sent_at_the_time_of_its_record() {
    let site = Site::with_partitions(1).await;
    let producer: BaseProducer = site.config().create().unwrap();
    let record = BaseRecord::<(), _>::to(&site.topic).payload("{}").timestamp(1_700_000_000_000);
    producer.send(record).unwrap();
    producer.flush(PATIENCE).unwrap();

    let address = site.address(BRISK).parse().unwrap();
    let receiver =
        wirecall::kafka::Kafka::new().receiver(&address, Intent::default()).await.unwrap();
    let delivery = receiver.receive(Room::new(1, 1)).await.unwrap().remove(0);
    assert_eq!(delivery.sent_at, Some(SystemTime::UNIX_EPOCH + SECOND * 1_700_000_000));
    receiver.close().await.unwrap();
}
