//! The fixtures of a transport's author, and `suite!` in each of its forms.
//!
//! The suite gains cases in later releases, so it is only compiled here: the test runner does not
//! collect tests that are declared inside a function.

use std::sync::atomic::{AtomicBool, Ordering};

use wirecall_conformance::{Fixture, Network, async_trait};

use crate::transport::Acme;

#[derive(Default)]
pub struct Proxy {
    unreachable: AtomicBool,
}

#[async_trait]
impl Network for Proxy {
    async fn cut(&self) {}

    async fn set_reachable(&self, reachable: bool) {
        self.unreachable.store(!reachable, Ordering::Relaxed);
    }
}

pub struct AcmeFixture(Option<Proxy>);

async fn start_broker() -> impl Fixture {
    AcmeFixture(Some(Proxy::default()))
}

#[async_trait]
impl Fixture for AcmeFixture {
    fn register(&self) {
        wirecall::transport::register(Acme);
    }

    async fn queue(&self, name: &str) -> String {
        format!("net.acme://{name}")
    }

    fn dead_letters(&self, name: &str) -> String {
        format!("net.acme://{name}.dlq")
    }

    fn missing_queue(&self, name: &str) -> String {
        format!("net.acme://{name}?provision=false")
    }

    fn network(&self) -> Option<&dyn Network> {
        self.0.as_ref().map(|proxy| proxy as &dyn Network)
    }
}

fn compiles_the_suite() {
    mod whole {
        wirecall_conformance::suite!(crate::conformance::AcmeFixture(None));
    }

    mod without_admin {
        wirecall_conformance::suite!(crate::conformance::start_broker().await, without admin);
    }

    mod without_admin_and_with_an_exception {
        wirecall_conformance::suite!(
            crate::conformance::AcmeFixture(None),
            without admin,
            except { delays::a_delayed_message_holds_back_nothing: "the broker delays a whole key" },
        );
    }

    // An exception that names no case does not compile, so each of these names must stay.
    mod with_every_exception {
        wirecall_conformance::suite!(
            crate::conformance::start_broker().await,
            except {
                sending::an_accepted_message_outlives_its_producer: "not kept",
                sending::a_send_to_a_missing_queue_says_how_to_create_it: "not kept",
                sending::provisioning_again_keeps_what_is_queued: "not kept",
                sending::each_concurrent_send_gets_its_own_result: "not kept",
                sending::concurrent_sends_are_stored_in_the_order_of_their_first_polls: "not kept",
                sending::a_dropped_send_disturbs_no_other: "not kept",
                sending::a_message_that_is_too_large_is_refused_before_it_leaves: "not kept",
                round_trip::every_field_arrives_as_it_was_sent: "not kept",
                round_trip::a_binary_key_arrives_as_it_was_sent: "not kept",
                round_trip::any_body_arrives_byte_for_byte: "not kept",
                round_trip::a_bare_message_gains_an_id_and_nothing_else: "not kept",
                round_trip::neither_a_delay_nor_a_retry_changes_a_message: "not kept",
                limits::handlers_run_up_to_the_concurrency_and_never_above: "not kept",
                limits::the_buffer_is_bounded_by_count: "not kept",
                limits::the_buffer_is_bounded_by_bytes: "not kept",
                limits::a_message_larger_than_the_buffer_still_runs: "not kept",
                at_least_once::an_abrupt_stop_gives_back_running_and_waiting_messages_uncharged: "not kept",
                at_least_once::a_later_success_does_not_settle_an_earlier_message: "not kept",
                at_least_once::two_workers_run_each_message_once_between_them: "not kept",
                at_most_once::every_message_runs_once_and_in_key_order: "not kept",
                at_most_once::an_abrupt_stop_loses_what_was_running_and_nothing_else: "not kept",
                at_most_once::a_failure_is_dead_lettered_after_one_attempt: "not kept",
                at_most_once::a_shutdown_loses_no_unstarted_message: "not kept",
                retries::a_failing_message_runs_exactly_its_attempts: "not kept",
                retries::a_retry_that_succeeds_is_the_last: "not kept",
                retries::a_retry_never_comes_before_its_back_off: "not kept",
                retries::a_fault_can_name_its_own_wait: "not kept",
                retries::a_waiting_retry_holds_no_handler_slot: "not kept",
                retries::a_permanent_fault_skips_the_retries: "not kept",
                retries::a_timeout_is_a_fault_of_that_message_alone: "not kept",
                retries::a_panic_is_a_fault_of_that_message_alone: "not kept",
                durable_retries::an_unkeyed_retry_survives_a_restart: "not kept",
                durable_retries::an_unkeyed_retry_survives_an_abrupt_stop: "not kept",
                durable_retries::a_keyed_retry_survives_a_restart_and_keeps_its_place: "not kept",
                durable_retries::a_keyed_retry_survives_an_abrupt_stop_and_keeps_its_place: "not kept",
                delays::a_delayed_message_never_runs_early: "not kept",
                delays::a_delayed_message_holds_back_nothing: "not kept",
                delays::a_long_delay_does_not_hold_back_a_short_one: "not kept",
                delays::a_delay_survives_an_abrupt_stop: "not kept",
                key_order::keys_stay_in_order_under_load_and_failures: "not kept",
                key_order::different_keys_run_at_once: "not kept",
                key_order::a_failed_key_holds_back_only_itself: "not kept",
                key_order::a_slow_key_holds_back_only_itself: "not kept",
                key_order::keys_stay_in_order_across_a_restart: "not kept",
                key_order::keys_stay_in_order_across_an_abrupt_stop: "not kept",
                key_order::keys_stay_in_order_across_two_workers: "not kept",
                dead_letters::a_dead_letter_is_the_message_as_it_was_sent: "not kept",
                dead_letters::a_dead_letter_says_why_and_from_where: "not kept",
                dead_letters::a_dead_letter_frees_its_key: "not kept",
                dead_letters::dead_letters_can_go_to_another_address: "not kept",
                dead_letters::a_discarded_message_is_counted_and_gone: "not kept",
                copy_first::a_refused_dead_letter_is_reported_and_holds_up_no_other: "not kept",
                copy_first::a_refused_dead_letter_is_tried_at_a_pace_until_it_arrives: "not kept",
                copy_first::the_original_of_a_refused_dead_letter_survives_a_restart: "not kept",
                copy_first::the_original_of_a_refused_dead_letter_survives_an_abrupt_stop: "not kept",
                bad_input::an_empty_body_is_undecodable: "not kept",
                bad_input::a_body_that_is_not_json_is_undecodable: "not kept",
                bad_input::a_body_without_the_arguments_is_undecodable: "not kept",
                bad_input::a_deeply_nested_body_is_undecodable: "not kept",
                bad_input::an_oversized_body_is_too_large: "not kept",
                bad_input::an_operation_that_is_not_served_is_unknown: "not kept",
                crash_guard::a_deadly_message_is_dead_lettered_and_its_bystanders_are_handled: "not kept",
                crash_guard::a_message_that_outlives_four_deaths_is_handled: "not kept",
                crash_guard::deployments_that_cancel_a_message_never_dead_letter_it: "not kept",
                shutdown::running_handlers_finish_and_settle: "not kept",
                shutdown::a_handler_can_still_send_while_draining: "not kept",
                shutdown::a_fault_while_draining_is_settled_as_any_other: "not kept",
                shutdown::unstarted_messages_go_back_uncharged: "not kept",
                shutdown::cancelled_messages_go_back_uncharged: "not kept",
                shutdown::a_clean_stop_under_load_leaves_nothing_to_run_again: "not kept",
                shutdown::exit_meets_the_deadline_with_the_broker_gone: "not kept",
                reconnects::sending_and_consuming_resume_after_every_cut: "not kept",
                reconnects::an_outage_is_reported_for_as_long_as_it_lasts: "not kept",
                reconnects::an_outage_is_noticed_by_a_worker_that_is_full: "not kept",
                reconnects::a_handler_that_outlives_its_connection_settles_no_other_message: "not kept",
                reconnects::a_waiting_key_keeps_its_count_and_its_order_through_an_outage: "not kept",
                reconnects::a_send_fails_during_an_outage_and_the_producer_then_resumes: "not kept",
                reconnects::a_worker_does_not_start_without_its_broker: "not kept",
                callbacks::on_success_gets_the_message_the_attempt_and_the_time_taken: "not kept",
                callbacks::on_failure_tells_a_retry_from_the_end: "not kept",
                callbacks::a_callback_runs_after_the_settlement_and_holds_up_nothing: "not kept",
                callbacks::a_callback_that_panics_changes_nothing: "not kept",
                callbacks::report_to_posts_each_outcome_to_another_address: "not kept",
                holding_back::a_paused_worker_starts_nothing_and_then_resumes: "not kept",
                holding_back::an_open_breaker_charges_no_probe_and_keeps_keys_in_order: "not kept",
                traces::trace_context_survives_retries_and_the_dead_letter: "not kept",
                looking::stats_count_what_is_ready_delayed_and_dead: "not kept",
                looking::stats_tell_what_is_in_flight_or_say_that_they_cannot: "not kept",
                looking::looking_at_a_missing_queue_is_an_error_and_creates_nothing: "not kept",
                looking::peeking_again_and_again_loses_nothing_and_charges_nothing: "not kept",
                looking::a_peek_shows_nothing_that_is_handled: "not kept",
                looking::dead_letters_are_listed_whole_however_often: "not kept",
                looking::a_listing_that_is_cut_short_leaves_every_dead_letter: "not kept",
                looking::a_dead_letter_with_no_record_is_listed_too: "not kept",
                mending::a_redrive_keeps_each_message_and_its_order_and_resets_its_attempts: "not kept",
                mending::a_redrive_ends_though_its_messages_fail_again_at_once: "not kept",
                mending::a_redrive_or_a_purge_can_pick_by_id_and_by_reason: "not kept",
                mending::a_newer_format_is_dead_lettered_and_redriven_whole_and_never_handled: "not kept",
                mending::a_redrive_that_cannot_store_leaves_every_dead_letter: "not kept",
                mending::dead_letters_that_are_kept_elsewhere_can_be_redriven: "not kept",
                mending::a_purge_of_another_queue_spares_what_may_be_live: "not kept",
                mending::a_redrive_that_is_dropped_halfway_loses_nothing: "not kept",
                mending::a_move_takes_every_message_in_order_and_ends: "not kept",
                mending::a_move_that_cannot_store_leaves_every_message: "not kept",
                mending::a_move_that_follows_goes_on_through_an_outage: "not kept",
            }
        );
    }
}
