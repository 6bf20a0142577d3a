//! Runs with no faults, which check what parking costs.

use wirecall_core::transport::STALL_AFTER;

use super::{
    DAY, Reached, Simulation,
    broker::{Log, LogRecord},
};
use crate::{offsets::SUSPECT_WINDOW, receiver::state::ConsumerState, topology::Role};

/// One partition with a record for each of `keys`, whose first attempts fail for `wait` of the key.
pub(super) fn with_keys(
    reached: &mut Reached,
    keys: impl Iterator<Item = u32>,
    wait: impl Fn(u32) -> u64,
) -> Simulation<'_> {
    let mut simulation = Simulation::new(0, reached);
    (simulation.has_faults, simulation.intent.buffer_messages) = (false, 4096);
    simulation.state = ConsumerState::new(&simulation.intent);
    simulation.logs = vec![Log::new((Role::Main, "a", 0))];
    for key in keys {
        simulation.logs[0].produce(LogRecord { key: Some(key), due: 0 }, 0);
        simulation.core.failures.insert(key, wait(key));
    }
    simulation
}

pub(super) fn parked(simulation: &mut Simulation<'_>) -> u64 {
    simulation.state.status("keys", simulation.clock.0).parked.unwrap()
}

#[test]
fn a_parked_keys_state_does_not_grow_with_its_records() {
    let mut reached = Reached::new();
    let mut simulation = with_keys(&mut reached, (0..20_000).map(|n| n / 5000), |_| DAY);
    (0..40).for_each(|_| simulation.take_round(10));
    assert_eq!((parked(&mut simulation), simulation.core.jobs.len()), (20_000, 0));
    let partition = simulation.state.partitions.values().next().unwrap();
    assert!(partition.parked_totals().size < 4 * 500);
}

#[test]
fn keys_that_are_due_at_scattered_times_share_their_reads() {
    const KEYS: u32 = 5000;
    let (mut reached, wait) = (Reached::new(), |key| 10_000 + u64::from(key) * 7919 % 2000);
    let mut simulation = with_keys(&mut reached, (0..2 * KEYS).map(|n| n % KEYS), wait);
    (0..30).for_each(|_| simulation.take_round(10));
    assert!(parked(&mut simulation) > 9000);
    simulation.clock.0 += 9700;
    let mut millis = 0;
    while !simulation.logs[0].assignment.as_ref().unwrap().unfinished.is_empty() {
        simulation.read();
        simulation.deliver(usize::MAX);
        simulation.run_handlers();
        simulation.settle(true);
        (simulation.clock.0, millis) = (simulation.clock.0 + 1, millis + 1);
        assert!(millis < 3300, "the last key is more than a second late");
    }
    // A read for each key would come to 25,000,000 records. The rests allow 200 in a millisecond.
    assert!(simulation.records_read < 200 * 3000, "{} were read", simulation.records_read);
}

#[test]
fn full_tables_are_reported_as_the_cause_of_a_stall() {
    let mut reached = Reached::new();
    let mut simulation = with_keys(&mut reached, 0..6000, |_| DAY);
    simulation.state.max_table_bytes = 1 << 20;
    (0..20).for_each(|_| simulation.take_round(0));
    assert!(simulation.state.status("keys", simulation.clock.0).stall.is_none());
    simulation.take_round(STALL_AFTER.as_millis() as u64);
    let stall = simulation.state.status("keys", simulation.clock.0).stall.unwrap().to_string();
    assert!(stall.contains("parked keys take 1 MiB"), "{stall}");

    simulation.state.max_table_bytes = 4 << 20;
    (0..20).for_each(|_| simulation.take_round(0));
    let status = simulation.state.status("keys", simulation.clock.0);
    assert_eq!((status.stall.is_some(), status.blocked_keys), (false, Some(6000)));
}

#[test]
fn a_stall_is_reported_if_hung_handlers_keep_parked_keys_from_catching_up() {
    let mut reached = Reached::new();
    let mut simulation = with_keys(&mut reached, 0..3000, |_| 60_000);
    (0..10).for_each(|_| simulation.take_round(0));
    simulation.clock.0 += 60_000;
    for _ in 0..10 {
        simulation.read();
        simulation.deliver(usize::MAX);
    }
    assert!(simulation.core.jobs.len() <= 1024 + 100, "a quarter of the buffer, and held keys");
    assert!(simulation.state.status("keys", simulation.clock.0).stall.is_none());
    let later = simulation.clock.0 + STALL_AFTER.as_millis() as u64;
    let stall = simulation.state.status("keys", later).stall.unwrap().to_string();
    assert!(stall.contains("parked keys are due and cannot run"), "{stall}");
}

#[test]
fn a_parked_record_keeps_its_crash_count_and_only_the_next_ones_are_suspects() {
    const COUNT: usize = SUSPECT_WINDOW as usize + 500;
    let mut reached = Reached::new();
    let mut simulation = with_keys(&mut reached, std::iter::repeat_n(0, COUNT), |_| 60_000);
    (simulation.intent.guards, simulation.state.has_crash_guard) = (true, true);
    (0..30).for_each(|_| simulation.take_round(0));
    simulation.clock.0 += 60_000;
    simulation.deliver(1);
    simulation.read();
    simulation.deliver(1);
    simulation.state.mark(simulation.core.jobs[0].receipt, 4).unwrap();
    simulation.commit(Role::Main);

    simulation.kill();
    simulation.state = ConsumerState::new(&simulation.intent);
    simulation.take_rounds_until("every record runs", |it| it.core.crash_counts.len() == COUNT);
    let runs = simulation.core.crash_counts.chunk_by(|a, b| a == b).map(|it| (it[0], it.len()));
    assert_eq!(Vec::from_iter(runs), [(4, 1), (1, SUSPECT_WINDOW as usize), (0, 499)]);
}
