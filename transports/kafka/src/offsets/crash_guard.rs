//! The crash guard's part of a checkpoint.
//!
//! Kafka does not say which records a dead worker was handling. So a worker commits that it owns
//! the partition before it delivers the first record, and clears that flag when it gives the
//! partition up cleanly. A worker that finds the flag set knows that the last owner died.

use std::collections::BTreeMap;

/// How many offsets past its last commit a dead worker is assumed to have read. If the record that
/// killed it is further on, the next worker dies too, but commits closer to that record.
pub(crate) const SUSPECT_WINDOW: i64 = 16_384;
/// The crash count of a record that was running, or about to run, when a worker died.
pub(crate) const MARKED: u32 = 2;
/// The most records that can have a higher count, which they get by running in isolation.
pub(crate) const MAX_ISOLATED: usize = 4;

/// The crash counts of a partition's records, and whether a worker owns the partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CrashGuardState {
    /// Whether a worker owns the partition. To the next owner, this means that the worker died.
    pub(crate) is_owned: bool,
    /// The unfinished records below this offset have the count [`MARKED`].
    pub(crate) marked_below: i64,
    /// The counts that are higher than [`MARKED`], by offset.
    pub(crate) isolated: BTreeMap<i64, u32>,
}

impl CrashGuardState {
    /// Sets the crash count of the record at `offset`.
    pub(crate) fn mark(&mut self, offset: i64, count: u32) {
        if count >= MARKED {
            self.marked_below = self.marked_below.max(offset + 1);
        }
        self.isolated.remove(&offset);
        if count > MARKED {
            if self.isolated.len() == MAX_ISOLATED {
                self.isolated.pop_last();
            }
            self.isolated.insert(offset, count);
        }
    }

    /// Returns the crash count of a record, given that a dead worker may have been handling any
    /// record below `suspect_below`.
    pub(crate) fn count(&self, offset: i64, suspect_below: i64) -> u32 {
        let by_offset =
            if offset < self.marked_below { MARKED } else { u32::from(offset < suspect_below) };
        self.isolated.get(&offset).copied().unwrap_or(by_offset)
    }

    /// Records that the worker gives the partition up cleanly. No record has killed it, so no count
    /// stays higher than it was in `inherited`.
    pub(crate) fn disown(&mut self, inherited: &Self) {
        self.isolated.retain(|offset, count| {
            *count = inherited.isolated.get(offset).map_or(0, |before| *before.min(count));
            *count > MARKED
        });
        (self.is_owned, self.marked_below) = (false, 0);
    }
}
