//! What a `metrics` recorder sees.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use metrics::set_default_local_recorder;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use tokio::time::sleep;
use uuid::{NoContext, Timestamp, Uuid};
use wirecall::{Fault, Message, Router};

use crate::{
    control::{HOUR, SECOND, Worker, run_until_idle},
    shop::{CallLog, OrdersClient, OrdersService, TestQueue, tea},
};

/// The value of each series, by its name and its labels other than the address. A snapshot resets the
/// recorder, so this adds up the snapshots.
#[derive(Default)]
pub(crate) struct Series {
    values: BTreeMap<String, f64>,
    samples: BTreeMap<String, Vec<f64>>,
}

impl Series {
    pub(crate) fn read(&mut self, recorder: &DebuggingRecorder) -> &Self {
        for (key, _, _, value) in recorder.snapshotter().snapshot().into_vec() {
            let labels = key.key().labels().filter(|label| label.key() != "address");
            let name = labels.fold(key.key().name().to_owned(), |name, l| name + " " + l.value());
            let total = self.values.entry(name.clone()).or_default();
            *total += match value {
                DebugValue::Counter(count) => count as f64,
                DebugValue::Gauge(value) => value.0,
                DebugValue::Histogram(samples) => {
                    self.samples.entry(name).or_default().extend(samples.iter().map(|s| s.0));
                    samples.len() as f64
                }
            };
        }
        self
    }

    #[track_caller]
    pub(crate) fn assert(&self, expected: &[(&str, u32)]) {
        for &(name, value) in expected {
            assert_eq!(self.values[&format!("wirecall_{name}")], f64::from(value), "{name}");
        }
    }
}

/// A handler that takes a second, and then fails in the way that the body names.
fn failing_as_told() -> Router {
    wirecall::raw(|cx| async move {
        sleep(SECOND).await;
        match &cx.message().body()[..] {
            b"fail" => Err(Fault::new("failed")),
            b"reject" => Err(Fault::permanent("rejected")),
            _ => Ok(()),
        }
    })
}

#[tokio::test(start_paused = true)]
async fn every_metric_is_there_from_the_start_with_its_labels_its_unit_and_its_documentation() {
    let recorder = DebuggingRecorder::new();
    let _recording = set_default_local_recorder(&recorder);
    let queue = TestQueue::unserved().await;
    let _worker = Worker::start(queue.endpoint(), failing_as_told()).await;

    let mut lines = Vec::new();
    for (key, unit, description, _) in recorder.snapshotter().snapshot().into_vec() {
        let (kind, key) = key.into_parts();
        assert!(description.is_some(), "{key}");
        let row = format!("| `{}` |", key.name());
        assert!(include_str!("../../docs/telemetry.md").contains(&row), "{key}");
        assert_eq!(key.labels().next().unwrap().value(), queue.address());
        let labels = Vec::from_iter(key.labels().map(|label| label.key())).join(",");
        lines.push(format!("{}{{{labels}}} {kind:?} {}", key.name(), unit.unwrap().as_str()));
    }
    lines.sort();
    lines.dedup();
    let expected = [
        "wirecall_attempt_duration_seconds{address,operation,result} Histogram seconds",
        "wirecall_concurrency{address} Gauge count",
        "wirecall_consuming{address} Gauge count",
        "wirecall_dead_lettered_total{address,reason} Counter count",
        "wirecall_degraded{address} Gauge count",
        "wirecall_discarded_total{address} Counter count",
        "wirecall_handled_total{address} Counter count",
        "wirecall_held{address} Gauge count",
        "wirecall_long_running{address} Gauge count",
        "wirecall_message_age_seconds{address} Histogram seconds",
        "wirecall_paused{address} Gauge count",
        "wirecall_reconnects_total{address} Counter count",
        "wirecall_retried_total{address} Counter count",
        "wirecall_running{address} Gauge count",
        "wirecall_send_duration_seconds{address} Histogram seconds",
        "wirecall_send_errors_total{address} Counter count",
        "wirecall_sending{address} Gauge count",
        "wirecall_sent_total{address} Counter count",
        "wirecall_spared_total{address} Counter count",
        "wirecall_stalled{address} Gauge count",
        "wirecall_tripped{address} Gauge count",
    ];
    assert_eq!(lines, expected);
}

#[tokio::test(start_paused = true)]
async fn sends_and_outcomes_are_counted_and_attempts_are_timed() {
    let (recorder, mut series) = (DebuggingRecorder::new(), Series::default());
    let _recording = set_default_local_recorder(&recorder);
    let queue = TestQueue::serving_with(failing_as_told(), |endpoint| endpoint.attempts(3)).await;
    for body in ["succeed", "succeed", "fail", "reject"] {
        queue.deliver(Message::new(body)).await;
    }
    queue.producer.send(Message::default()).header("", "no name").await.unwrap_err();

    series.read(&recorder).assert(&[
        ("sent_total", 4),
        ("send_errors_total", 1),
        ("send_duration_seconds", 5),
        ("sending", 0),
        ("handled_total", 2),
        ("retried_total", 2),
        ("dead_lettered_total exhausted", 1),
        ("dead_lettered_total rejected", 1),
        ("dead_lettered_total undecodable", 0),
        ("attempt_duration_seconds other fault", 4),
        ("message_age_seconds", 4),
    ]);
    assert_eq!(series.samples["wirecall_attempt_duration_seconds other ok"], [1.0, 1.0]);
}

#[tokio::test(start_paused = true)]
async fn gauges_follow_the_endpoint_and_end_at_zero() {
    let (recorder, mut series) = (DebuggingRecorder::new(), Series::default());
    let _recording = set_default_local_recorder(&recorder);
    let queue = TestQueue::unserved().await;
    queue.fill(0..3).await;
    let endpoint = queue.endpoint().concurrency(2).circuit_breaker(1, HOUR);
    let worker = Worker::start(endpoint, failing_as_told()).await;
    run_until_idle().await;
    let busy = [("consuming", 1), ("running", 2), ("held", 3), ("concurrency", 2)];
    series.read(&recorder).assert(&busy);

    worker.handle.pause();
    sleep(SECOND * 2).await;
    series.read(&recorder).assert(&[("consuming", 0), ("paused", 1), ("running", 0), ("held", 1)]);

    worker.handle.resume();
    queue.producer.send(Message::new("fail")).await.unwrap();
    sleep(SECOND * 2).await;
    series.read(&recorder).assert(&[("paused", 0), ("tripped", 1), ("spared_total", 1)]);

    worker.stop().await;
    series.read(&recorder).assert(&[("consuming", 0), ("tripped", 0), ("held", 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_sender_cannot_create_a_label() {
    let (recorder, mut series) = (DebuggingRecorder::new(), Series::default());
    let _recording = set_default_local_recorder(&recorder);
    let queue = TestQueue::serving(OrdersService::new(CallLog::default())).await;
    let at_the_start = series.read(&recorder).values.len();

    queue.client::<OrdersClient>().place(tea(1)).await.unwrap();
    let event = r#"{"specversion":"1.0","id":"1","source":"s","type":"Orders.cancel",
        "data":{"id":7,"reason":"late"}}"#;
    queue.deliver(Message::new(event)).await;
    for n in 0..20 {
        queue.deliver(Message::new("{}").with_op(format!("Made.up{n}"))).await;
    }
    series.read(&recorder).assert(&[
        ("attempt_duration_seconds Orders.place ok", 1),
        ("attempt_duration_seconds Orders.cancel ok", 1),
        ("attempt_duration_seconds other fault", 20),
        ("dead_lettered_total unknown-operation", 20),
    ]);
    assert_eq!(series.values.len(), at_the_start);
}

#[tokio::test(start_paused = true)]
async fn the_age_comes_from_a_uuid_v7_and_from_no_other_id() {
    let (recorder, mut series) = (DebuggingRecorder::new(), Series::default());
    let _recording = set_default_local_recorder(&recorder);
    let queue = TestQueue::serving(failing_as_told()).await;
    let made_at = |time: SystemTime| {
        let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
        Uuid::new_v7(Timestamp::from_unix(NoContext, seconds, 0)).to_string()
    };
    let version_1 = "c232ab00-9414-11ec-b3c8-9f6bdeced846".to_owned();
    let (past, future) = (made_at(SystemTime::now() - HOUR), made_at(SystemTime::now() + HOUR));
    for id in [past, future, version_1, "order-7".to_owned()] {
        queue.deliver(Message::default().with_id(id)).await;
    }

    let [old, early] = series.read(&recorder).samples["wirecall_message_age_seconds"][..] else {
        panic!("{:?}", series.samples);
    };
    assert!((HOUR..HOUR * 2).contains(&Duration::from_secs_f64(old)), "{old}");
    assert_eq!(early, 0.0);
}
