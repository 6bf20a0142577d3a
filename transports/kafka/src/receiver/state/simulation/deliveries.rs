//! The steps of the core: receiving, settling, marking, and hearing of recalls.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use wirecall_core::{
    Message,
    transport::{Delivery, Progress, Receipt, Room, Settlement},
};

use super::{Simulation, commits::CommitWaiter, model::Change};
use crate::{
    Record,
    receiver::state::{Clock, CommitTicket, SettleOutcome},
};

/// The commit metadata can list at least this many records, because an entry and its retry state
/// take less than 20 of the list's 2,000 bytes.
const SURELY_LISTED: usize = 100;

/// A delivery that the core holds.
#[derive(Clone, Copy)]
pub(super) struct Received {
    pub(super) receipt: Receipt,
    /// The partition's index in the model.
    partition: usize,
    assignment: usize,
    offset: i64,
    recalled: bool,
}

impl Simulation<'_> {
    pub(super) fn deliver(&mut self, room: Room) {
        self.claim_partitions();
        let (deliveries, next_due) = self.worker.state.deliver(room, &self.clock).unwrap();
        assert!(
            deliveries.len() <= room.messages,
            "bounds: more deliveries than there is room for"
        );
        assert_eq!(self.worker.state.is_receiver_waiting(), deliveries.is_empty());
        let (mut bytes, mut served) = (0, BTreeSet::new());
        for delivery in &deliveries {
            assert!(bytes < room.bytes, "bounds: more bytes than there is room for");
            let received = self.check_delivery(delivery);
            bytes += self.partitions[received.partition].template.size();
            served.insert(received.assignment);
            self.worker.received.push(received);
        }
        (0..self.partitions.len()).for_each(|index| self.check_fairness(index, &served));
        if deliveries.len() < room.messages && bytes < room.bytes {
            (0..self.partitions.len()).for_each(|index| self.check_held_back(index, next_due));
        }
        self.check_drain_wait();
    }

    /// Checks that a delivery is the lowest ready record of its partition, and puts it in flight.
    fn check_delivery(&mut self, delivery: &Delivery) -> Received {
        let record = delivery.message.properties::<Record>().unwrap();
        let (name, offset) = ((record.topic().into(), record.partition()), record.offset());
        let index = self.partitions.iter().position(|partition| partition.name == name).unwrap();
        let partition = &mut self.partitions[index];
        let is_first = partition.assignment.as_ref().is_some_and(|it| !it.has_delivered);
        if is_first && self.intent.guards {
            let is_owned = partition.is_committed_as_owned();
            assert!(is_owned, "crash guard: {name:?} delivers before a commit names an owner");
        }
        let Some(assignment) = partition.assignment.as_mut().filter(|it| !it.revoked) else {
            panic!("revocation: {name:?} delivers {offset} though it is revoked");
        };
        let Some(&held) = assignment.unsettled.get(&offset) else {
            panic!("settled twice: {name:?} delivers {offset}, which is settled");
        };
        assert!(
            assignment.in_flight.insert(offset),
            "settled twice: {offset} is in flight already"
        );
        let lowest = assignment.ready.pop_first();
        assert_eq!(
            Some(offset),
            lowest,
            "order: {name:?} does not deliver its lowest ready record"
        );
        assert!(partition.log[&offset] <= self.clock.0, "delay: {name:?} delivers {offset} early");
        assert!(assignment.in_flight.len() <= 2000, "bounds: {name:?} has too many in flight");

        let in_headers = partition.in_headers;
        let is_held = held != Progress::default();
        let as_delivered = |state: Progress| (state.attempts, self.clock.time_until(state));
        let found = (delivery.attempts, delivery.wait);
        if !partition.retry_states_overflowed || found != as_delivered(in_headers) {
            let expected = as_delivered(if is_held { held } else { in_headers });
            assert_eq!(found, expected, "retry state: {name:?} at {offset}");
        }

        let was_released = offset < assignment.delivered_below;
        let is_inherited = !was_released && offset < partition.delivered_below;
        assignment.skip_below(offset);
        assignment.has_delivered = true;
        assignment.delivered_below = assignment.delivered_below.max(offset + 1);
        partition.delivered_below = partition.delivered_below.max(offset + 1);
        let received = Received {
            receipt: delivery.receipt,
            partition: index,
            assignment: assignment.id,
            offset,
            recalled: false,
        };
        self.check_crash_count(index, offset, delivery.crashes);
        self.reach_if(was_released, "a released record is delivered again");
        self.reach_if(is_inherited, "an unsettled record is delivered to the next owner");
        self.reach_if(
            is_inherited && delivery.attempts > in_headers.attempts,
            "a retry state reaches the next owner",
        );
        self.reach_if(
            (1..in_headers.attempts).contains(&held.attempts),
            "a hold has fewer attempts than the headers",
        );
        self.reach_if(
            (1..held.attempts).contains(&in_headers.attempts),
            "the checkpoint has more attempts than the headers",
        );
        received
    }

    /// Checks that no other partition gets two turns while this one surely has a record to deliver.
    /// `served` has the ids of the assignments that have just delivered.
    fn check_fairness(&mut self, index: usize, served: &BTreeSet<usize>) {
        let partition = &mut self.partitions[index];
        let Some(assignment) = &mut partition.assignment else { return };
        let is_waiting = !served.contains(&assignment.id)
            && !assignment.revoked
            && (assignment.has_delivered || !self.intent.guards)
            && assignment.ready.first().is_some_and(|first| partition.log[first] <= self.clock.0)
            && assignment
                .unsettled
                .range(..partition.delivered_below)
                .nth(SURELY_LISTED - 1)
                .is_none();
        if !is_waiting {
            return assignment.overtaken_by.clear();
        }
        for &other in served {
            let is_first_turn = assignment.overtaken_by.insert(other);
            assert!(is_first_turn, "fairness: {:?} does not get its turn", partition.name);
        }
        self.reach_if(!served.is_empty(), "a partition waits for its turn");
    }

    /// Checks that a partition has a reason if it kept a ready record although there was room.
    fn check_held_back(&mut self, index: usize, next_due: Option<Duration>) {
        let partition = &mut self.partitions[index];
        let Some(assignment) = partition.assignment.as_mut().filter(|it| !it.revoked) else {
            return;
        };
        let waits_for_claim = self.intent.guards
            && !assignment.has_delivered
            && self.worker.state.is_commit_requested(partition.role);
        let Some(&offset) = assignment.ready.first() else {
            if !waits_for_claim {
                assignment.skip_below(i64::MAX);
            }
            return;
        };
        let wait = Duration::from_millis(partition.log[&offset].saturating_sub(self.clock.0));
        let listed = || assignment.unsettled.range(..partition.delivered_below).count();
        let reason = if waits_for_claim {
            "a delivery waits for the crash guard's commit"
        } else if !wait.is_zero() {
            assert!(
                next_due.is_some_and(|due| due <= wait),
                "progress: the core would sleep too long"
            );
            "a delayed record is not due"
        } else if offset >= assignment.delivered_below && listed() >= SURELY_LISTED {
            "the commit metadata is full"
        } else {
            panic!("lost: {:?} does not deliver the unsettled record {offset}", partition.name);
        };
        self.reach_if(true, reason);
    }

    /// Settles any one of the core's deliveries, in any way.
    pub(super) fn settle_any(&mut self) {
        let Some(at) = self.rng.choice(0..self.worker.received.len()) else { return };
        let settlement = self.any_settlement(self.worker.received[at].receipt);
        self.settle(at, &settlement);
    }

    pub(super) fn ack_all(&mut self) {
        while let Some(last) = self.worker.received.last() {
            self.settle(self.worker.received.len() - 1, &Settlement::Done(last.receipt));
        }
    }

    fn any_settlement(&mut self, receipt: Receipt) -> Settlement {
        let message = || Arc::new(Message::default());
        let attempts = self.rng.u32(1..100);
        let wait = Duration::from_millis([0, 500, 60_000][self.rng.usize(..3)]);
        match self.rng.u8(..10) {
            0..2 => Settlement::Release(receipt),
            2..4 => Settlement::hold(receipt, attempts, wait),
            4 => Settlement::retry(receipt, message(), attempts, wait),
            5 => Settlement::dead_letter(Some(receipt), message()),
            _ => Settlement::Done(receipt),
        }
    }

    /// Settles the delivery at the index `at` of `received`.
    fn settle(&mut self, at: usize, settlement: &Settlement) {
        let received = self.worker.received[at];
        let Received { receipt, offset, .. } = received;
        let is_live = self.is_assigned(received.partition, received.assignment);
        let says_live = self.worker.state.is_live(receipt);
        let outcome = self.worker.state.settle(receipt, settlement, &self.clock);
        let says_stale = matches!(outcome, SettleOutcome::Stale);
        assert!(
            says_live == is_live && says_stale != is_live,
            "stale receipt: a receipt must be stale exactly if its assignment has ended"
        );
        if !is_live || !matches!(settlement, Settlement::Hold { .. }) {
            self.worker.received.swap_remove(at);
            self.worker.used_receipts.push(receipt);
        }
        let current = self.partitions[received.partition].assignment.as_mut();
        let is_reassigned = current.is_some();
        let Some(assignment) = current.filter(|_| is_live) else {
            self.reach_if(!is_reassigned, "a receipt outlives its partition");
            self.reach_if(
                is_reassigned,
                "a receipt outlives its partition, which is assigned again",
            );
            return;
        };

        let is_out_of_order = assignment.in_flight.first() != Some(&offset);
        match *settlement {
            Settlement::Release(_) => {
                assignment.in_flight.remove(&offset);
                assignment.ready.insert(offset);
            }
            Settlement::Hold { attempts, wait, .. } => {
                let held = Progress::new(attempts, self.clock.0 + (wait.as_millis() as u64).max(1));
                assignment.unsettled.insert(offset, held);
                assignment.changes.push(Change::Held(offset, held));
            }
            _ => {
                assignment.in_flight.remove(&offset);
                assignment.unsettled.remove(&offset);
                assignment.changes.push(Change::Settled(offset));
            }
        }
        let (needs_commit, situation) = match settlement {
            Settlement::Done(_) => {
                (self.intent.at_most_once, is_out_of_order.then_some("an ack out of order"))
            }
            Settlement::Release(_) => (false, None),
            Settlement::Hold { .. } => (true, Some("a hold")),
            Settlement::Retry { .. } => (true, Some("a retry")),
            Settlement::DeadLetter { .. } => (true, Some("a dead letter")),
        };
        situation.into_iter().for_each(|situation| self.reach_if(true, situation));
        let waits = matches!(outcome, SettleOutcome::NeedsCommit(_));
        assert_eq!(waits, needs_commit, "durability: whether {settlement:?} waits for a commit");
        if let SettleOutcome::NeedsCommit(ticket) = outcome {
            self.wait_for_commit(ticket, received, Some(receipt));
        }
    }

    /// Uses a receipt a second time. Later checks would fail if that changed any record.
    pub(super) fn settle_used_receipt(&mut self) {
        let Some(&receipt) = self.rng.choice(&self.worker.used_receipts) else { return };
        let settlement = self.any_settlement(receipt);
        let state = &mut self.worker.state;
        let is_refused = !state.is_live(receipt)
            && matches!(state.settle(receipt, &settlement, &self.clock), SettleOutcome::Stale)
            && state.mark(receipt, 2).is_none();
        assert!(is_refused, "stale receipt: a receipt can be used twice");
        state.forget(receipt);
        self.reach_if(true, "a receipt is used twice");
    }

    pub(super) fn mark(&mut self) {
        let received = self.rng.choice(&self.worker.received).filter(|_| self.intent.guards);
        let Some(&received) = received else { return };
        let crashes = self.rng.u32(..6);
        let ticket = self.worker.state.mark(received.receipt, crashes);
        let is_live = self.is_assigned(received.partition, received.assignment);
        assert_eq!(ticket.is_some(), is_live, "stale receipt: only a live receipt can be marked");
        if let (Some(ticket), Some(assignment)) =
            (ticket, &mut self.partitions[received.partition].assignment)
        {
            assignment.changes.push(Change::Marked(received.offset, crashes));
            self.wait_for_commit(ticket, received, None);
            self.reach_if(true, "a mark");
        }
    }

    fn wait_for_commit(&mut self, ticket: CommitTicket, of: Received, receipt: Option<Receipt>) {
        let (model, state) = (&self.partitions[of.partition], &self.worker.state);
        assert!(state.is_commit_requested(model.role), "progress: no commit is requested");
        assert_eq!(state.is_committed(&ticket), None, "durability: committed before any commit");
        let changes = model.assignment.as_ref().map_or(0, |assignment| assignment.changes.len());
        let Received { partition, assignment, .. } = of;
        self.worker.waiters.push(CommitWaiter { ticket, receipt, partition, assignment, changes });
    }

    /// Checks that each delivery of a revoked or removed partition is recalled exactly once.
    pub(super) fn recall(&mut self) {
        let mut expected = Vec::new();
        for received in &mut self.worker.received {
            let current = self.partitions[received.partition].assignment.as_ref();
            let is_kept = current.is_some_and(|it| it.id == received.assignment && !it.revoked);
            if !is_kept && !std::mem::replace(&mut received.recalled, true) {
                expected.push(received.receipt);
            }
        }
        let mut recalled = self.worker.state.recall(&self.clock).unwrap();
        recalled.sort_unstable();
        expected.sort_unstable();
        assert_eq!(recalled, expected, "revocation: the wrong receipts are recalled");
        self.reach_if(!recalled.is_empty(), "a receipt is recalled");
    }
}
