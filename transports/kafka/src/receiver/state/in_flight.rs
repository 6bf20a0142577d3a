//! The records that the core has received and not settled, by their receipts.

use slab::Slab;
use wirecall_core::transport::Receipt;

use super::{AssignmentId, Usage};
use crate::record::RawRecord;

/// The low 32 bits of a receipt are its slot in the slab. The high 32 bits count deliveries, so a
/// receipt differs from those that had its slot before.
#[derive(Default)]
pub(super) struct InFlightTable {
    records: Slab<InFlight>,
    deliveries: u32,
    /// The records whose wait is [`Wait::Delayed`].
    delayed: Usage,
}

pub(super) struct InFlight {
    receipt: Receipt,
    pub(super) assignment: AssignmentId,
    /// The record is kept so that a release can put it back in its partition's buffer.
    pub(super) raw: RawRecord,
    pub(super) wait: Wait,
    pub(super) recall: Recall,
}

/// Why the core keeps a record for a long time, if it does and has not been asked to give it back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    None,
    /// The record waits for a retry, and blocks its key.
    Held,
    /// The record is not due, and under at most once it cannot move to the delay topic.
    Delayed,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Recall {
    No,
    Wanted,
    Done,
}

impl InFlightTable {
    pub(super) fn insert(&mut self, assignment: AssignmentId, raw: RawRecord) -> Receipt {
        let entry = self.records.vacant_entry();
        self.deliveries = self.deliveries.wrapping_add(1);
        let receipt = Receipt(u64::from(self.deliveries) << 32 | entry.key() as u64);
        entry.insert(InFlight { receipt, assignment, raw, wait: Wait::None, recall: Recall::No });
        receipt
    }

    /// Returns a record, if it is still in flight.
    pub(super) fn get(&self, receipt: Receipt) -> Option<&InFlight> {
        let record = self.records.get(slot(receipt)).filter(|record| record.receipt == receipt)?;
        Some(record)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &InFlight> {
        self.records.iter().map(|(_, record)| record)
    }

    pub(super) fn delayed(&self) -> Usage {
        self.delayed
    }

    /// Sets the wait of a record that [`Self::get`] has just found.
    pub(super) fn set_wait(&mut self, receipt: Receipt, wait: Wait) {
        self.records[slot(receipt)].set_wait(wait, &mut self.delayed);
    }

    /// Has the next [`Self::recall`] return a record that [`Self::get`] has just found.
    pub(super) fn want_one_back(&mut self, receipt: Receipt) {
        self.records[slot(receipt)].want_back(&mut self.delayed);
    }

    /// Has the next [`Self::recall`] return the records for which `is_wanted` is true.
    pub(super) fn want_back(&mut self, mut is_wanted: impl FnMut(&InFlight) -> bool) {
        for (_, record) in self.records.iter_mut().filter(|(_, record)| is_wanted(record)) {
            record.want_back(&mut self.delayed);
        }
    }

    /// Removes a record that [`Self::get`] has just found.
    pub(super) fn remove(&mut self, receipt: Receipt) -> RawRecord {
        let mut record = self.records.remove(slot(receipt));
        record.set_wait(Wait::None, &mut self.delayed);
        record.raw
    }

    /// Returns the receipts that are wanted back, and that no earlier call has returned.
    pub(super) fn recall(&mut self) -> Vec<Receipt> {
        let wanted = self.records.iter_mut().filter(|(_, record)| record.recall == Recall::Wanted);
        let recall = |(_, record): (_, &mut InFlight)| {
            record.recall = Recall::Done;
            record.receipt
        };
        wanted.map(recall).collect()
    }
}

impl InFlight {
    fn want_back(&mut self, delayed: &mut Usage) {
        self.recall = self.recall.max(Recall::Wanted);
        self.set_wait(Wait::None, delayed);
    }

    fn set_wait(&mut self, wait: Wait, delayed: &mut Usage) {
        if std::mem::replace(&mut self.wait, wait) == Wait::Delayed {
            *delayed -= Usage::of(&self.raw);
        }
        if wait == Wait::Delayed {
            *delayed += Usage::of(&self.raw);
        }
    }
}

fn slot(receipt: Receipt) -> usize {
    receipt.0 as u32 as usize
}
