//! An original is settled only once its copy is confirmed.

use wirecall_core::{ErrorKind, Health};

use crate::{
    faulty::Faults,
    rig::{
        Gate, Queue, Rig, Stop, Worker, eventually, ids, message, millis, numbered, reject_the_bad,
    },
};

pub(crate) async fn a_refused_dead_letter_is_reported_and_holds_up_no_other(rig: &Rig) {
    let Stuck { queue, worker, .. } = Stuck::new(rig).await;
    queue.send_all(numbered("good", 50)).await;
    worker.until("the others are handled", |status| status.handled == 50).await;

    let status = worker.status();
    assert_eq!((status.health, status.dead_lettered), (Health::Degraded, 0));
    assert_eq!(status.error.map(|error| error.kind()), Some(ErrorKind::Refused));
    worker.shutdown().await;
}

pub(crate) async fn a_refused_dead_letter_is_tried_at_a_pace_until_it_arrives(rig: &Rig) {
    let Stuck { queue, target, faults, worker, reported } = Stuck::new(rig).await;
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
    queue.journal.assert_each_ran_once();
    let [letter] = target.take_as_dead_letters().await;
    assert_eq!(letter.message().id(), Some("bad"));
    queue.assert_empty().await;
}

pub(crate) async fn the_original_of_a_refused_dead_letter_survives_a_restart(rig: &Rig) {
    assert_the_original_stays(rig, Stop::Graceful).await;
}

pub(crate) async fn the_original_of_a_refused_dead_letter_survives_an_abrupt_stop(rig: &Rig) {
    assert_the_original_stays(rig, Stop::Abrupt).await;
}

async fn assert_the_original_stays(rig: &Rig, stop: Stop) {
    let Stuck { queue, worker, .. } = Stuck::new(rig).await;
    worker.stop(stop).await;
    assert_eq!(ids(&queue.take(1).await), ["bad"]);
}

/// A worker that has rejected the message `bad`, and whose dead-letter address refuses it.
struct Stuck {
    queue: Queue,
    target: Queue,
    faults: Faults,
    worker: Worker,
    /// Opened by the failure callback.
    reported: Gate,
}

impl Stuck {
    async fn new(rig: &Rig) -> Self {
        let (faults, reported) = (Faults::default(), Gate::closed());
        let (queue, target) = (rig.queue().await, rig.faulty_queue(&faults).await);
        faults.refuse_sends(true);
        queue.send(message("bad")).await;

        let endpoint = queue.endpoint().concurrency(1).dead_letter_to(&target.address);
        let endpoint = endpoint.on_failure(move |_| async move { reported.open() });
        let worker = queue.serve(endpoint, reject_the_bad).await;
        worker.until_health(Health::Degraded).await;
        Self { queue, target, faults, worker, reported }
    }
}
