//! The records that were read again for the scan, and the cost of reading them.
//!
//! Records stay for a while after the scan has passed them, since it often returns to a key that
//! it has just left.

use std::collections::VecDeque;

use crate::{receiver::state::Usage, record::RawRecord};

// What reading costs, in microseconds of rest. Each is a few times what it takes the processor.
const SEEK_COST: u64 = 15_000;
const RECORD_COST: u64 = 5;
const BYTES_PER_MICROSECOND: u64 = 200;
/// A record that is delivered pays for reading this many like it.
const FREE_READS: u64 = 8;
/// The longest rest, in milliseconds.
const MAX_REST: u64 = 5000;

/// Every record of the log from `start` up to `end`.
#[derive(Default)]
pub(super) struct Cache {
    start: i64,
    end: i64,
    records: VecDeque<RawRecord>,
    usage: Usage,
    /// The cost of the reads since the last rest that no delivery has paid for.
    cost: u64,
    /// When the last read ended, in Unix milliseconds.
    read_at: u64,
}

fn cost_of(raw: &RawRecord) -> u64 {
    RECORD_COST + raw.size() as u64 / BYTES_PER_MICROSECOND
}

impl Cache {
    pub(super) fn covers(&self, offset: i64) -> bool {
        (self.start..self.end).contains(&offset)
    }

    /// Whether the scan can go on from `offset` with no seek.
    pub(super) fn adjoins(&self, offset: i64) -> bool {
        self.start < self.end && (self.start..=self.end).contains(&offset)
    }

    /// Returns the first record from `offset` on, or else the offset up to which there is none.
    pub(super) fn first_from(&self, offset: i64) -> Result<&RawRecord, i64> {
        self.records.get(self.records.partition_point(|raw| raw.offset < offset)).ok_or(self.end)
    }

    /// Adds the `records` from `from` up to `end`, and keeps up to `keep` of those before.
    pub(super) fn add(&mut self, (from, end): (i64, i64), records: Vec<RawRecord>, keep: Usage) {
        if !self.adjoins(from) {
            self.clear();
            (self.start, self.cost) = (from, self.cost + SEEK_COST);
        }
        while self.usage.reaches(keep)
            && let Some(oldest) = self.records.pop_front()
        {
            self.usage -= Usage::of(&oldest);
            self.start = oldest.offset + 1;
        }
        for raw in &records {
            self.usage += Usage::of(raw);
            self.cost += cost_of(raw);
        }
        self.records.extend(records);
        self.end = end;
    }

    pub(super) fn clear(&mut self) {
        *self = Self { cost: self.cost, read_at: self.read_at, ..Self::default() };
    }

    pub(super) fn note_read(&mut self, now: u64) {
        self.read_at = now;
    }

    pub(super) fn note_delivery(&mut self, raw: &RawRecord) {
        self.cost = self.cost.saturating_sub(FREE_READS * cost_of(raw));
    }

    /// When the scan may next seek back. Meanwhile more keys become due, and share the next pass.
    pub(super) fn rest_end(&self) -> u64 {
        self.read_at + (self.cost / 1000).min(MAX_REST)
    }

    pub(super) fn end_rest(&mut self) {
        self.cost = 0;
    }
}
