//! The cases: a module for each guarantee, and a function for each promise.
//!
//! The names of the modules and of the cases are public, because a transport names them in the
//! `except` list of `suite!`. Four module names do not say what they cover:
//!
//! - `copy_first`: a dead-letter address that refuses messages.
//! - `holding_back`: pausing a worker, and the circuit breaker.
//! - `looking`: stats, peek and listing dead letters.
//! - `mending`: redrive, purge and move.
//!
//! In the names of cases, a message is *charged* when a delivery counts as one of its attempts, and
//! a *restart* is a graceful shutdown that is followed by a new worker.

pub(crate) mod at_least_once;
pub(crate) mod at_most_once;
pub(crate) mod bad_input;
pub(crate) mod blocked_keys;
pub(crate) mod callbacks;
pub(crate) mod copy_first;
pub(crate) mod crash_guard;
pub(crate) mod dead_letters;
pub(crate) mod delays;
pub(crate) mod durable_retries;
pub(crate) mod holding_back;
pub(crate) mod key_order;
pub(crate) mod key_tools;
pub(crate) mod limits;
pub(crate) mod looking;
pub(crate) mod mending;
pub(crate) mod reconnects;
pub(crate) mod retries;
pub(crate) mod round_trip;
pub(crate) mod sending;
pub(crate) mod shutdown;
pub(crate) mod stalls;
pub(crate) mod traces;

pub(crate) use blocked_keys as blocked_keys_at_scale;

/// The factor by which a group multiplies the backlogs of its cases.
pub(crate) fn scale_of(group: &str) -> u32 {
    if group == "blocked_keys_at_scale" { 10 } else { 1 }
}

/// Passes the list of cases to another macro.
#[doc(hidden)]
#[macro_export]
macro_rules! __cases {
    ($then:path) => {
        $then! {
            sending {
                an_accepted_message_outlives_its_producer
                a_send_to_a_missing_queue_says_how_to_create_it
                provisioning_again_keeps_what_is_queued
                each_concurrent_send_gets_its_own_result
                concurrent_sends_are_stored_in_the_order_of_their_first_polls
                a_dropped_send_disturbs_no_other
                a_message_that_is_too_large_is_refused_before_it_leaves
            }
            round_trip {
                every_field_arrives_as_it_was_sent
                a_binary_key_arrives_as_it_was_sent
                any_body_arrives_byte_for_byte
                a_bare_message_gains_an_id_and_nothing_else
                neither_a_delay_nor_a_retry_changes_a_message
            }
            limits {
                handlers_run_up_to_the_concurrency_and_never_above
                the_buffer_is_bounded_by_count
                the_buffer_is_bounded_by_bytes
                a_message_larger_than_the_buffer_still_runs
            }
            at_least_once {
                an_abrupt_stop_gives_back_running_and_waiting_messages_uncharged
                a_later_success_does_not_settle_an_earlier_message
                two_workers_run_each_message_once_between_them
            }
            at_most_once {
                every_message_runs_once_and_in_key_order
                an_abrupt_stop_loses_what_was_running_and_nothing_else
                a_failure_is_dead_lettered_after_one_attempt
                a_shutdown_loses_no_unstarted_message
            }
            retries {
                a_failing_message_runs_exactly_its_attempts
                a_retry_that_succeeds_is_the_last
                a_retry_never_comes_before_its_back_off
                a_fault_can_name_its_own_wait
                a_waiting_retry_holds_no_handler_slot
                a_permanent_fault_skips_the_retries
                a_timeout_is_a_fault_of_that_message_alone
                a_panic_is_a_fault_of_that_message_alone
            }
            durable_retries {
                an_unkeyed_retry_survives_a_restart
                an_unkeyed_retry_survives_an_abrupt_stop
                a_keyed_retry_survives_a_restart_and_keeps_its_place
                a_keyed_retry_survives_an_abrupt_stop_and_keeps_its_place
            }
            delays {
                a_delayed_message_never_runs_early
                a_delayed_message_holds_back_nothing
                a_long_delay_does_not_hold_back_a_short_one
                a_delay_survives_an_abrupt_stop
            }
            key_order {
                keys_stay_in_order_under_load_and_failures
                different_keys_run_at_once
                a_failed_key_holds_back_only_itself
                a_slow_key_holds_back_only_itself
                keys_stay_in_order_across_a_restart
                keys_stay_in_order_across_an_abrupt_stop
                keys_stay_in_order_across_two_workers
            }
            blocked_keys {
                a_deep_backlog_holds_back_no_other_key
                a_backlog_of_large_bodies_holds_back_no_other_key
                thousands_of_blocked_keys_hold_back_no_other_key
                a_tiny_buffer_is_enough_for_many_blocked_keys
                a_key_drains_in_order_while_more_arrives_and_it_fails_again
                a_restart_while_parking_repeats_nothing
                an_abrupt_stop_while_parking_loses_nothing
                a_parked_key_keeps_its_attempts_and_due_time_across_a_restart
                a_parked_key_keeps_its_attempts_and_due_time_across_an_abrupt_stop
                a_restart_while_draining_repeats_nothing
                an_abrupt_stop_while_draining_loses_nothing
                lost_connections_while_parking_and_draining_lose_nothing
                two_workers_get_past_blocked_keys_and_hand_them_over
            }
            blocked_keys_at_scale {
                a_deep_backlog_holds_back_no_other_key
                a_backlog_of_large_bodies_holds_back_no_other_key
                thousands_of_blocked_keys_hold_back_no_other_key
                a_tiny_buffer_is_enough_for_many_blocked_keys
                a_key_drains_in_order_while_more_arrives_and_it_fails_again
                a_restart_while_parking_repeats_nothing
                an_abrupt_stop_while_parking_loses_nothing
                a_parked_key_keeps_its_attempts_and_due_time_across_a_restart
                a_parked_key_keeps_its_attempts_and_due_time_across_an_abrupt_stop
                a_restart_while_draining_repeats_nothing
                an_abrupt_stop_while_draining_loses_nothing
                lost_connections_while_parking_and_draining_lose_nothing
                two_workers_get_past_blocked_keys_and_hand_them_over
            }
            stalls {
                a_slow_key_holds_back_nothing_or_is_reported
                a_failing_key_holds_back_nothing_or_is_reported
                delayed_messages_under_at_most_once_hold_back_nothing_or_are_reported
            }
            dead_letters {
                a_dead_letter_is_the_message_as_it_was_sent
                a_dead_letter_says_why_and_from_where
                a_dead_letter_frees_its_key
                dead_letters_can_go_to_another_address
                a_discarded_message_is_counted_and_gone
            }
            copy_first {
                a_refused_dead_letter_is_reported_and_holds_up_no_other
                a_refused_dead_letter_is_tried_at_a_pace_until_it_arrives
                the_original_of_a_refused_dead_letter_survives_a_restart
                the_original_of_a_refused_dead_letter_survives_an_abrupt_stop
            }
            bad_input {
                an_empty_body_is_undecodable
                a_body_that_is_not_json_is_undecodable
                a_body_without_the_arguments_is_undecodable
                a_deeply_nested_body_is_undecodable
                an_oversized_body_is_too_large
                an_operation_that_is_not_served_is_unknown
            }
            crash_guard {
                a_deadly_message_is_dead_lettered_and_its_bystanders_are_handled
                a_message_that_outlives_four_deaths_is_handled
                deployments_that_cancel_a_message_never_dead_letter_it
            }
            shutdown {
                running_handlers_finish_and_settle
                a_handler_can_still_send_while_draining
                a_fault_while_draining_is_settled_as_any_other
                unstarted_messages_go_back_uncharged
                cancelled_messages_go_back_uncharged
                a_clean_stop_under_load_leaves_nothing_to_run_again
                exit_meets_the_deadline_with_the_broker_gone
            }
            reconnects {
                sending_and_consuming_resume_after_every_cut
                an_outage_is_reported_for_as_long_as_it_lasts
                an_outage_is_noticed_by_a_worker_that_is_full
                a_handler_that_outlives_its_connection_settles_no_other_message
                a_waiting_key_keeps_its_count_and_its_order_through_an_outage
                a_send_fails_during_an_outage_and_the_producer_then_resumes
                a_worker_does_not_start_without_its_broker
            }
            callbacks {
                on_success_gets_the_message_the_attempt_and_the_time_taken
                on_failure_tells_a_retry_from_the_end
                a_callback_runs_after_the_settlement_and_holds_up_nothing
                a_callback_that_panics_changes_nothing
                report_to_posts_each_outcome_to_another_address
            }
            holding_back {
                a_paused_worker_starts_nothing_and_then_resumes
                an_open_breaker_charges_no_probe_and_keeps_keys_in_order
            }
            traces {
                trace_context_survives_retries_and_the_dead_letter
            }
        }
    };
}

/// Passes the list of the cases that need an [`Admin`](wirecall_core::transport::Admin) to another
/// macro.
#[doc(hidden)]
#[macro_export]
macro_rules! __admin_cases {
    ($then:path) => {
        $then! {
            looking {
                stats_count_what_is_ready_delayed_and_dead
                stats_tell_what_is_in_flight_or_say_that_they_cannot
                looking_at_a_missing_queue_is_an_error_and_creates_nothing
                peeking_again_and_again_loses_nothing_and_charges_nothing
                a_peek_shows_nothing_that_is_handled
                dead_letters_are_listed_whole_however_often
                a_listing_that_is_cut_short_leaves_every_dead_letter
                a_dead_letter_with_no_record_is_listed_too
            }
            mending {
                a_redrive_keeps_each_message_and_its_order_and_resets_its_attempts
                a_redrive_ends_though_its_messages_fail_again_at_once
                a_redrive_or_a_purge_can_pick_by_id_and_by_reason
                a_newer_format_is_dead_lettered_and_redriven_whole_and_never_handled
                a_redrive_that_cannot_store_leaves_every_dead_letter
                dead_letters_that_are_kept_elsewhere_can_be_redriven
                a_purge_of_another_queue_spares_what_may_be_live
                a_redrive_that_is_dropped_halfway_loses_nothing
                a_move_takes_every_message_in_order_and_ends
                a_move_that_cannot_store_leaves_every_message
                a_move_that_follows_goes_on_through_an_outage
            }
            key_tools {
                a_key_with_a_few_messages_is_listed_with_or_without_a_worker
                a_key_with_a_backlog_is_listed_with_or_without_a_worker
                a_binary_key_is_listed_retried_and_skipped
                a_retry_applies_once_to_a_key_with_a_few_messages
                a_retry_applies_once_to_a_key_with_a_backlog
                a_retry_needs_no_running_worker
                a_skip_applies_once_to_a_key_with_a_few_messages
                a_skip_applies_once_to_a_key_with_a_backlog
                a_skip_needs_no_running_worker
                a_command_for_a_key_that_is_not_blocked_does_nothing
                stats_count_blocked_keys_and_parked_messages
                a_move_takes_a_parked_backlog_in_order
                a_dead_letter_blocks_its_key_until_it_is_redriven
                a_dead_letter_blocks_its_key_until_it_is_skipped
            }
        }
    };
}
