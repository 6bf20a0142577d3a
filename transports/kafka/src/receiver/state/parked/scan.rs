//! The scan, which reads a partition again and picks out the records of the keys that are due.
//!
//! The scan makes *passes* towards higher offsets. A key joins a pass when that reaches the key's
//! next record, and the scan jumps over the offsets that no key wants. A key leaves when its window
//! is full or its turn is over, and later goes on from its own offset, in the next pass if this one
//! has moved on. So one read serves many keys, and no key holds up another for long.

use std::ops::Range;

use wirecall_core::transport::Progress;

use super::{Missing, ParkedKeys, entry::Waits};
use crate::{receiver::state::Usage, record::RawRecord};

/// How many milliseconds a key may go on in one pass.
const TURN: u64 = 1000;
/// The cache is kept for a key that is due within this many milliseconds.
const KEEP_CACHE: u64 = 1000;

/// A parked record that is now in flight.
pub(in crate::receiver::state) struct Taken {
    pub(in crate::receiver::state) raw: RawRecord,
    pub(in crate::receiver::state) retry_state: Progress,
    /// The highest crash count that the record can have inherited, short of running in isolation.
    pub(in crate::receiver::state) max_crashes: u32,
}

impl ParkedKeys {
    /// Takes the next record of a key that is due. `next_offset` is the checkpoint's.
    pub(in crate::receiver::state) fn take_next(
        &mut self,
        next_offset: i64,
        now: u64,
    ) -> Option<Taken> {
        while let Some(&(_, slot)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.update(slot, now, |_| {});
        }
        loop {
            self.advance_to(self.position, now);
            if self.in_scan.is_empty() {
                self.jump(now)?;
                continue;
            }
            if !self.cache.covers(self.position) {
                return None;
            }
            match self.cache.first_from(self.position) {
                Ok(raw) if raw.offset == self.position => {
                    let wanted = self.wanted_by(raw).map(|slot| (slot, raw.clone()));
                    let taken = wanted.map(|(slot, raw)| self.take(slot, raw, now));
                    self.position += 1;
                    if taken.is_some() {
                        return taken;
                    }
                }
                Ok(&RawRecord { offset, .. }) | Err(offset) => {
                    self.advance_to(offset.min(next_offset), now);
                }
            }
        }
    }

    /// When [`Self::take_next`] may have a record though nothing else has happened.
    pub(in crate::receiver::state) fn next_due(&self) -> Option<u64> {
        let is_resting = self.in_scan.is_empty() && !self.queued.is_empty();
        let timer = self.timers.first().map(|(due, _)| *due);
        timer.into_iter().chain(is_resting.then(|| self.cache.rest_end())).min()
    }

    /// Whether any key could deliver a record, once that is read.
    pub(in crate::receiver::state) fn has_due(&self, now: u64) -> bool {
        let is_timer_due = self.timers.first().is_some_and(|(due, _)| *due <= now);
        is_timer_due || !self.queued.is_empty() || !self.in_scan.is_empty()
    }

    /// The offset from which the scan needs the log to be read, and whether that takes a seek.
    pub(in crate::receiver::state) fn wanted_read(&self) -> Option<(i64, bool)> {
        let is_wanted = !self.in_scan.is_empty() && !self.cache.covers(self.position);
        is_wanted.then(|| (self.position, !self.cache.adjoins(self.position)))
    }

    /// Takes in all the `records` that the log has at `offsets`.
    pub(in crate::receiver::state) fn add_read(
        &mut self,
        offsets: Range<i64>,
        records: Vec<RawRecord>,
        keep: Usage,
        now: u64,
    ) {
        if self.wanted_read().is_some_and(|(from, _)| from == offsets.start) {
            self.cache.add((offsets.start, offsets.end), records, keep);
            self.cache.note_read(now);
        }
    }

    /// Moves the scan to the next offset that a key wants. Returns `None` if it must wait.
    fn jump(&mut self, now: u64) -> Option<()> {
        let Some(&(pass, from, _)) = self.queued.first() else {
            let is_due_soon = self.timers.first().is_some_and(|(due, _)| *due <= now + KEEP_CACHE);
            if self.totals.in_flight.records == 0 && !is_due_soon {
                self.cache.clear();
            }
            return None;
        };
        if pass > self.pass && !self.cache.adjoins(from) {
            (self.limits.ignores_due || now >= self.cache.rest_end()).then_some(())?;
            self.cache.end_rest();
        }
        (self.pass, self.position) = (pass, from);
        Some(())
    }

    /// Moves the scan to `offset`, given that the log has no record from its position up to there.
    fn advance_to(&mut self, offset: i64, now: u64) {
        loop {
            let is_reached = |&&(pass, from, _): &&_| pass == self.pass && from <= offset;
            if let Some(&(_, _, slot)) = self.queued.first().filter(is_reached) {
                self.join(slot, now);
            } else if let Some(&(_, slot)) = self.in_scan.first().filter(|(it, _)| *it < offset) {
                self.drop_below(slot, offset, now);
            } else {
                break;
            }
        }
        self.position = offset;
    }

    fn join(&mut self, slot: usize, now: u64) {
        self.queued.pop_first();
        let entry = &mut self.entries[slot];
        let until = entry.wanted().map_or(i64::MIN, |offsets| *offsets.end());
        entry.waits = Waits::InScan { until };
        self.in_scan.insert((until, slot));
        if entry.turn.is_none_or(|(pass, _)| pass < self.pass) {
            entry.turn = Some((self.pass, now + TURN));
        }
    }

    /// The entry in the scan whose next record `raw` is.
    fn wanted_by(&self, raw: &RawRecord) -> Option<usize> {
        let wants = |&slot: &usize| {
            let entry = &self.entries[slot];
            matches!(entry.waits, Waits::InScan { .. })
                && entry.wanted().is_some_and(|offsets| offsets.contains(&raw.offset))
        };
        self.slot_of_delayed(raw.offset).or_else(|| self.slot_of_key(raw)).filter(wants)
    }

    fn take(&mut self, slot: usize, raw: RawRecord, now: u64) -> Taken {
        self.cache.note_delivery(&raw);
        let (retry_state, max_crashes, missing) = self.update(slot, now, |entry| {
            let listed = entry.row.listed.get(entry.in_flight.records).map(|(_, state)| *state);
            let missing = if listed.is_none() { entry.list_from_tail(raw.offset) } else { 0 };
            entry.in_flight += Usage::of(&raw);
            (listed.unwrap_or_default(), entry.max_crashes(raw.offset), missing)
        });
        if missing > 0 {
            let key = self.entries[slot].row.key.clone();
            self.missing.push(Missing { key, count: missing, may_be_more: false });
        }
        Taken { raw, retry_state, max_crashes }
    }
}
