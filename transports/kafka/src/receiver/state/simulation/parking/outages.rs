//! Runs with one fault each, which check what the receiver does and reports meanwhile.

use wirecall_core::transport::{ReceiverStatus, Room, STALL_AFTER};

use super::{
    DAY, Reached, Simulation,
    bounds::{parked, with_keys},
    broker::{Log, LogRecord, refused},
};
use crate::{receiver::state::ConsumerState, topology::Role};

const COUNT: usize = 1000;
const WAIT: u64 = 60_000;

/// One key with `COUNT` parked records, which is due after `WAIT`.
fn with_parked_key(reached: &mut Reached) -> Simulation<'_> {
    let mut simulation = with_keys(reached, std::iter::repeat_n(0, COUNT), |_| WAIT);
    (0..5).for_each(|_| simulation.take_round(0));
    assert_eq!(parked(&mut simulation), COUNT as u64);
    simulation
}

impl Simulation<'_> {
    /// Gives the first partition to a new worker, with a record of another key to deliver.
    fn restart(&mut self, guards: bool, moves: bool) {
        self.kill();
        (self.intent.guards, self.intent.moves, self.intent.at_most_once) = (guards, moves, false);
        self.state = ConsumerState::new(&self.intent);
        self.logs[0].produce(LogRecord { key: Some(1), due: 0 }, 0);
        self.assign(0);
        self.poll(0, 1);
    }

    fn status(&mut self) -> ReceiverStatus {
        self.state.status("keys", self.clock.0)
    }

    fn error(&mut self) -> String {
        self.status().error.map(|error| error.to_string()).unwrap_or_default()
    }

    /// Delivers and finishes whatever can be delivered, and returns how many records that is.
    fn handle_all(&mut self) -> usize {
        self.deliver(usize::MAX);
        let count = self.core.jobs.len();
        self.run_handlers();
        self.settle(true);
        count
    }
}

#[test]
fn a_partition_with_parked_keys_delivers_nothing_before_the_writer_has_connected() {
    let mut reached = Reached::new();
    let mut simulation = with_parked_key(&mut reached);
    simulation.restart(false, false);
    simulation.read_keys();
    assert_eq!(simulation.handle_all(), 0);
    simulation.write_keys();
    assert_eq!(simulation.handle_all(), 1);
}

#[test]
fn a_final_commit_that_leaves_out_finished_records_is_an_error() {
    for is_revoked in [false, true] {
        let mut reached = Reached::new();
        let mut simulation = with_parked_key(&mut reached);
        simulation.restart(false, false);
        simulation.read_keys();
        simulation.state.set_writable(Err(refused()), simulation.clock.0);
        assert_eq!(simulation.handle_all(), 1);
        simulation.commit(Role::Main);
        simulation.state.check_final_commit(Role::Main).unwrap();

        match is_revoked {
            true => simulation.state.revoke(Role::Main, |_, _| true),
            false => simulation.state.close(),
        }
        simulation.commit(Role::Main);
        let error = simulation.state.check_final_commit(Role::Main).unwrap_err().to_string();
        assert!(error.contains("cannot commit `a` [0]") && error.contains("refused"), "{error}");
        simulation.write_keys();
        simulation.commit(Role::Main);
        simulation.state.check_final_commit(Role::Main).unwrap();
    }
}

#[test]
fn a_move_fails_before_it_copies_what_it_cannot_commit() {
    let mut reached = Reached::new();
    let mut simulation = with_parked_key(&mut reached);
    simulation.restart(false, true);
    simulation.read_keys();
    assert_eq!(simulation.handle_all(), 0);
    simulation.state.set_writable(Err(refused()), simulation.clock.0);
    let delivered = simulation.state.deliver(Room::new(1, usize::MAX), &simulation.clock);
    let error = delivered.map(drop).unwrap_err().to_string();
    assert!(error.contains("the move stops") && error.contains("refused"), "{error}");
}

#[test]
fn a_claim_requests_no_commit_that_would_leave_it_out() {
    let mut reached = Reached::new();
    let mut simulation = with_parked_key(&mut reached);
    simulation.restart(true, false);
    simulation.read_keys();
    simulation.state.set_writable(Err(refused()), simulation.clock.0);
    assert_eq!(simulation.handle_all(), 0);
    assert!(!simulation.state.is_commit_requested(Role::Main));

    simulation.write_keys();
    assert!(simulation.state.is_commit_requested(Role::Main));
    simulation.commit(Role::Main);
    assert_eq!(simulation.handle_all(), 1);
}

#[test]
fn a_partition_that_waits_for_its_table_has_unknown_counts_and_is_soon_a_stall() {
    let mut reached = Reached::new();
    let mut simulation = with_parked_key(&mut reached);
    simulation.restart(false, false);
    assert!(simulation.status().blocked_keys.is_some());
    let status = simulation.status();
    assert_eq!((status.blocked_keys, status.parked, status.stall.is_some()), (None, None, false));
    simulation.clock.0 += STALL_AFTER.as_millis() as u64;
    let stall = simulation.status().stall.unwrap().to_string();
    assert!(stall.contains("`a` [0]") && stall.contains("read all of `keys`"), "{stall}");

    simulation.read_keys();
    simulation.write_keys();
    let ReceiverStatus { blocked_keys, parked, stall, .. } = simulation.status();
    assert_eq!((blocked_keys, parked, stall.is_some()), (Some(1), Some(COUNT as u64), false));
}

#[test]
fn delayed_records_count_as_parked() {
    let mut reached = Reached::new();
    let mut simulation = with_keys(&mut reached, 0..0, |_| 0);
    (simulation.intent.at_most_once, simulation.state.at_most_once) = (true, true);
    let delayed = LogRecord { key: None, due: simulation.clock.0 + DAY };
    (0..COUNT).for_each(|_| simulation.logs[0].produce(delayed, 0));
    (0..5).for_each(|_| simulation.take_round(0));
    assert!(simulation.logs[0].commit.1.starts_with("wirecall/4:"));
    assert_eq!(parked(&mut simulation), COUNT as u64);
}

#[test]
fn retention_that_deletes_a_part_of_a_tail_is_reported_at_once() {
    for is_in_flight in [false, true] {
        let mut reached = Reached::new();
        let mut simulation = with_parked_key(&mut reached);
        simulation.clock.0 += WAIT;
        simulation.deliver(1);
        simulation.read();
        simulation.deliver(1);
        assert_eq!(simulation.core.jobs.len(), 1);
        if !is_in_flight {
            simulation.run_handlers();
            simulation.settle(true);
        }
        let (name, now) = (simulation.logs[0].name.clone(), simulation.clock.0);
        simulation.state.log_starts_at(&name, 1, now);
        assert_eq!(simulation.error(), "", "only the record that was delivered is gone");
        simulation.logs[0].delete(0..=499);
        simulation.state.log_starts_at(&name, 500, now);
        let error = simulation.error();
        assert!(error.contains("of the key \"0\" may have been deleted"), "{error}");

        simulation.take_rounds_until("the rest runs", |it| it.logs[0].is_all_committed());
        let error = simulation.error();
        assert!(error.contains("499 parked records of the key \"0\" were deleted"), "{error}");
    }
}

#[test]
fn a_partition_that_cannot_be_read_backs_off_and_stays_reported_while_others_are_read() {
    let mut reached = Reached::new();
    let mut simulation = with_parked_key(&mut reached);
    simulation.logs.push(Log::new((Role::Main, "a", 1)));
    (0..COUNT).for_each(|_| simulation.logs[1].produce(LogRecord { key: Some(1), due: 0 }, 0));
    simulation.core.failures.insert(1, WAIT);
    (0..5).for_each(|_| simulation.take_round(0));
    simulation.clock.0 += WAIT;
    simulation.deliver(1);

    for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
        let request = simulation.state.next_read(simulation.clock.0).unwrap();
        assert_eq!(request.partition, simulation.logs[0].name);
        simulation.state.end_read(&request, Err(refused()), simulation.clock.0);
        (0..40).for_each(|_| simulation.take_round(0));
        assert!(simulation.logs[1].is_all_committed());
        assert!(simulation.error().contains("parked keys wait for their records: refused"));
        assert_eq!(simulation.state.parked_partitions(), []);
        simulation.clock.0 += seconds * 1000;
        assert!(!simulation.state.wants_read(simulation.clock.0 - 1));
    }
    simulation.take_rounds_until("the key catches up", |it| it.logs[0].is_all_committed());
    assert_eq!(simulation.error(), "");
}
