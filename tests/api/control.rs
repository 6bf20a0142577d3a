//! Steering a running host through its handle.

use std::{ops::Range, time::Duration};

use tokio::time::{Instant, sleep};
use wirecall::{
    Endpoint, EndpointHandle, ErrorKind, Health, Host, Message, Router, Running, Status, admin,
};

use crate::shop::{Journal, Queue};

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

/// Returns once every task has done all that it can do at once.
pub(crate) async fn quiet() {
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

    /// Shuts down, which must take no time.
    pub(crate) async fn stop(self) {
        let start = Instant::now();
        self.host.shutdown().await.unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO, "the shutdown had to wait");
    }
}

impl Queue {
    pub(crate) fn endpoint(&self) -> Endpoint {
        Endpoint::new(self.address())
    }

    /// Sends a message for each number, which is its id.
    pub(crate) async fn fill(&self, ids: Range<usize>) {
        for id in ids {
            self.producer.send(Message::new("job")).id(id.to_string()).await.unwrap();
        }
    }

    /// Asserts that a new worker finds `count` messages, and that none has been charged.
    pub(crate) async fn assert_left_uncharged(&self, count: usize) {
        let journal = Journal::default();
        let _next =
            Worker::start(self.endpoint(), journal.raw(|cx| cx.attempt().to_string())).await;
        quiet().await;
        assert_eq!(journal.lines(), vec!["1"; count]);
    }
}

fn taking(time: Duration) -> Router {
    wirecall::raw(move |_| async move {
        sleep(time).await;
        Ok(())
    })
}

/// Both guarantees, which start a handler in different ways.
pub(crate) const GUARANTEES: [fn(Endpoint) -> Endpoint; 2] =
    [std::convert::identity, Endpoint::at_most_once];

#[tokio::test(start_paused = true)]
async fn a_pause_lets_running_handlers_settle_and_takes_and_starts_nothing_more() {
    for guarantee in GUARANTEES {
        let queue = Queue::unserved().await;
        queue.fill(0..20).await;
        let worker =
            Worker::start(guarantee(queue.endpoint()).concurrency(2), taking(SECOND)).await;
        quiet().await;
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
async fn a_paused_worker_shuts_down_at_once_and_gives_all_back_uncharged() {
    for guarantee in GUARANTEES {
        let queue = Queue::unserved().await;
        let worker = Worker::start(guarantee(queue.endpoint()), taking(SECOND)).await;
        quiet().await;
        worker.handle.pause();
        queue.fill(0..50).await;
        sleep(HOUR).await;
        assert_ne!(worker.status().held, 0);
        worker.stop().await;
        queue.assert_left_uncharged(50).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_pauses_all_of_its_endpoints_or_one() {
    let (a, b) = (Queue::unserved().await, Queue::unserved().await);
    let host = Host::new().serve(a.endpoint(), taking(SECOND)).serve(b.endpoint(), taking(SECOND));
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
    for guarantee in GUARANTEES {
        let queue = Queue::unserved().await;
        queue.fill(0..200).await;
        let endpoint = guarantee(queue.endpoint()).concurrency(2).buffer(4, 1 << 20);
        let worker = Worker::start(endpoint, taking(SECOND)).await;
        let load = || (worker.status().concurrency, worker.status().running);
        quiet().await;
        assert_eq!(load(), (2, 2));

        worker.handle.set_concurrency(40).unwrap();
        quiet().await;
        assert_eq!(load(), (40, 40));

        worker.handle.set_concurrency(3).unwrap();
        quiet().await;
        assert_eq!(load(), (3, 40));
        sleep(SECOND * 3 / 2).await;
        assert_eq!((load(), worker.status().handled), ((3, 3), 40));

        sleep(HOUR).await;
        assert_eq!(worker.status().handled, 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_concurrency_out_of_range_is_refused_and_changes_nothing() {
    let queue = Queue::unserved().await;
    let worker = Worker::start(queue.endpoint(), taking(SECOND)).await;
    for wrong in [0, 65_537, usize::MAX] {
        let error = worker.handle.set_concurrency(wrong).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains("from 1 to 65,536"), "{error}");
    }
    assert_eq!(worker.status().concurrency, 16);
}
