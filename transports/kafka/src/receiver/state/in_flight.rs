//! The records that the core has received and not settled, by their receipts.

use slab::Slab;
use wirecall_core::transport::Receipt;

use super::AssignmentId;
use crate::record::RawRecord;

/// The low 32 bits of a receipt are its slot in the slab. The high 32 bits count deliveries, so a
/// receipt differs from those that had its slot before.
#[derive(Default)]
pub(super) struct InFlightTable {
    records: Slab<InFlight>,
    deliveries: u32,
}

struct InFlight {
    receipt: Receipt,
    assignment: AssignmentId,
    /// The record is kept so that a release can put it back in its partition's buffer.
    raw: RawRecord,
    recalled: bool,
}

impl InFlightTable {
    pub(super) fn insert(&mut self, assignment: AssignmentId, raw: RawRecord) -> Receipt {
        let entry = self.records.vacant_entry();
        self.deliveries = self.deliveries.wrapping_add(1);
        let receipt = Receipt(u64::from(self.deliveries) << 32 | entry.key() as u64);
        entry.insert(InFlight { receipt, assignment, raw, recalled: false });
        receipt
    }

    /// Returns the assignment and the offset of a record, if it is still in flight.
    pub(super) fn get(&self, receipt: Receipt) -> Option<(AssignmentId, i64)> {
        let record = self.records.get(slot(receipt)).filter(|record| record.receipt == receipt)?;
        Some((record.assignment, record.raw.offset))
    }

    /// Removes a record that [`Self::get`] has just found.
    pub(super) fn remove(&mut self, receipt: Receipt) -> RawRecord {
        self.records.remove(slot(receipt)).raw
    }

    /// Returns the receipts of revoked assignments that no earlier call has returned.
    pub(super) fn recall(&mut self, is_revoked: impl Fn(AssignmentId) -> bool) -> Vec<Receipt> {
        let mut receipts = Vec::new();
        for (_, record) in &mut self.records {
            if !record.recalled && is_revoked(record.assignment) {
                record.recalled = true;
                receipts.push(record.receipt);
            }
        }
        receipts
    }
}

fn slot(receipt: Receipt) -> usize {
    receipt.0 as u32 as usize
}
