//! By default, a message is acked only after its handler has finished.

use futures_util::future::join_all;
use wirecall_core::Context;

use crate::harness::{Harness, Stop, hang, key_sequence, numbered, succeed};

pub(crate) async fn an_abrupt_stop_gives_back_running_and_waiting_messages_uncharged(
    harness: &Harness,
) {
    let queue = harness.queue().await;
    queue.send_all(numbered("order", 10).into_iter().chain(key_sequence("key", 10))).await;
    let worker = queue.serve(queue.endpoint().concurrency(2), hang).await;
    worker.until("two run and more wait", |status| status.running == 2 && status.held > 2).await;
    worker.crash().await;

    queue.handle_remaining().await;
    queue.assert_first_attempts_only(Stop::Abrupt);
}

pub(crate) async fn a_later_success_does_not_settle_an_earlier_message(harness: &Harness) {
    let queue = harness.queue().await;
    queue.send_all(numbered("order", 10)).await;
    let hang_on_the_first =
        |cx: Context| async move { if cx.id() == "order-0" { hang(cx).await } else { Ok(()) } };
    let worker = queue.serve(queue.endpoint(), hang_on_the_first).await;
    queue.history.until_started("order-0").await;
    worker.until("the other nine are settled", |status| status.handled == 9).await;
    worker.crash().await;

    queue.handle_remaining().await;
    assert_eq!(queue.history.runs_of("order-0").len(), 2);
    queue.assert_first_attempts_only(Stop::Abrupt);
}

pub(crate) async fn two_workers_run_each_message_once_between_them(harness: &Harness) {
    let queue = harness.queue().await;
    let workers = join_all([(); 2].map(|()| queue.serve(queue.endpoint(), succeed))).await;
    queue.send_all(numbered("order", 400)).await;
    queue.history.until_all_handled().await;
    join_all(workers.into_iter().map(|worker| worker.shutdown())).await;

    queue.history.assert_each_ran_once();
    queue.assert_empty().await;
}
