//! A dead-letter address that refuses messages. The original message is acked only after its
//! dead-letter copy is confirmed, so it stays queued for as long as the copy is refused.

use wirecall_core::{ErrorKind, Health};

use crate::{
    fault_injection::FaultInjector,
    harness::{
        Harness, Latch, Stop, TestQueue, TestWorker, eventually, ids, message, millis, numbered,
        reject_if_bad,
    },
};

pub(crate) async fn a_refused_dead_letter_is_reported_and_holds_up_no_other(harness: &Harness) {
    let RefusedDeadLetter { queue, worker, .. } = RefusedDeadLetter::new(harness).await;
    queue.send_all(numbered("good", 50)).await;
    worker.until("the others are handled", |status| status.handled == 50).await;

    let status = worker.status();
    assert_eq!((status.health, status.dead_lettered), (Health::Degraded, 0));
    assert_eq!(status.error.map(|error| error.kind()), Some(ErrorKind::Refused));
    worker.shutdown().await;
}

pub(crate) async fn a_refused_dead_letter_is_tried_at_a_pace_until_it_arrives(harness: &Harness) {
    let RefusedDeadLetter { queue, target, faults, worker, reported } =
        RefusedDeadLetter::new(harness).await;
    eventually("the copy is tried four times", || faults.refusals().len() >= 4).await;
    for &[before, after] in faults.refusals().array_windows() {
        assert!(after - before >= millis(50), "it was tried again after {:?}", after - before);
    }
    assert!(!reported.is_open(), "a callback ran before the settlement");

    faults.refuse_sends(false);
    worker.until("it is dead-lettered", |status| status.dead_lettered == 1).await;
    assert_eq!(worker.status().health, Health::Consuming);
    worker.shutdown().await;

    assert!(reported.is_open(), "the callback never ran");
    queue.history.assert_each_ran_once();
    let [letter] = target.take_as_dead_letters().await;
    assert_eq!(letter.message().id(), Some("bad"));
    queue.assert_empty().await;
}

pub(crate) async fn the_original_of_a_refused_dead_letter_survives_a_restart(harness: &Harness) {
    assert_the_original_stays(harness, Stop::Graceful).await;
}

pub(crate) async fn the_original_of_a_refused_dead_letter_survives_an_abrupt_stop(
    harness: &Harness,
) {
    assert_the_original_stays(harness, Stop::Abrupt).await;
}

async fn assert_the_original_stays(harness: &Harness, stop: Stop) {
    let RefusedDeadLetter { queue, worker, .. } = RefusedDeadLetter::new(harness).await;
    worker.stop(stop).await;
    assert_eq!(ids(&queue.take(1).await), ["bad"]);
}

/// A worker that has rejected the message `bad`, and whose dead-letter address refuses it.
struct RefusedDeadLetter {
    queue: TestQueue,
    target: TestQueue,
    faults: FaultInjector,
    worker: TestWorker,
    /// The `on_failure` callback opens this latch.
    reported: Latch,
}

impl RefusedDeadLetter {
    async fn new(harness: &Harness) -> Self {
        let (faults, reported) = (FaultInjector::default(), Latch::closed());
        let (queue, target) = (harness.queue().await, harness.faulty_queue(&faults).await);
        faults.refuse_sends(true);
        queue.send(message("bad")).await;

        let endpoint = queue.endpoint().concurrency(1).dead_letter_to(&target.address);
        let endpoint = endpoint.on_failure(move |_| async move { reported.open() });
        let worker = queue.serve(endpoint, reject_if_bad).await;
        worker.until_health(Health::Degraded).await;
        Self { queue, target, faults, worker, reported }
    }
}
