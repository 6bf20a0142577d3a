//! Delivers records to the core, and applies its settlements.

use std::time::Duration;

use bytes::Bytes;
use wirecall_core::{
    Result,
    transport::{Delivery, Progress, Receipt, Room, Settlement},
};

use super::{
    Clock, CommitTicket, ConsumerState, Usage,
    in_flight::Wait,
    parked::Taken,
    partition::{Next, Sources},
};

/// The result of [`ConsumerState::settle`].
pub(in crate::receiver) enum SettleOutcome {
    /// The settlement is applied, and the next periodic commit will store any change.
    Applied,
    /// The settlement is applied, but it has succeeded only once this ticket is committed.
    NeedsCommit(CommitTicket),
    /// The receipt was settled before, or its partition was removed. No record was settled.
    Stale,
}

impl ConsumerState {
    /// Takes as many records as fit in `room`, from each partition in turn. Also returns how long
    /// it is until the next record of the delay topic, or the next parked record, is due.
    pub(in crate::receiver) fn deliver(
        &mut self,
        room: Room,
        clock: &impl Clock,
    ) -> Result<(Vec<Delivery>, Option<Duration>)> {
        self.check_failure()?;
        self.check_move()?;
        let (mut buffered, mut catching_up) = (0, Usage::default());
        for partition in self.partitions.values() {
            buffered += partition.buffered();
            catching_up += partition.parked_totals().in_flight;
        }
        let may_park_delayed = self.at_most_once && self.can_park();
        let mut deliveries = Vec::with_capacity(buffered.min(room.messages));
        let (mut bytes, mut next_due) = (0, None::<Duration>);
        let start = self.round_robin_start;
        let in_turn = self.partitions.range(start..).chain(self.partitions.range(..start));
        let ids: Vec<_> = in_turn.map(|(id, _)| *id).collect();
        let commit_must_wait = self.commit_must_wait();
        for id in ids {
            let partition = self.partitions.get_mut(&id);
            let Some(partition) = partition.filter(|it| !self.keys_topic.holds_up(it)) else {
                continue;
            };
            if self.has_crash_guard && !partition.claim() {
                // The end of each commit leads to this call, so a request in vain would never rest.
                self.commit_requested[partition.role() as usize] |= !commit_must_wait(partition);
                continue;
            }
            while deliveries.len() < room.messages && bytes < room.bytes {
                let sources = Sources {
                    at_most_once: self.at_most_once,
                    parked: partition.has_parked() && self.parking.may_catch_up(catching_up),
                    parks_delayed: may_park_delayed
                        && (partition.has_parked()
                            || self.parking.has_enough_delayed(self.in_flight.delayed())),
                };
                let (taken, was_parked) = match partition.take_next(sources, clock)? {
                    Next::Record(raw, retry_state) => {
                        (Taken { raw, retry_state, max_crashes: u32::MAX }, false)
                    }
                    Next::Parked(taken) => (taken, true),
                    Next::Nothing => break,
                    Next::DueIn(wait) => {
                        next_due = Some(next_due.map_or(wait, |earlier| earlier.min(wait)));
                        break;
                    }
                };
                let (usage, is_held) =
                    (Usage::of(&taken.raw), taken.retry_state != Progress::default());
                let receipt = self.in_flight.insert(id, taken.raw.clone());
                let delivery = partition.delivery(receipt, taken, clock);
                if was_parked {
                    catching_up += usage;
                    self.catch_up.full_since = None;
                } else if (is_held || !delivery.wait.is_zero()) && !self.parking.moves {
                    let record = self.in_flight.get(receipt);
                    let wait = record.map(|it| partition.note_wait(&it.raw, &delivery, is_held));
                    let wait = wait.filter(|&wait| wait == Wait::Held || self.at_most_once);
                    self.in_flight.set_wait(receipt, wait.unwrap_or(Wait::None));
                    self.parking.needs_review |= wait.is_some();
                }
                let held_keys = &self.parking.held_keys;
                if !held_keys.is_empty()
                    && delivery.message.key_bytes().is_some_and(|key| held_keys.contains(key))
                {
                    // The next commit lists the record, so that the tools count it for its key.
                    partition.touch();
                    self.parking.needs_review = true;
                }
                bytes += usage.bytes;
                deliveries.push(delivery);
                self.round_robin_start = id + 1;
            }
        }
        if self.parking.needs_review {
            self.review(clock.now());
        }
        self.receiver_waiting = deliveries.is_empty();
        Ok((deliveries, next_due))
    }

    pub(in crate::receiver) fn is_receiver_waiting(&self) -> bool {
        self.receiver_waiting
    }

    /// Whether a receipt can still be settled.
    pub(in crate::receiver) fn is_live(&self, receipt: Receipt) -> bool {
        self.in_flight.get(receipt).is_some_and(|it| self.partitions.contains_key(&it.assignment))
    }

    /// Applies a settlement. The copy of a retry or a dead letter must be stored already. After a
    /// batch of settlements, call [`Self::review`] before anything is committed.
    pub(in crate::receiver) fn settle(
        &mut self,
        receipt: Receipt,
        settlement: &Settlement,
        clock: &impl Clock,
    ) -> SettleOutcome {
        let Some(record) = self.in_flight.get(receipt) else { return SettleOutcome::Stale };
        let id = record.assignment;
        self.parking.needs_review |= record.wait != Wait::None;
        let Some(partition) = self.partitions.get_mut(&id) else {
            self.in_flight.remove(receipt);
            return SettleOutcome::Stale;
        };
        let needs_commit = match settlement {
            Settlement::Done(_) => {
                partition.finish(&self.in_flight.remove(receipt), clock);
                // Under at least once an ack need not wait. If its commit is lost, so are those of
                // all later records of its partition, so they run again in order.
                self.at_most_once
            }
            Settlement::Retry { .. } | Settlement::DeadLetter { .. } => {
                partition.finish(&self.in_flight.remove(receipt), clock);
                true
            }
            Settlement::Hold { attempts, wait, error, .. } => {
                // A wait of zero would give the due time zero. The metadata counts due times from
                // the earliest, so all the others would then take many more bytes.
                let retry_state = clock.due_after(*attempts, (*wait).max(Duration::from_nanos(1)));
                let key = record.raw.message_key();
                if partition.hold(&record.raw, retry_state, error.as_deref(), clock) {
                    self.parking.to_recall.extend(key.map(Bytes::copy_from_slice));
                    self.parking.has_recalls = true;
                    self.in_flight.want_one_back(receipt);
                } else if key.is_some() {
                    self.in_flight.set_wait(receipt, Wait::Held);
                    self.parking.needs_review = true;
                    self.keys_topic.is_needed = true;
                }
                true
            }
            Settlement::Release(_) => {
                partition.requeue(self.in_flight.remove(receipt), clock);
                false
            }
        };
        if !needs_commit {
            return SettleOutcome::Applied;
        }
        self.commit_requested[partition.role() as usize] = true;
        SettleOutcome::NeedsCommit(partition.commit_ticket(id))
    }

    /// Sets a record's crash count and requests a commit. Returns `None` if the receipt is stale.
    pub(in crate::receiver) fn mark(
        &mut self,
        receipt: Receipt,
        crashes: u32,
    ) -> Option<CommitTicket> {
        let record = self.in_flight.get(receipt)?;
        let partition = self.partitions.get_mut(&record.assignment)?;
        partition.set_crash_count(record.raw.offset, crashes);
        self.commit_requested[partition.role() as usize] = true;
        Some(partition.commit_ticket(record.assignment))
    }

    /// Drops a record in flight after the core was told that its receipt is stale.
    pub(in crate::receiver) fn forget(&mut self, receipt: Receipt) {
        if self.in_flight.get(receipt).is_some() {
            self.in_flight.remove(receipt);
        }
    }
}
