//! `Endpoint::rate_limit`.

use std::time::Duration;

use tokio::time::sleep;
use wirecall::{Health, Status};

use super::{Dependency, health_and_counts};
use crate::{
    control::{DELIVERY_MODES, HOUR, SECOND, run_until_idle},
    shop::TestQueue,
};

#[tokio::test(start_paused = true)]
async fn no_period_has_more_starts_than_the_limit_and_none_has_fewer() {
    for with_mode in DELIVERY_MODES {
        for (limit, period) in [(1, HOUR / 60), (7, SECOND), (40, SECOND / 100)] {
            let (queue, dependency) = (TestQueue::unserved().await, Dependency::default());
            queue.fill(0..200).await;
            let endpoint = with_mode(queue.endpoint()).rate_limit(limit, period);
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
    let (queue, dependency) = (TestQueue::unserved().await, Dependency::down());
    queue.fill(0..1).await;
    let endpoint = queue.endpoint().backoff(Duration::ZERO, Duration::ZERO).rate_limit(2, HOUR);
    let _worker = dependency.serve(endpoint).await;
    sleep(HOUR * 3 / 2).await;
    assert_eq!(dependency.calls().len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_limited_worker_prefetches_nothing_and_its_wait_takes_no_slot_and_no_timeout() {
    for with_mode in DELIVERY_MODES {
        let (queue, dependency) = (TestQueue::unserved().await, Dependency::default());
        queue.fill(0..100).await;
        let endpoint = with_mode(queue.endpoint()).rate_limit(3, HOUR).timeout(SECOND);
        let worker = dependency.serve(endpoint).await;
        sleep(HOUR * 3 / 2).await;
        let Status { running, held, retried, .. } = worker.status();
        assert_eq!((running, held, retried), (0, 0, 0));
        assert_eq!(health_and_counts(&worker), (Health::Consuming, 6, 0));

        worker.stop().await;
        queue.assert_left_with_no_attempt_used(94).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_releases_the_messages_that_wait_for_the_limit() {
    for with_mode in DELIVERY_MODES {
        let (queue, dependency) = (TestQueue::unserved().await, Dependency::default());
        queue.fill(0..100).await;
        let worker = dependency.serve(with_mode(queue.endpoint()).rate_limit(2, SECOND / 10)).await;
        run_until_idle().await;
        assert_eq!((worker.status().handled, worker.status().held), (2, 10));
        worker.stop().await;
        queue.assert_left_with_no_attempt_used(98).await;
    }
}
