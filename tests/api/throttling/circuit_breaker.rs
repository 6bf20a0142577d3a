//! `Endpoint::circuit_breaker`.

use std::time::Duration;

use tokio::time::sleep;
use wirecall::{Health, Message};

use super::{Dependency, health_and_counts};
use crate::{
    control::{HOUR, SECOND, Worker, run_until_idle},
    shop::{CallLog, OrdersService, TestQueue},
};

const PAUSE: Duration = Duration::from_secs(30);

async fn send(queue: &TestQueue, key: &str, ids: &[&'static str]) {
    for &id in ids {
        queue.producer.send(Message::new("job")).id(id).key(key).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_days_makes_no_dead_letter_and_all_is_handled_at_its_end() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    queue.fill(0..300).await;
    let endpoint = queue.endpoint().attempts(2).buffer(100, 1 << 20).circuit_breaker(5, PAUSE);
    let worker = dependency.serve(endpoint).await;
    run_until_idle().await;
    let before = dependency.calls().len();
    sleep(HOUR * 48).await;
    assert_eq!(health_and_counts(&worker), (Health::Tripped, 0, 0));
    assert_eq!((worker.status().retried, worker.status().held), (4, 100));
    let probes = &dependency.calls()[before - 1..];
    assert_eq!(probes.len(), 48 * 120 + 1);
    assert!(probes.windows(2).all(|pair| pair[1].at - pair[0].at == PAUSE));

    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 300, 0));
}

#[tokio::test(start_paused = true)]
async fn a_dependency_that_comes_and_goes_costs_a_few_attempts_each_time() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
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
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 500, 0));
}

#[tokio::test(start_paused = true)]
async fn keys_keep_their_order_through_an_outage() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    send(&queue, "a", &["a1", "a2", "a3"]).await;
    send(&queue, "b", &["b1", "b2", "b3"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(3, PAUSE)).await;
    sleep(HOUR).await;
    assert!(dependency.calls().iter().all(|call| call.id.ends_with('1')));

    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 6, 0));
    let mut handled = Vec::from_iter(dependency.calls().into_iter().filter(|call| call.succeeded));
    handled.sort_by_key(|call| call.id.starts_with('b'));
    let order = Vec::from_iter(handled.iter().map(|call| &call.id));
    assert_eq!(order, ["a1", "a2", "a3", "b1", "b2", "b3"]);
}

#[tokio::test(start_paused = true)]
async fn bad_messages_at_the_front_hold_up_the_rest_briefly_and_end_as_dead_letters() {
    for faults in [1, 3] {
        let (queue, dependency) = (TestQueue::unserved().await, Dependency::default());
        send(&queue, "", &["bad1", "bad2", "bad3", "bad4"]).await;
        queue.fill(0..50).await;
        let endpoint = queue.endpoint().concurrency(1).attempts(2).circuit_breaker(faults, PAUSE);
        let worker = dependency.serve(endpoint).await;
        run_until_idle().await;
        assert_eq!(health_and_counts(&worker), (Health::Tripped, 0, 0));
        sleep(PAUSE * 40).await;
        assert_eq!(worker.status().handled, 50, "with {faults} faults");

        for id in 50..70 {
            queue.fill(id..id + 1).await;
            sleep(PAUSE * 4).await;
        }
        assert_eq!(health_and_counts(&worker), (Health::Consuming, 70, 4), "with {faults} faults");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_of_only_bad_messages_lets_a_good_one_through_within_two_pauses() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::default());
    send(&queue, "", &["bad1", "bad2", "bad3", "bad4", "bad5", "bad6"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(3, PAUSE)).await;
    sleep(HOUR + SECOND).await;
    assert_eq!(health_and_counts(&worker), (Health::Tripped, 0, 0));

    queue.fill(0..1).await;
    sleep(PAUSE * 2).await;
    assert_eq!(worker.status().handled, 1);
}

#[tokio::test(start_paused = true)]
async fn one_bad_message_does_not_open_the_breaker_and_frees_its_key_in_the_end() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::default());
    send(&queue, "key", &["bad", "good"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(2, HOUR)).await;
    sleep(SECOND * 60).await;
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 1, 1));
}

#[tokio::test(start_paused = true)]
async fn an_outage_costs_a_queue_with_one_key_only_its_first_message() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    send(&queue, "key", &["1", "2", "3"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(2, PAUSE)).await;
    sleep(HOUR).await;
    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 2, 1));
}

#[tokio::test(start_paused = true)]
async fn permanent_faults_do_not_open_the_breaker() {
    let queue = TestQueue::unserved().await;
    for op in ["Orders.place", "Orders.unknown", "Orders.cancel"] {
        queue.producer.send(Message::new("not JSON").with_op(op)).await.unwrap();
    }
    let endpoint = queue.endpoint().circuit_breaker(1, HOUR);
    let worker = Worker::start(endpoint, OrdersService::new(CallLog::default())).await;
    run_until_idle().await;
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 0, 3));
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_is_rejected_is_dead_lettered_and_the_next_follows_at_once() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    send(&queue, "", &["first", "bad-for-good", "last"]).await;
    let endpoint = queue.endpoint().concurrency(1).circuit_breaker(1, PAUSE);
    let worker = dependency.serve(endpoint).await;
    run_until_idle().await;
    dependency.set_down(false);
    sleep(PAUSE + SECOND).await;
    assert_eq!(health_and_counts(&worker), (Health::Consuming, 2, 1));
    assert_eq!(dependency.calls()[1].id, "bad-for-good");
}

#[tokio::test(start_paused = true)]
async fn a_spared_message_still_waits_as_long_as_its_fault_asked() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    send(&queue, "", &["retry-after"]).await;
    let _worker = dependency.serve(queue.endpoint().circuit_breaker(1, PAUSE)).await;
    sleep(HOUR - SECOND).await;
    assert_eq!(dependency.calls().len(), 1);
    sleep(SECOND * 2).await;
    assert_eq!(dependency.calls().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_tripped_worker_shuts_down_at_once_and_releases_every_message_with_no_attempt_used() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    queue.fill(0..50).await;
    send(&queue, "key", &["first", "second"]).await;
    let worker = dependency.serve(queue.endpoint().circuit_breaker(1, PAUSE)).await;
    sleep(HOUR + SECOND).await;
    worker.stop().await;
    queue.assert_left_with_no_attempt_used(52).await;
}

#[tokio::test(start_paused = true)]
async fn under_at_most_once_each_probe_is_one_message_and_the_rest_stay_queued() {
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    queue.fill(0..50).await;
    let endpoint = queue.endpoint().at_most_once().concurrency(1).circuit_breaker(3, PAUSE);
    let worker = dependency.serve(endpoint).await;
    sleep(PAUSE * 4 + SECOND).await;
    assert_eq!(
        (health_and_counts(&worker), dependency.calls().len()),
        ((Health::Tripped, 0, 7), 7)
    );
    worker.stop().await;
    queue.assert_left_with_no_attempt_used(43).await;
}
