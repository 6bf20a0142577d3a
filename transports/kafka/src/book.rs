//! The partitions that a receiver owns and the records that it has lent, which its threads share.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use slab::Slab;
use tokio::sync::Notify;
use wirecall_core::{
    Error, Result,
    transport::{Delivery, Mark, Progress, Receipt, Room, Settlement},
};

use crate::{
    Record,
    partition::{Next, Partition, Role, Share},
    raw::Raw,
    wire,
};

/// What the main topics may have fetched ahead in all. Each partition gets a part, within reason.
const AHEAD: Share = Share { records: 2048, bytes: 8 << 20 };
const LEAST_SHARE: Share = Share { records: 64, bytes: 64 << 10 };
const DELAY_SHARE: Share = Share { records: 512, bytes: 512 << 10 };

#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) book: Mutex<Book>,
    /// For a polling thread that has fetched its share: much of that is lent.
    pub(crate) drained: Condvar,
    /// For a revoke: records were settled.
    pub(crate) settled: Condvar,
    /// For the committing threads: someone waits for a commit.
    pub(crate) commit_wanted: Condvar,
    /// For the thread that measures the lag: the receiver is closing.
    pub(crate) closed: Condvar,
    /// For `receive`: there may be something to lend.
    pub(crate) lendable: Notify,
    /// For `recalled`: partitions are revoked, or the receiver has failed.
    pub(crate) alarm: Notify,
    /// For `settle`: a commit is confirmed, or partitions are gone.
    pub(crate) committed: Notify,
}

impl Shared {
    /// Ends the receiver. The first reason counts.
    pub(crate) fn fail(&self, error: Error) {
        self.book.lock().failure.get_or_insert(error);
        self.close();
    }

    pub(crate) fn close(&self) {
        self.book.lock().closing = true;
        self.drained.notify_all();
        self.settled.notify_all();
        self.commit_wanted.notify_all();
        self.closed.notify_all();
        [&self.lendable, &self.alarm, &self.committed].into_iter().for_each(Notify::notify_waiters);
    }
}

#[derive(Default)]
pub(crate) struct Book {
    /// By a number that is new for each assignment, so that no late result reaches a later one.
    partitions: BTreeMap<u64, Partition>,
    assignments: u64,
    /// The partition that lends first next time.
    turn: u64,
    loans: Slab<Loan>,
    receipts: u32,
    /// Whether the core is waiting, with nothing that it could be lent.
    pub(crate) hungry: bool,
    /// For each role, whether someone waits for a commit.
    pub(crate) urgent: [bool; 2],
    /// For each role, whether its polling thread waits for records to be lent.
    pub(crate) crowded: [bool; 2],
    /// Whether the endpoint has a crash guard.
    pub(crate) guards: bool,
    pub(crate) closing: bool,
    pub(crate) failure: Option<Error>,
}

struct Loan {
    receipt: Receipt,
    partition: u64,
    raw: Raw,
    recalled: bool,
}

/// A change to one partition, which a commit will make durable.
pub(crate) struct Change {
    partition: u64,
    number: u64,
    committed: Arc<AtomicU64>,
}

impl Book {
    pub(crate) fn assign(&mut self, partition: Partition) {
        self.assignments += 1;
        self.partitions.insert(self.assignments, partition);
    }

    pub(crate) fn of(&mut self, role: Role) -> impl Iterator<Item = &mut Partition> {
        self.partitions.values_mut().filter(move |partition| partition.role == role)
    }

    pub(crate) fn remove_revoked(&mut self, role: Role) -> Vec<Partition> {
        let revoked = self.partitions.extract_if(.., |_, one| one.role == role && one.revoked);
        revoked.map(|(_, partition)| partition).collect()
    }

    pub(crate) fn share(&mut self, role: Role) -> Share {
        let count = self.of(role).count().max(1);
        match role {
            Role::Delay => DELAY_SHARE,
            Role::Main => Share {
                records: (AHEAD.records / count).max(LEAST_SHARE.records),
                bytes: (AHEAD.bytes / count).max(LEAST_SHARE.bytes),
            },
        }
    }

    /// How much is fetched ahead by partitions that are not paused, and have their share divided by
    /// `divisor`.
    pub(crate) fn crowd(&mut self, role: Role, divisor: usize) -> usize {
        let share = self.share(role);
        let crowded = self.of(role).filter(|one| !one.paused && one.has(share, divisor));
        crowded.map(|one| one.fetched_ahead()).sum()
    }

    /// Whether a polling thread that waits for room now has it.
    pub(crate) fn has_drained(&mut self) -> bool {
        let mut roles = [Role::Main, Role::Delay].into_iter();
        roles.any(|role| self.crowded[role as usize] && self.crowd(role, 2) == 0)
    }

    /// Lends what fits in `room`. Also returns how long until a delayed record is released.
    pub(crate) fn lend(&mut self, room: Room) -> Result<(Vec<Delivery>, Option<Duration>)> {
        let at_hand: usize = self.partitions.values().map(Partition::fetched_ahead).sum();
        let mut lent = Vec::with_capacity(at_hand.min(room.messages));
        let (mut bytes, mut soonest) = (0, None::<Duration>);
        let (later, earlier) =
            (self.partitions.range(self.turn..), self.partitions.range(..self.turn));
        let in_turn: Vec<_> = later.chain(earlier).map(|(number, _)| *number).collect();
        for number in in_turn {
            let Some(partition) = self.partitions.get_mut(&number) else { continue };
            if self.guards && !partition.open() {
                self.urgent[partition.role as usize] = true;
                continue;
            }
            while lent.len() < room.messages && bytes < room.bytes {
                let (raw, noted) = match partition.lend()? {
                    Next::Lend(raw, noted) => (raw, noted),
                    Next::Nothing => break,
                    Next::NotBefore(wait) => {
                        soonest = Some(soonest.map_or(wait, |soonest| soonest.min(wait)));
                        break;
                    }
                };
                let place = self.loans.vacant_entry();
                // The count keeps a receipt apart from those that had its place before.
                self.receipts = self.receipts.wrapping_add(1);
                let receipt = Receipt(u64::from(self.receipts) << 32 | place.key() as u64);
                bytes += raw.size();
                lent.push(delivery(receipt, raw.clone(), noted, partition));
                place.insert(Loan { receipt, partition: number, raw, recalled: false });
                self.turn = number + 1;
            }
        }
        self.hungry = lent.is_empty();
        Ok((lent, soonest))
    }

    /// The loans of revoked partitions that the core has not been told of.
    pub(crate) fn recall(&mut self) -> Vec<Receipt> {
        let is_revoked =
            |loan: &Loan| self.partitions.get(&loan.partition).is_none_or(|p| p.revoked);
        let loans = self.loans.iter_mut().filter(|(_, loan)| !loan.recalled && is_revoked(loan));
        loans
            .map(|(_, loan)| {
                loan.recalled = true;
                loan.receipt
            })
            .collect()
    }

    /// Whether a receipt can still be settled.
    pub(crate) fn is_live(&self, receipt: Receipt) -> bool {
        let loan = self.loans.get(place(receipt)).filter(|loan| loan.receipt == receipt);
        loan.is_some_and(|loan| self.partitions.contains_key(&loan.partition))
    }

    /// Enters a settlement whose copy, if it needs one, is stored. Returns the partition's number,
    /// or `None` if the receipt is stale.
    pub(crate) fn settle(&mut self, receipt: Receipt, settlement: &Settlement) -> Option<u64> {
        let loan = self.loans.get(place(receipt)).filter(|loan| loan.receipt == receipt)?;
        let (number, offset) = (loan.partition, loan.raw.offset);
        let partition = self.partitions.get_mut(&number);
        match (partition, settlement) {
            (None, _) => {
                self.loans.remove(place(receipt));
                return None;
            }
            (Some(partition), Settlement::Hold { attempts, wait, .. }) => {
                // Never due at once, which would take the other due times many more bytes.
                let wait = (*wait).max(Duration::from_nanos(1));
                partition.note(offset, Progress::after(*attempts, wait));
            }
            (Some(partition), Settlement::Release(_)) => {
                partition.give_back(self.loans.remove(place(receipt)).raw);
            }
            (Some(partition), _) => {
                self.loans.remove(place(receipt));
                partition.finish(offset);
            }
        }
        Some(number)
    }

    /// Enters a mark, and asks for its commit. `None` if the receipt is stale.
    pub(crate) fn mark(&mut self, mark: &Mark) -> Option<Change> {
        let loan =
            self.loans.get(place(mark.receipt)).filter(|loan| loan.receipt == mark.receipt)?;
        self.partitions.get_mut(&loan.partition)?.mark(loan.raw.offset, mark.crashes);
        self.hurry(loan.partition)
    }

    /// Notes in every partition that we leave in good order.
    pub(crate) fn close_partitions(&mut self) {
        self.partitions.values_mut().for_each(Partition::close);
    }

    /// Forgets a loan that the core has been told is stale.
    pub(crate) fn forget(&mut self, receipt: Receipt) {
        if self.loans.get(place(receipt)).is_some_and(|loan| loan.receipt == receipt) {
            self.loans.remove(place(receipt));
        }
    }

    /// Asks for a partition's changes so far to be committed at once.
    pub(crate) fn hurry(&mut self, number: u64) -> Option<Change> {
        let partition = self.partitions.get(&number)?;
        self.urgent[partition.role as usize] = true;
        let committed = Arc::clone(&partition.committed);
        Some(Change { partition: number, number: partition.changes, committed })
    }

    /// Whether a change is committed, or `None` while it may yet be.
    pub(crate) fn is_committed(&self, change: &Change) -> Option<bool> {
        let committed = change.committed.load(Ordering::Acquire) >= change.number;
        (committed || !self.partitions.contains_key(&change.partition)).then_some(committed)
    }
}

fn delivery(receipt: Receipt, raw: Raw, noted: Progress, partition: &Partition) -> Delivery {
    let (is_copy, crashes) = (partition.role == Role::Delay, partition.crashes(raw.offset));
    let carried = wire::progress(&raw, is_copy);
    let progress = if noted.attempts > carried.attempts { noted } else { carried };
    let message = wire::decode(raw, Arc::clone(&partition.topic), partition.index, is_copy);
    let sent_at = message.properties().and_then(Record::timestamp);

    let mut delivery = Delivery::new(receipt, message);
    (delivery.attempts, delivery.wait) = (progress.attempts, progress.wait());
    (delivery.sent_at, delivery.crashes) = (sent_at, crashes);
    // Kafka cannot tell.
    delivery.redelivered = true;
    delivery
}

fn place(receipt: Receipt) -> usize {
    receipt.0 as u32 as usize
}
