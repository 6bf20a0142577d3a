//! A worker that cannot make progress says so in its health, its log and its gauges.

use std::{
    collections::VecDeque,
    future::pending,
    sync::{Arc, Mutex},
};

use metrics::set_default_local_recorder;
use metrics_util::debugging::DebuggingRecorder;
use tokio::time::sleep;
use wirecall::{
    Endpoint, Error, ErrorKind, Fault, Health, Host, Message, Result, Router,
    transport::{
        self, Address, Capabilities, Delivery, Extent, Intent, Receipt, Receiver, ReceiverStatus,
        Room, Sender, Settlement, Transport, async_trait,
    },
};

use crate::{
    control::{HOUR, SECOND, Worker},
    logging::{Fields, subscribe},
    metrics::Series,
    shop::TestQueue,
};

/// A broker that delivers a list of messages in order, parks nothing, and reports what it is told.
#[derive(Clone)]
struct ListBroker {
    schemes: [&'static str; 1],
    deliveries: Arc<Mutex<VecDeque<Delivery>>>,
    status: Arc<Mutex<ReceiverStatus>>,
}

impl ListBroker {
    /// Registers a broker with a message for each key, whose id is its place in the list.
    fn register(scheme: &'static str, keys: impl IntoIterator<Item = &'static str>) -> Self {
        let delivery = |(key, number): (&str, u64)| {
            let message = Message::default().with_id(number.to_string()).with_key(key);
            Delivery::new(Receipt(number), message)
        };
        let deliveries = Arc::new(Mutex::new(keys.into_iter().zip(0..).map(delivery).collect()));
        let broker = Self { schemes: [scheme], deliveries, status: Arc::default() };
        broker.status.lock().unwrap().blocked_keys = Some(0);
        transport::register(broker.clone());
        broker
    }

    fn endpoint(&self) -> Endpoint {
        Endpoint::new(format!("{}://jobs", self.schemes[0])).concurrency(2).buffer(50, usize::MAX)
    }
}

#[async_trait]
impl Transport for ListBroker {
    fn schemes(&self) -> &[&str] {
        &self.schemes
    }

    fn capabilities(&self, _: &Address) -> Result<Capabilities> {
        Ok(Capabilities::default())
    }

    async fn sender(&self, _: &Address) -> Result<Box<dyn Sender>> {
        Err(Error::new(ErrorKind::Unsupported, "it only receives"))
    }

    async fn receiver(&self, _: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        Ok(Box::new(self.clone()))
    }

    async fn provision(&self, _: &Address, _: Extent) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Receiver for ListBroker {
    async fn receive(&self, _: Room) -> Result<Vec<Delivery>> {
        let next = self.deliveries.lock().unwrap().pop_front();
        match next {
            Some(delivery) => Ok(vec![delivery]),
            None => pending().await,
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        vec![Ok(()); batch.len()]
    }

    fn status(&self) -> Option<ReceiverStatus> {
        Some(self.status.lock().unwrap().clone())
    }

    async fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// A handler that takes `seconds(id)` for each message.
fn taking(seconds: fn(&str) -> u32) -> Router {
    wirecall::raw(move |cx| async move {
        sleep(SECOND * seconds(cx.id())).await;
        Ok(())
    })
}

fn count(fields: &Fields, message: &str) -> usize {
    fields.values("message").iter().filter(|line| line.starts_with(message)).count()
}

#[tokio::test(start_paused = true)]
async fn a_slow_key_that_fills_the_buffer_stalls_the_endpoint_until_it_moves_on() {
    let (recorder, mut series) = (DebuggingRecorder::new(), Series::default());
    let (_recording, fields) = (set_default_local_recorder(&recorder), Fields::default());
    let _subscribed = subscribe(fields.clone());
    let broker = ListBroker::register("slow.list", ["slow"; 500].into_iter().chain(["other"]));
    let worker =
        Worker::start(broker.endpoint(), taking(|id| if id == "0" { 100 } else { 0 })).await;

    sleep(SECOND * 4).await;
    assert_eq!(worker.status().health, Health::Consuming);
    sleep(SECOND * 90).await;
    let status = worker.status();
    assert_eq!((status.health, status.held, status.handled), (Health::Stalled, 50, 0));
    let error = status.error.unwrap().to_string();
    assert!(error.contains(r#"49 of them wait behind the key "slow""#), "{error}");
    assert!(error.contains("`timeout`"), "{error}");
    assert_eq!(count(&fields, "the endpoint is stalled"), 2, "it is logged once a minute");
    series.read(&recorder).assert(&[("stalled", 1), ("consuming", 0), ("long_running", 1)]);

    sleep(SECOND * 10).await;
    let status = worker.status();
    assert_eq!((status.health, status.handled), (Health::Consuming, 501));
    assert_eq!(count(&fields, "the endpoint is no longer stalled"), 1);
    series.read(&recorder).assert(&[("stalled", 0), ("consuming", 1), ("long_running", 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_failing_key_that_the_transport_does_not_park_stalls_the_endpoint() {
    let broker = ListBroker::register("failing.list", ["failing"; 500]);
    let failing = wirecall::raw(|_| async { Err(Fault::retry_after(SECOND, "not yet")) });
    let worker = Worker::start(broker.endpoint().attempts(u32::MAX), failing).await;
    sleep(SECOND * 7).await;
    for _ in 0..100 {
        sleep(SECOND / 7).await;
        assert_eq!(worker.status().health, Health::Stalled);
    }
}

#[tokio::test(start_paused = true)]
async fn slow_callbacks_that_fill_the_buffer_stall_the_endpoint() {
    let endpoint = ListBroker::register("callbacks.list", ["key"; 500]).endpoint();
    let worker = Worker::start(endpoint.on_success(|_| sleep(SECOND * 20)), taking(|_| 0)).await;
    sleep(SECOND * 7).await;
    let status = worker.status();
    assert_eq!(status.health, Health::Stalled);
    assert!(status.error.unwrap().to_string().contains("50 of them wait for `on_success`"));
}

#[tokio::test(start_paused = true)]
async fn an_endpoint_is_stalled_while_its_crash_suspect_waits_for_another_endpoints() {
    let mut host = Host::new();
    for scheme in ["first.list", "second.list"] {
        let broker = ListBroker::register(scheme, ["key"]);
        broker.deliveries.lock().unwrap()[0].crashes = 2;
        host = host.serve(broker.endpoint(), taking(|_| 20));
    }
    let running = host.start().await.unwrap();
    let stalled = || running.status().iter().filter(|it| it.health == Health::Stalled).count();
    sleep(SECOND * 7).await;
    assert_eq!(stalled(), 1);
    sleep(SECOND * 15).await;
    assert_eq!(stalled(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_full_buffer_that_keeps_moving_is_no_stall() {
    let broker = ListBroker::register("busy.list", ["busy"; 500]);
    let worker = Worker::start(broker.endpoint(), taking(|_| 2)).await;
    for _ in 0..100 {
        sleep(SECOND).await;
        assert_eq!(worker.status().health, Health::Consuming);
    }
    assert_eq!(worker.status().held, 50);
}

#[tokio::test(start_paused = true)]
async fn what_the_receiver_reports_reaches_the_status_the_log_and_the_gauges() {
    let (recorder, mut series) = (DebuggingRecorder::new(), Series::default());
    let (_recording, fields) = (set_default_local_recorder(&recorder), Fields::default());
    let _subscribed = subscribe(fields.clone());
    let broker = ListBroker::register("reporting.list", []);
    let worker = Worker::start(broker.endpoint(), taking(|_| 0)).await;
    let report = async |change: fn(&mut ReceiverStatus)| {
        change(&mut broker.status.lock().unwrap());
        sleep(SECOND * 2).await;
        worker.status()
    };

    let status = report(|it| (it.blocked_keys, it.parked) = (Some(3), Some(900))).await;
    assert_eq!((status.health, status.blocked_keys), (Health::Consuming, Some(3)));
    let status = report(|it| it.stall = Some(Error::new(ErrorKind::Other, "a limit"))).await;
    assert_eq!((status.health, status.parked), (Health::Stalled, Some(900)));
    let status = report(|it| it.error = Some(Error::new(ErrorKind::Denied, "no parking"))).await;
    assert_eq!(
        (status.health, status.error.unwrap().kind()),
        (Health::Degraded, ErrorKind::Denied)
    );

    assert_eq!(fields.values("error"), ["a limit", "no parking"]);
    let gauges = [("blocked_keys", 3), ("parked", 900), ("stalled", 1), ("degraded", 1)];
    series.read(&recorder).assert(&gauges);
}

#[tokio::test(start_paused = true)]
async fn a_busy_worker_is_stalled_only_if_the_receiver_insists() {
    let broker = ListBroker::register("insisting.list", ["a", "b"]);
    let worker = Worker::start(broker.endpoint(), taking(|_| 60)).await;
    broker.status.lock().unwrap().stall = Some(Error::new(ErrorKind::Other, "a limit"));
    sleep(SECOND * 2).await;
    assert_eq!(worker.status().health, Health::Consuming);
    broker.status.lock().unwrap().stalls_when_busy = true;
    sleep(SECOND * 2).await;
    assert_eq!(worker.status().health, Health::Stalled);
}

#[tokio::test(start_paused = true)]
async fn a_hung_handler_is_logged_with_its_key_at_doubling_intervals() {
    let fields = Fields::default();
    let _subscribed = subscribe(fields.clone());
    let queue = TestQueue::unserved().await;
    let _worker = Worker::start(queue.endpoint(), wirecall::raw(|_| pending())).await;
    queue.producer.send(Message::default()).key("customer-7").await.unwrap();
    sleep(SECOND * 100).await;

    assert_eq!(fields.values("seconds"), ["10", "20", "40", "80"]);
    assert_eq!(fields.values("key"), ["customer-7"; 4]);
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_always_takes_long_is_soon_no_longer_logged() {
    let fields = Fields::default();
    let _subscribed = subscribe(fields.clone());
    let queue = TestQueue::unserved().await;
    queue.fill(0..50).await;
    let worker = Worker::start(queue.endpoint().concurrency(1), taking(|_| 60)).await;
    sleep(HOUR).await;

    assert_eq!(worker.status().handled, 50);
    assert!(
        fields.values("id").iter().all(|id| id == "0" || id == "1"),
        "{:?}",
        fields.values("id")
    );
    assert!(count(&fields, "a handler runs unusually long") > 0);
}

#[tokio::test(start_paused = true)]
async fn the_lines_for_a_retry_and_a_dead_letter_name_the_key() {
    let fields = Fields::default();
    let _subscribed = subscribe(fields.clone());
    let failing = wirecall::raw(|_| async { Err(Fault::new("out of stock")) });
    let queue = TestQueue::serving_with(failing, |endpoint| endpoint.attempts(2)).await;
    queue.deliver(Message::default().with_key("customer-7")).await;

    assert_eq!(fields.values("key"), ["customer-7"; 2]);
}

#[tokio::test]
async fn blocking_a_key_after_its_dead_letter_is_refused_where_it_cannot_work() {
    let endpoint = ListBroker::register("plain.list", []).endpoint().block_key_on_dead_letter();
    let refusals = [
        (endpoint.clone(), ErrorKind::Unsupported),
        (endpoint.clone().discard(), ErrorKind::Config),
        (endpoint.at_most_once(), ErrorKind::Config),
    ];
    for (endpoint, kind) in refusals {
        let error = Host::new().serve(endpoint, taking(|_| 0)).start().await.unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.to_string().contains("`block_key_on_dead_letter`"), "{error}");
    }
}
