//! Pausing a running host and changing its concurrency, through its handle.

use std::{ops::Range, time::Duration};

use tokio::time::{Instant, sleep};
use wirecall::{
    Endpoint, EndpointHandle, ErrorKind, Health, Host, Message, Router, Running, Status, admin,
};

use crate::shop::{CallLog, TestQueue};

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

/// Returns once no task has work left. The paused clock advances only then.
pub(crate) async fn run_until_idle() {
    sleep(Duration::from_millis(1)).await;
}

/// A host with one endpoint, whose handle a test can reach.
pub(crate) struct Worker {
    host: Running,
    pub(crate) handle: EndpointHandle,
}

impl Worker {
    pub(crate) async fn start(endpoint: Endpoint, service: impl Into<Router>) -> Self {
        let host = Host::new().serve(endpoint, service).start().await.unwrap();
        Self { handle: host.handle().endpoints()[0].clone(), host }
    }

    pub(crate) fn status(&self) -> Status {
        self.handle.status()
    }

    /// Shuts down, and asserts that no time passed on the paused clock.
    pub(crate) async fn stop(self) {
        let start = Instant::now();
        self.host.shutdown().await.unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO, "the shutdown had to wait");
    }
}

impl TestQueue {
    pub(crate) fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.address())
    }

    /// Sends a message for each number, with that number as its id.
    pub(crate) async fn fill(&self, ids: Range<usize>) {
        for id in ids {
            self.producer.send(Message::new("job")).id(id.to_string()).await.unwrap();
        }
    }

    /// Asserts that a new worker finds `count` messages, each on its first attempt.
    pub(crate) async fn assert_left_with_no_attempt_used(&self, count: usize) {
        let call_log = CallLog::default();
        let _next =
            Worker::start(self.endpoint(), call_log.raw(|cx| cx.attempt().to_string())).await;
        run_until_idle().await;
        assert_eq!(call_log.lines(), vec!["1"; count]);
    }
}

fn sleeping_for(time: Duration) -> Router {
    wirecall::raw(move |_| async move {
        sleep(time).await;
        Ok(())
    })
}

/// At least once and at most once. The worker starts a handler differently in each.
pub(crate) const DELIVERY_MODES: [fn(Endpoint) -> Endpoint; 2] =
    [std::convert::identity, Endpoint::at_most_once];

#[tokio::test(start_paused = true)]
async fn a_pause_lets_running_handlers_settle_and_takes_and_starts_nothing_more() {
    for with_mode in DELIVERY_MODES {
        let queue = TestQueue::unserved().await;
        queue.fill(0..20).await;
        let worker =
            Worker::start(with_mode(queue.endpoint()).concurrency(2), sleeping_for(SECOND)).await;
        run_until_idle().await;
        worker.handle.pause();
        sleep(HOUR).await;
        let Status { health, handled, running, held, .. } = worker.status();
        assert_eq!((health, handled, running, held), (Health::Paused, 2, 0, 2));
        let stats = admin::Queue::connect(queue.address()).await.unwrap().stats().await.unwrap();
        assert_eq!(stats.ready, Some(16));

        worker.handle.resume();
        sleep(SECOND * 10).await;
        assert_eq!((worker.status().health, worker.status().handled), (Health::Consuming, 20));
    }
}

#[tokio::test(start_paused = true)]
async fn a_paused_worker_shuts_down_at_once_and_releases_every_message_with_no_attempt_used() {
    for with_mode in DELIVERY_MODES {
        let queue = TestQueue::unserved().await;
        let worker = Worker::start(with_mode(queue.endpoint()), sleeping_for(SECOND)).await;
        run_until_idle().await;
        worker.handle.pause();
        queue.fill(0..50).await;
        sleep(HOUR).await;
        assert_ne!(worker.status().held, 0);
        worker.stop().await;
        queue.assert_left_with_no_attempt_used(50).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_pauses_all_of_its_endpoints_or_one() {
    let (a, b) = (TestQueue::unserved().await, TestQueue::unserved().await);
    let host = Host::new()
        .serve(a.endpoint(), sleeping_for(SECOND))
        .serve(b.endpoint(), sleeping_for(SECOND));
    let host = host.start().await.unwrap();
    let handle = host.handle();
    let states = || Vec::from_iter(handle.status().iter().map(|status| status.health.to_string()));

    handle.pause();
    assert_eq!(states(), ["paused", "paused"]);
    handle.endpoints()[1].resume();
    assert_eq!(states(), ["paused", "consuming"]);
    handle.resume();
    assert_eq!(states(), ["consuming", "consuming"]);
    host.shutdown().await.unwrap();
    handle.pause();
    assert_eq!(states(), ["stopped", "stopped"]);
}

#[tokio::test(start_paused = true)]
async fn the_concurrency_rises_at_once_and_falls_as_handlers_end() {
    for with_mode in DELIVERY_MODES {
        let queue = TestQueue::unserved().await;
        queue.fill(0..200).await;
        let endpoint = with_mode(queue.endpoint()).concurrency(2).buffer(4, 1 << 20);
        let worker = Worker::start(endpoint, sleeping_for(SECOND)).await;
        let load = || (worker.status().concurrency, worker.status().running);
        run_until_idle().await;
        assert_eq!(load(), (2, 2));

        worker.handle.set_concurrency(40).unwrap();
        run_until_idle().await;
        assert_eq!(load(), (40, 40));

        worker.handle.set_concurrency(3).unwrap();
        run_until_idle().await;
        assert_eq!(load(), (3, 40));
        sleep(SECOND * 3 / 2).await;
        assert_eq!((load(), worker.status().handled), ((3, 3), 40));

        sleep(HOUR).await;
        assert_eq!(worker.status().handled, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_out_of_range_is_refused_and_changes_nothing() {
    let queue = TestQueue::unserved().await;
    let worker = Worker::start(queue.endpoint(), sleeping_for(SECOND)).await;
    for wrong in [0, 65_537, usize::MAX] {
        let error = worker.handle.set_concurrency(wrong).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains("from 1 to 65,536"), "{error}");
    }
    assert_eq!(worker.status().concurrency, 16);
}
