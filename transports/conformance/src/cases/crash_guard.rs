//! A message that kills the process is dead-lettered, and no other message is. The cases simulate
//! the death of a process by dropping the host.

use tokio::time::sleep;
use wirecall_core::{Context, Reason};

use crate::harness::{
    Harness, TestQueue, assert_same, eventually, hang, key_sequences, keyed, message, millis,
    numbered, succeed, without_fault_header,
};

/// The deaths after which a message is dead-lettered: two to identify it as a suspect, and by
/// default three more while it runs alone.
const DEATHS: usize = 5;

/// Starts a worker, and ends it abruptly as soon as `id` starts.
async fn crash_when_started(queue: &TestQueue, id: &'static str) {
    let before = queue.history.runs_of(id).len();
    let handler = move |cx: Context| async move {
        sleep(millis(5)).await;
        if cx.id() == id { hang(cx).await } else { Ok(()) }
    };
    let worker = queue.serve(queue.endpoint().concurrency(8), handler).await;
    eventually("the deadly message runs", || queue.history.runs_of(id).len() > before).await;
    worker.crash().await;
}

pub(crate) async fn a_deadly_message_is_dead_lettered_and_its_bystanders_are_handled(
    harness: &Harness,
) {
    let (queue, deadly) = (harness.queue().await, keyed("deadly", "k1"));
    let mut sent = key_sequences(3, 6);
    sent.insert(7, deadly.clone());
    queue.send_all(numbered("early", 10).into_iter().chain(sent).chain(numbered("late", 10))).await;
    for _ in 0..DEATHS {
        crash_when_started(&queue, "deadly").await;
    }

    let worker = queue.serve(queue.endpoint(), succeed).await;
    let all_are_settled = |dead| dead == 1 && queue.history.count_handled() == 38;
    worker.until("all are settled", |status| all_are_settled(status.dead_lettered)).await;
    worker.shutdown().await;

    let runs = queue.history.runs();
    let deadly_runs: Vec<_> = runs.iter().filter(|run| run.id() == "deadly").collect();
    assert_eq!(deadly_runs.len(), DEATHS);
    for isolated_run in &deadly_runs[2..] {
        let overlapping = runs
            .iter()
            .filter(|run| !run.ended_before(isolated_run) && !isolated_run.ended_before(run));
        assert_eq!(overlapping.count(), 1, "it did not run alone");
    }
    let [letter] = queue.take_dead_letters().await;
    assert_eq!(letter.reason(), Reason::Crashed, "{}", letter.error());
    assert_same(&without_fault_header(&letter), &deadly);
}

pub(crate) async fn a_message_that_outlives_four_deaths_is_handled(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send(message("unlucky")).await;
    for _ in 1..DEATHS {
        crash_when_started(&queue, "unlucky").await;
    }
    queue.handle_remaining().await;
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn deployments_that_cancel_a_message_never_dead_letter_it(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all([keyed("slow", "key"), message("slow-too")]).await;
    crash_when_started(&queue, "slow").await;
    for round in 2..DEATHS + 3 {
        let worker = queue.serve(queue.endpoint().drain(millis(10)), hang).await;
        worker
            .until("a handler runs", |it| it.running > 0 && queue.history.runs().len() >= round)
            .await;
        worker.shutdown().await;
    }
    queue.handle_remaining().await;
    queue.assert_no_dead_letters().await;
}
