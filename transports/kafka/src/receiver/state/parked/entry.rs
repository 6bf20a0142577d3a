//! One parked key: its stored row, and how far it has got in catching up.

use std::ops::RangeInclusive;

use wirecall_core::transport::Progress;

use crate::{
    offsets::{Row, SUSPECT_WINDOW, Tail},
    receiver::state::Usage,
};

/// A key's window follows the number of records that it finishes in this many milliseconds.
const WINDOW_PERIOD: u64 = 500;
/// The window of a key whose first record has succeeded.
const MIN_WINDOW: usize = 8;
/// About how much memory an entry takes with its indexes, apart from its texts and its list.
const ENTRY_BYTES: usize = 384;

/// What a parked key waits for, and so which index of the table has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Waits {
    /// For its records in flight to be settled.
    #[default]
    ForSettlement,
    /// For this time, in Unix milliseconds.
    ForTime(u64),
    /// For this pass of the scan to reach this offset.
    ForScan { pass: u64, from: i64 },
    /// For the scan to find its next record, which is at this offset at the latest.
    InScan { until: i64 },
}

#[derive(Default)]
pub(super) struct Entry {
    pub(super) row: Row,
    pub(super) waits: Waits,
    /// Unless the entry is recalled, the records in flight are the first that the row lists.
    pub(super) in_flight: Usage,
    /// Whether all records in flight must come back before the key delivers any more.
    pub(super) is_recalled: bool,
    /// No record of the key is finished from this offset on, so a tail may start here.
    pub(super) unfinished_from: i64,
    /// The last pass of the scan that the key has joined, and when its turn in that pass ends.
    pub(super) turn: Option<(u64, u64)>,
    window: Window,
    /// If the row is inherited, the offset below which the last owner had delivered its records,
    /// and how many more it may have delivered since its last commit.
    suspects: Option<(i64, i64)>,
}

/// How many records a key may have in flight. A slow key stays narrow, since its records would
/// take room from the other keys that catch up.
#[derive(Default)]
struct Window {
    /// Zero stands for one record: the first must succeed before others follow.
    size: usize,
    /// How many records were finished in the period that ends at `period_end`.
    finished: usize,
    period_end: u64,
}

impl Entry {
    pub(super) fn new(row: Row, unfinished_from: i64) -> Self {
        Self { row, unfinished_from, ..Self::default() }
    }

    /// The entry of a row that the last owner stored, with the checkpoint's `next_offset`.
    pub(super) fn inherited(row: Row, next_offset: i64, now: u64) -> Self {
        let from = row.tail.map_or(next_offset, |tail| tail.from);
        let entry = Self::new(row, from);
        // The records of a key that is not due were not running, even if they are listed.
        let running_below = if entry.due() > now { 0 } else { from };
        Self { suspects: Some((running_below, SUSPECT_WINDOW)), ..entry }
    }

    pub(super) fn size(&self) -> usize {
        let Row { key, listed, id, error, .. } = &self.row;
        let texts: usize = [id, error].into_iter().flatten().map(|text| text.len()).sum();
        ENTRY_BYTES + key.len() + texts + size_of_val(&listed[..])
    }

    /// When every record of the row may run.
    pub(super) fn due(&self) -> u64 {
        self.row.listed.iter().map(|(_, progress)| progress.due).max().unwrap_or(0)
    }

    /// The offsets among which the key's next record to deliver is, if it has one.
    pub(super) fn wanted(&self) -> Option<RangeInclusive<i64>> {
        let listed = self.row.listed.get(self.in_flight.records).map(|&(at, _)| at..=at);
        listed.or(self.row.tail.map(|tail| tail.from..=tail.last))
    }

    pub(super) fn is_window_full(&self, limit: Usage) -> bool {
        self.in_flight.reaches(limit.with_at_most(self.window.size.max(1)))
    }

    /// Whether every record is in flight, and none of them has failed.
    pub(super) fn has_caught_up(&self) -> bool {
        !self.is_recalled && self.wanted().is_none() && self.row.head().is_none()
    }

    pub(super) fn list(&mut self, offset: i64, retry_state: Progress) {
        let position = self.row.listed.partition_point(|&(listed, _)| listed < offset);
        self.row.listed.insert(position, (offset, retry_state));
    }

    /// Lists the next record of the tail, which the scan has found at `offset`. Returns how many
    /// records the tail should have had and did not, once it has ended.
    pub(super) fn list_from_tail(&mut self, offset: i64) -> u64 {
        let Some(Tail { last, count, .. }) = self.row.tail.take() else { return 0 };
        self.row.listed.push((offset, Progress::default()));
        if offset == last {
            return count - 1;
        }
        self.row.tail = Some(Tail { from: offset + 1, last, count: (count - 1).max(1) });
        0
    }

    /// The highest crash count that the last owner can have left to the record at `offset`, which
    /// is being delivered. Without this, one crash would make a whole backlog suspect.
    pub(super) fn max_crashes(&mut self, offset: i64) -> u32 {
        match &mut self.suspects {
            Some((running_below, left)) if offset >= *running_below => {
                *left -= 1;
                u32::from(*left >= 0)
            }
            _ => u32::MAX,
        }
    }

    /// Removes a listed record.
    pub(super) fn finish(&mut self, offset: i64, now: u64) {
        self.row.listed.retain(|&(listed, _)| listed != offset);
        self.unfinished_from = self.unfinished_from.max(offset + 1);
        let Window { size, finished, period_end } = &mut self.window;
        if now >= *period_end {
            (*size, *finished, *period_end) = (*finished.min(size), 0, now + WINDOW_PERIOD);
        }
        (*size, *finished) = ((*size + 1).max(MIN_WINDOW), *finished + 1);
    }

    /// Removes the listed records below `offset` that are not in flight, because the log no longer
    /// has them. Returns how many they are.
    pub(super) fn drop_listed_below(&mut self, offset: i64) -> u64 {
        let waiting = &self.row.listed[self.in_flight.records..];
        let gone = waiting.partition_point(|&(listed, _)| listed < offset);
        self.row.listed.drain(self.in_flight.records..self.in_flight.records + gone);
        gone as u64
    }

    /// Removes the part of the tail below `offset`. Returns how many records that surely had.
    pub(super) fn drop_tail_below(&mut self, offset: i64) -> u64 {
        let gone = self.row.tail.take_if(|tail| tail.last < offset);
        self.skip_to(offset);
        gone.map_or(0, |tail| tail.count)
    }

    /// Notes that the tail has no record below `offset`.
    pub(super) fn skip_to(&mut self, offset: i64) {
        if let Some(tail) = &mut self.row.tail {
            tail.from = offset.clamp(tail.from, tail.last);
        }
    }

    /// Ends a recall once no record is in flight. As many records as possible go back from the
    /// list to the tail, so that the row's size does not depend on their number.
    pub(super) fn end_recall(&mut self) {
        (self.is_recalled, self.window) = (false, Window::default());
        let Row { listed, tail, .. } = &mut self.row;
        let must_stay = |&(offset, progress): &(i64, Progress)| {
            offset < self.unfinished_from || progress != Progress::default()
        };
        let kept = listed.iter().rposition(must_stay).map_or(0, |position| position + 1);
        if let (Some(&(from, _)), Some(&(last, _))) = (listed.get(kept), listed.last()) {
            let (last, count) = tail.map_or((last, 0), |tail| (tail.last, tail.count));
            *tail = Some(Tail { from, last, count: count + (listed.len() - kept) as u64 });
            listed.truncate(kept);
        }
        listed.shrink_to_fit();
    }
}
