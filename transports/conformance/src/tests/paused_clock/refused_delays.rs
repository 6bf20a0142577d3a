//! The suite's delay cases on a queue that refuses delays, so that their weaker promise is also
//! checked without SQS.

use crate::{
    cases::{delays, round_trip},
    harness::Harness,
    tests::minimal_broker::MinimalBroker,
};

#[tokio::test(start_paused = true)]
async fn the_delay_cases_pass_on_a_queue_that_refuses_delays() {
    let fixture = || Box::new(MinimalBroker { refuses_delays: true });
    assert!(Harness::new(fixture()).queue().await.capabilities.refuses_delays);

    Harness::run(fixture(), delays::a_delayed_message_never_runs_early).await;
    Harness::run(fixture(), delays::a_delayed_message_holds_back_nothing).await;
    Harness::run(fixture(), delays::a_long_delay_does_not_hold_back_a_short_one).await;
    Harness::run(fixture(), delays::a_delay_survives_an_abrupt_stop).await;
    Harness::run(fixture(), round_trip::neither_a_delay_nor_a_retry_changes_a_message).await;
}
