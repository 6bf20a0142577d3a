//! The crash guard's part of a checkpoint. No I/O.
//!
//! Kafka does not say which records a dead worker had. So a worker commits that it has the
//! partition before it lends the first, and takes that back when it leaves in good order.

use std::collections::BTreeMap;

/// How far past its last commit a worker is taken to have come. If it came further, the next one
/// dies too, and is that much nearer.
pub(crate) const REACH: i64 = 16_384;
/// The count of a record that was running, or about to, at a death.
const MARKED: u32 = 2;
/// The most records whose runs alone are counted.
pub(crate) const MAX_LONE: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Suspects {
    /// A worker has the partition. To the next one, this means that it died.
    pub(crate) is_open: bool,
    /// The unfinished records below this offset have the count 2.
    pub(crate) marked_below: i64,
    /// The higher counts, by offset.
    pub(crate) lone: BTreeMap<i64, u32>,
}

impl Suspects {
    pub(crate) fn mark(&mut self, offset: i64, count: u32) {
        if count >= MARKED {
            self.marked_below = self.marked_below.max(offset + 1);
        }
        self.lone.remove(&offset);
        if count > MARKED {
            if self.lone.len() == MAX_LONE {
                self.lone.pop_last();
            }
            self.lone.insert(offset, count);
        }
    }

    /// The count of a record, where a dead worker may have had those below `reach`.
    pub(crate) fn count(&self, offset: i64, reach: i64) -> u32 {
        let by_place = if offset < self.marked_below { MARKED } else { u32::from(offset < reach) };
        self.lone.get(&offset).copied().unwrap_or(by_place)
    }

    /// What is left once the worker has given the partition up: it has not died of any record.
    pub(crate) fn close(&mut self, inherited: &Self) {
        self.lone.retain(|offset, count| {
            *count = inherited.lone.get(offset).map_or(0, |before| *before.min(count));
            *count > MARKED
        });
        (self.is_open, self.marked_below) = (false, 0);
    }
}
