//! A message that kills the process is parked, and no other is. A drop of the host stands in for
//! the death.

use tokio::time::sleep;
use wirecall_core::{Context, Reason};

use crate::rig::{
    Queue, Rig, assert_same, chains, eventually, hang, keyed, message, millis, numbered, original,
    succeed,
};

/// With the default of three deaths alone, and the two that it takes to single a message out.
const DEATHS: usize = 5;

/// Starts a worker, and ends it abruptly as soon as `id` starts.
async fn die_of(queue: &Queue, id: &'static str) {
    let before = queue.journal.runs_of(id).len();
    let handler = move |cx: Context| async move {
        sleep(millis(5)).await;
        if cx.id() == id { hang(cx).await } else { Ok(()) }
    };
    let worker = queue.serve(queue.endpoint().concurrency(8), handler).await;
    eventually("the deadly message runs", || queue.journal.runs_of(id).len() > before).await;
    worker.crash().await;
}

pub(crate) async fn a_deadly_message_is_dead_lettered_and_its_bystanders_are_handled(rig: &Rig) {
    let (queue, deadly) = (rig.queue().await, keyed("deadly", "k1"));
    let mut sent = chains(3, 6);
    sent.insert(7, deadly.clone());
    queue.send_all(numbered("early", 10).into_iter().chain(sent).chain(numbered("late", 10))).await;
    for _ in 0..DEATHS {
        die_of(&queue, "deadly").await;
    }

    let worker = queue.serve(queue.endpoint(), succeed).await;
    let all_are_settled = |dead| dead == 1 && queue.journal.count_handled() == 38;
    worker.until("all are settled", |status| all_are_settled(status.dead_lettered)).await;
    worker.shutdown().await;

    let runs = queue.journal.runs();
    let deadly_runs: Vec<_> = runs.iter().filter(|run| run.id() == "deadly").collect();
    assert_eq!(deadly_runs.len(), DEATHS);
    for lone in &deadly_runs[2..] {
        let beside = runs.iter().filter(|run| !run.ended_before(lone) && !lone.ended_before(run));
        assert_eq!(beside.count(), 1, "it did not run alone");
    }
    let [letter] = queue.take_dead_letters().await;
    assert_eq!(letter.reason(), Reason::Crashed, "{}", letter.error());
    assert_same(&original(&letter), &deadly);
}

pub(crate) async fn a_message_that_outlives_four_deaths_is_handled(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send(message("unlucky")).await;
    for _ in 1..DEATHS {
        die_of(&queue, "unlucky").await;
    }
    queue.handle_the_rest().await;
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn deployments_that_cancel_a_message_never_dead_letter_it(rig: &Rig) {
    let queue = rig.queue().await;
    queue.send_all([keyed("slow", "key"), message("slow-too")]).await;
    die_of(&queue, "slow").await;
    for round in 2..DEATHS + 3 {
        let worker = queue.serve(queue.endpoint().drain(millis(10)), hang).await;
        worker
            .until("a handler runs", |it| it.running > 0 && queue.journal.runs().len() >= round)
            .await;
        worker.shutdown().await;
    }
    queue.handle_the_rest().await;
    queue.assert_no_dead_letters().await;
}
