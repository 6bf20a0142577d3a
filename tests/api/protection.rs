//! The rate limit and the circuit breaker, on a paused clock.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep};
use wirecall::{Endpoint, Fault, Health, Message, Router, Status};

use crate::{
    control::{GUARANTEES, HOUR, SECOND, Worker, quiet},
    shop::{Journal, OrdersService, Queue},
};

const PAUSE: Duration = Duration::from_secs(30);

/// What handlers depend on. A message whose id begins with `bad` fails even while it is up.
#[derive(Clone, Default)]
struct Dependency {
    is_down: Arc<AtomicBool>,
    calls: Arc<Mutex<Vec<Call>>>,
}

#[derive(Clone)]
struct Call {
    id: String,
    at: Instant,
    succeeded: bool,
}

impl Dependency {
    fn down() -> Self {
        Self { is_down: Arc::new(true.into()), ..Self::default() }
    }

    fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Ordering::Relaxed);
    }

    fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    async fn serve(&self, endpoint: Endpoint) -> Worker {
        Worker::start(endpoint, self.handler()).await
    }

    fn handler(&self) -> Router {
        let this = self.clone();
        wirecall::raw(move |cx| {
            let id = cx.id().to_owned();
            let succeeded = !this.is_down.load(Ordering::Relaxed) && !id.starts_with("bad");
            let result = match &*id {
                _ if succeeded => Ok(()),
                "bad-for-good" => Err(Fault::permanent("no such customer")),
                "patient" => Err(Fault::retry_after(HOUR, "busy")),
                _ => Err(Fault::new("no answer")),
            };
            this.calls.lock().unwrap().push(Call { id, at: Instant::now(), succeeded });
            async {
                tokio::task::yield_now().await;
                result
            }
        })
    }
}

async fn send(queue: &Queue, key: &str, ids: &[&'static str]) {
    for &id in ids {
        queue.producer.send(Message::new("job")).id(id).key(key).await.unwrap();
    }
}

/// The health, and how many were handled and dead-lettered.
fn tally(worker: &Worker) -> (Health, u64, u64) {
    let Status { health, handled, dead_lettered, .. } = worker.status();
    (health, handled, dead_lettered)
}

#[tokio::test(start_paused = true)]
async fn no_period_has_more_starts_than_the_limit_and_none_has_fewer() {
    for guarantee in GUARANTEES {
        for (limit, period) in [(1, HOUR / 60), (7, SECOND), (40, SECOND / 100)] {
            let (queue, dependency) = (Queue::unserved().await, Dependency::default());
            queue.fill(0..200).await;
            let endpoint = guarantee(queue.endpoint()).rate_limit(limit, period);
            let _worker = dependency.serve(endpoint).await;
            sleep(period * 200).await;

            let (calls, limit) = (dependency.calls(), limit as usize);
            assert_eq!(calls.len(), 200);
            for window in calls.windows(limit + 1) {
                assert_eq!(window[limit].at - window[0].at, period);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn retries_count_towards_the_limit() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    queue.fill(0..1).await;
    let endpoint = queue.endpoint().backoff(Duration::ZERO, Duration::ZERO).rate_limit(2, HOUR);
    let _worker = dependency.serve(endpoint).await;
    sleep(HOUR * 3 / 2).await;
    assert_eq!(dependency.calls().len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_limited_worker_hoards_nothing_and_its_wait_takes_no_slot_and_no_timeout() {
    for guarantee in GUARANTEES {
        let (queue, dependency) = (Queue::unserved().await, Dependency::default());
        queue.fill(0..100).await;
        let endpoint = guarantee(queue.endpoint()).rate_limit(3, HOUR).timeout(SECOND);
        let worker = dependency.serve(endpoint).await;
        sleep(HOUR * 3 / 2).await;
        let Status { running, held, retried, .. } = worker.status();
        assert_eq!((running, held, retried), (0, 0, 0));
        assert_eq!(tally(&worker), (Health::Consuming, 6, 0));

        worker.stop().await;
        queue.assert_left_uncharged(94).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_gives_back_what_waits_for_the_limit() {
    for guarantee in GUARANTEES {
        let (queue, dependency) = (Queue::unserved().await, Dependency::default());
        queue.fill(0..100).await;
        let worker = dependency.serve(guarantee(queue.endpoint()).rate_limit(2, SECOND / 10)).await;
        quiet().await;
        assert_eq!((worker.status().handled, worker.status().held), (2, 10));
        worker.stop().await;
        queue.assert_left_uncharged(98).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_days_makes_no_dead_letter_and_all_is_handled_at_its_end() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    queue.fill(0..300).await;
    let endpoint = queue.endpoint().attempts(2).buffer(100, 1 << 20).circuit_breaker(5, PAUSE);
    let worker = dependency.serve(endpoint).await;
    quiet().await;
    let before = dependency.calls().len();
    sleep(HOUR * 48).await;
    assert_eq!(tally(&worker), (Health::Tripped, 0, 0));
    assert_eq!((worker.status().retried, worker.status().held), (4, 100));
    let probes = &dependency.calls()[before - 1..];
    assert_eq!(probes.len(), 48 * 120 + 1);
    assert!(probes.windows(2).all(|pair| pair[1].at - pair[0].at == PAUSE));

    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(tally(&worker), (Health::Consuming, 300, 0));
}

#[tokio::test(start_paused = true)]
async fn a_dependency_that_comes_and_goes_costs_a_few_attempts_each_time() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    queue.fill(0..500).await;
    let endpoint = queue.endpoint().rate_limit(1, SECOND).circuit_breaker(3, PAUSE);
    let worker = dependency.serve(endpoint).await;
    for round in 1..=5 {
        sleep(HOUR).await;
        assert!(worker.status().retried <= 3 * round, "{:?}", worker.status());
        dependency.set_down(false);
        sleep(PAUSE + SECOND).await;
        dependency.set_down(true);
    }
    dependency.set_down(false);
    sleep(HOUR).await;
    assert_eq!(tally(&worker), (Health::Consuming, 500, 0));
}

#[tokio::test(start_paused = true)]
async fn keys_keep_their_order_through_an_outage() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    send(&queue, "a", &["a1", "a2", "a3"]).await;
    send(&queue, "b", &["b1", "b2", "b3"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(3, PAUSE)).await;
    sleep(HOUR).await;
    assert!(dependency.calls().iter().all(|call| call.id.ends_with('1')));

    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(tally(&worker), (Health::Consuming, 6, 0));
    let mut handled = Vec::from_iter(dependency.calls().into_iter().filter(|call| call.succeeded));
    handled.sort_by_key(|call| call.id.starts_with('b'));
    let order = Vec::from_iter(handled.iter().map(|call| &call.id));
    assert_eq!(order, ["a1", "a2", "a3", "b1", "b2", "b3"]);
}

#[tokio::test(start_paused = true)]
async fn bad_messages_at_the_front_hold_up_the_rest_briefly_and_end_as_dead_letters() {
    for faults in [1, 3] {
        let (queue, dependency) = (Queue::unserved().await, Dependency::default());
        send(&queue, "", &["bad1", "bad2", "bad3", "bad4"]).await;
        queue.fill(0..50).await;
        let endpoint = queue.endpoint().concurrency(1).attempts(2).circuit_breaker(faults, PAUSE);
        let worker = dependency.serve(endpoint).await;
        quiet().await;
        assert_eq!(tally(&worker), (Health::Tripped, 0, 0));
        sleep(PAUSE * 40).await;
        assert_eq!(worker.status().handled, 50, "with {faults} faults");

        for id in 50..70 {
            queue.fill(id..id + 1).await;
            sleep(PAUSE * 4).await;
        }
        assert_eq!(tally(&worker), (Health::Consuming, 70, 4), "with {faults} faults");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_of_only_bad_messages_lets_a_good_one_through_within_two_pauses() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::default());
    send(&queue, "", &["bad1", "bad2", "bad3", "bad4", "bad5", "bad6"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(3, PAUSE)).await;
    sleep(HOUR + SECOND).await;
    assert_eq!(tally(&worker), (Health::Tripped, 0, 0));

    queue.fill(0..1).await;
    sleep(PAUSE * 2).await;
    assert_eq!(worker.status().handled, 1);
}

#[tokio::test(start_paused = true)]
async fn one_bad_message_does_not_open_it_and_frees_its_key_in_the_end() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::default());
    send(&queue, "key", &["bad", "good"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(2, HOUR)).await;
    sleep(SECOND * 60).await;
    assert_eq!(tally(&worker), (Health::Consuming, 1, 1));
}

#[tokio::test(start_paused = true)]
async fn an_outage_costs_a_queue_with_one_key_only_its_first_message() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    send(&queue, "key", &["1", "2", "3"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(2, PAUSE)).await;
    sleep(HOUR).await;
    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(tally(&worker), (Health::Consuming, 2, 1));
}

#[tokio::test(start_paused = true)]
async fn faults_that_no_retry_could_mend_do_not_open_it() {
    let queue = Queue::unserved().await;
    for op in ["Orders.place", "Orders.unknown", "Orders.cancel"] {
        queue.producer.send(Message::new("not JSON").with_op(op)).await.unwrap();
    }
    let endpoint = queue.endpoint().circuit_breaker(1, HOUR);
    let worker = Worker::start(endpoint, OrdersService::new(Journal::default())).await;
    quiet().await;
    assert_eq!(tally(&worker), (Health::Consuming, 0, 3));
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_is_rejected_is_dead_lettered_and_the_next_follows_at_once() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    send(&queue, "", &["first", "bad-for-good", "last"]).await;
    let endpoint = queue.endpoint().concurrency(1).circuit_breaker(1, PAUSE);
    let worker = dependency.serve(endpoint).await;
    quiet().await;
    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(tally(&worker), (Health::Consuming, 2, 1));
    assert_eq!(dependency.calls()[1].id, "bad-for-good");
}

#[tokio::test(start_paused = true)]
async fn a_spared_message_still_waits_as_long_as_its_fault_asked() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    send(&queue, "", &["patient"]).await;
    let _worker = dependency.serve(queue.endpoint().circuit_breaker(1, PAUSE)).await;
    sleep(HOUR - SECOND).await;
    assert_eq!(dependency.calls().len(), 1);
    sleep(SECOND * 2).await;
    assert_eq!(dependency.calls().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_tripped_worker_shuts_down_at_once_and_gives_all_back_uncharged() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    queue.fill(0..50).await;
    send(&queue, "key", &["first", "second"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(1, PAUSE)).await;
    sleep(HOUR + SECOND).await;
    worker.stop().await;
    queue.assert_left_uncharged(52).await;
}

#[tokio::test(start_paused = true)]
async fn under_at_most_once_each_probe_is_one_message_and_the_rest_stay_queued() {
    let (queue, dependency) = (Queue::unserved().await, Dependency::down());
    queue.fill(0..50).await;
    let endpoint = queue.endpoint().at_most_once().concurrency(1).circuit_breaker(3, PAUSE);
    let worker = dependency.serve(endpoint).await;
    sleep(PAUSE * 4 + SECOND).await;
    assert_eq!((tally(&worker), dependency.calls().len()), ((Health::Tripped, 0, 7), 7));
    worker.stop().await;
    queue.assert_left_uncharged(43).await;
}
