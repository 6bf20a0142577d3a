//! A partition's parked keys. Their records stay in the log, and are read again when they are due.
//!
//! A key's records in flight are parked first, and must all come back from the core. The main
//! reader then only counts the key's later records. Once the key's first record is due, the
//! [`scan`] finds the records and delivers them, a window at a time. When all that are left are in
//! flight, the key has caught up, and goes back to the main reader.

mod cache;
mod entry;
mod scan;
mod table_writer;

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use bytes::Bytes;
use slab::Slab;
use wirecall_core::transport::Progress;

use self::{
    cache::Cache,
    entry::{Entry, Waits},
};
pub(super) use self::{scan::Taken, table_writer::TableWriter};
use super::Usage;
use crate::{
    offsets::{Row, Tail},
    record::RawRecord,
    wire,
};

/// A longer id is not stored, and a longer error is cut.
pub(super) const MAX_TEXT: usize = 256;

/// How parked keys catch up.
#[derive(Clone, Copy, Default)]
pub(super) struct CatchUpLimits {
    /// The most that one key may have in flight.
    pub(super) window: Usage,
    /// Whether every record is due at once, as for a move.
    pub(super) ignores_due: bool,
}

/// Sums over a table's entries.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) blocked_keys: u64,
    /// The records of keys, and the delayed records.
    pub(super) keyed: u64,
    pub(super) delayed: u64,
    pub(super) in_flight: Usage,
    /// About how much memory the entries take.
    pub(super) size: usize,
}

/// The parked records of one key that the log has lost.
pub(super) struct Missing {
    pub(super) key: Bytes,
    pub(super) count: u64,
    /// Whether a part of the key's tail is gone too. A tail does not say where its records are, so
    /// their number is known only once the scan reaches its end.
    pub(super) may_be_more: bool,
}

/// An entry's slot in `entries` is also the number of its stored row.
#[derive(Default)]
pub(super) struct ParkedKeys {
    limits: CatchUpLimits,
    entries: Slab<Entry>,
    by_key: HashMap<Bytes, usize>,
    by_first_offset: BTreeSet<(i64, usize)>,
    // Each of these three has the entries that wait for one thing: see `Waits`.
    timers: BTreeSet<(u64, usize)>,
    queued: BTreeSet<(u64, i64, usize)>,
    in_scan: BTreeSet<(i64, usize)>,
    /// The number of the scan's pass, and the lowest offset that it has not looked at.
    pass: u64,
    position: i64,
    cache: Cache,
    totals: Totals,
    /// The slots that have changed since the table was last written.
    changed: BTreeSet<usize>,
    /// Whether the table has been written since it was last empty.
    is_written: bool,
    /// What the log has lost, until the caller reports it.
    pub(super) missing: Vec<Missing>,
}

// Reading.
impl ParkedKeys {
    pub(super) fn new(limits: CatchUpLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn totals(&self) -> Totals {
        self.totals
    }

    /// An offset below which no record is parked, unless none is parked at all.
    pub(super) fn first_offset(&self) -> Option<i64> {
        self.by_first_offset.first().map(|(offset, _)| *offset)
    }

    /// The slot of `raw`'s key, if that is parked.
    pub(super) fn slot_of_key(&self, raw: &RawRecord) -> Option<usize> {
        if self.by_key.is_empty() { None } else { self.by_key.get(raw.message_key()?).copied() }
    }

    /// The slot that lists `raw`, if that record in flight is parked.
    pub(super) fn slot_of_record(&self, raw: &RawRecord) -> Option<usize> {
        if self.totals.in_flight.records == 0 {
            return None;
        }
        self.slot_of_delayed(raw.offset).or_else(|| self.slot_of_key(raw))
    }

    fn slot_of_delayed(&self, offset: i64) -> Option<usize> {
        let starting = self.by_first_offset.range((offset, 0)..=(offset, usize::MAX));
        starting.map(|(_, slot)| *slot).find(|&slot| self.entries[slot].row.key.is_empty())
    }

    /// The slot and the row of `key`, if it is parked.
    pub(super) fn row_of(&self, key: &[u8]) -> Option<(usize, &Row)> {
        self.by_key.get(key).map(|&slot| (slot, &self.entries[slot].row))
    }
}

// Parking.
impl ParkedKeys {
    /// Takes over the rows that the last owner stored, with the checkpoint's `next_offset`.
    pub(super) fn load(&mut self, rows: Vec<Row>, next_offset: i64, now: u64) {
        for row in rows {
            let slot = self.insert(Entry::inherited(row, next_offset, now));
            self.index(slot, now);
        }
        self.changed.clear();
    }

    /// Parks a record that the core has, under `key`. If that is empty, the record is parked alone.
    /// No record of the key may be finished from `unfinished_from` on.
    pub(super) fn park_in_flight(
        &mut self,
        key: &[u8],
        (raw, retry_state, error): (&RawRecord, Progress, Option<Arc<str>>),
        unfinished_from: i64,
        now: u64,
    ) {
        let slot = self.by_key.get(key).copied().unwrap_or_else(|| {
            let row = Row { key: Bytes::copy_from_slice(key), ..Row::default() };
            let slot = self.insert(Entry::new(row, unfinished_from));
            self.totals.size += self.entries[slot].size();
            slot
        });
        self.update(slot, now, |entry| {
            entry.list(raw.offset, retry_state);
            (entry.in_flight, entry.is_recalled) = (entry.in_flight + Usage::of(raw), true);
            describe_head(&mut entry.row, raw, error);
        });
    }

    /// Parks a delayed record that is not in flight.
    pub(super) fn park_delayed(&mut self, offset: i64, progress: Progress, now: u64) {
        let slot = self.insert(Entry::new(Row::default(), 0));
        self.entries[slot].row.listed = vec![(offset, progress)];
        self.index(slot, now);
    }

    /// Adds a record that is not in flight to its parked key. It must be `listed` if a later record
    /// of the key may be finished, or if it has a retry state.
    pub(super) fn add(&mut self, slot: usize, offset: i64, listed: Option<Progress>, now: u64) {
        match (listed, &mut self.entries[slot].row.tail) {
            (Some(retry_state), _) => self.update(slot, now, |it| it.list(offset, retry_state)),
            // This is done for every record of a backlog, and changes none of the indexes.
            (None, Some(tail)) => {
                (tail.last, tail.count) = (offset, tail.count + 1);
                self.totals.keyed += 1;
                self.changed.insert(slot);
            }
            (None, None) => {
                let tail = Tail { from: offset, last: offset, count: 1 };
                self.update(slot, now, |entry| entry.row.tail = Some(tail));
            }
        }
    }

    /// Stops the entry's deliveries until all of its records in flight are settled.
    pub(super) fn recall(&mut self, slot: usize, now: u64) {
        if !self.entries[slot].is_recalled {
            self.update(slot, now, |entry| entry.is_recalled = true);
        }
    }
}

// Settling, and leaving the table.
impl ParkedKeys {
    pub(super) fn finish(&mut self, slot: usize, raw: &RawRecord, now: u64) {
        self.update(slot, now, |entry| {
            entry.in_flight -= Usage::of(raw);
            entry.finish(raw.offset, now);
        });
    }

    pub(super) fn release(&mut self, slot: usize, raw: &RawRecord, now: u64) {
        self.update(slot, now, |entry| {
            entry.in_flight -= Usage::of(raw);
            entry.is_recalled = true;
        });
    }

    /// Stores the retry state of a record that has failed. The caller must recall its key.
    pub(super) fn hold(
        &mut self,
        slot: usize,
        (raw, retry_state, error): (&RawRecord, Progress, Option<Arc<str>>),
        now: u64,
    ) {
        self.update(slot, now, |entry| {
            set_retry_state(&mut entry.row, raw.offset, retry_state);
            describe_head(&mut entry.row, raw, error);
            entry.is_recalled = true;
        });
    }

    /// Changes when a listed record is due. The scan does not rest before it delivers the record.
    pub(super) fn reschedule(&mut self, slot: usize, offset: i64, progress: Progress, now: u64) {
        self.update(slot, now, |entry| set_retry_state(&mut entry.row, offset, progress));
        self.cache.end_rest();
    }

    /// Removes `raw`'s key if it has caught up, and if `relist` accepts its records.
    pub(super) fn rejoin(
        &mut self,
        raw: &RawRecord,
        now: u64,
        relist: impl FnOnce(&[(i64, Progress)]) -> bool,
    ) {
        let Some(slot) = self.slot_of_key(raw) else { return };
        if self.entries[slot].has_caught_up() && relist(&self.entries[slot].row.listed) {
            self.update(slot, now, |entry| {
                entry.row.listed.clear();
                entry.in_flight = Usage::default();
            });
        }
    }

    /// Drops the parked records below the start of the log, so that their keys go on.
    pub(super) fn log_starts_at(&mut self, start: i64, now: u64) {
        let overtaken = self.by_first_offset.range(..(start, 0)).map(|(_, slot)| *slot);
        for slot in Vec::from_iter(overtaken) {
            let Entry { row, in_flight, .. } = &self.entries[slot];
            // A recalled key's list does not say which records are in flight. The list can wait,
            // since a later call or the scan will miss those that are not.
            let drops_listed = in_flight.records == 0;
            if !drops_listed && row.tail.is_none_or(|tail| tail.from >= start) {
                continue;
            }
            let key = row.key.clone();
            let (count, may_be_more) = self.update(slot, now, |entry| {
                let is_cut = entry.row.tail.is_some_and(|it| it.from < start && start <= it.last);
                let listed = if drops_listed { entry.drop_listed_below(start) } else { 0 };
                (listed + entry.drop_tail_below(start), is_cut)
            });
            self.note_missing(Missing { key, count, may_be_more });
        }
    }

    /// Drops the records that the scan has not found below `offset`.
    fn drop_below(&mut self, slot: usize, offset: i64, now: u64) {
        let key = self.entries[slot].row.key.clone();
        let count =
            self.update(slot, now, |it| it.drop_listed_below(offset) + it.drop_tail_below(offset));
        self.note_missing(Missing { key, count, may_be_more: false });
    }

    fn note_missing(&mut self, missing: Missing) {
        if missing.count > 0 || missing.may_be_more {
            self.missing.push(missing);
        }
    }
}

// The indexes.
impl ParkedKeys {
    fn insert(&mut self, entry: Entry) -> usize {
        if !entry.row.key.is_empty() {
            self.by_key.insert(entry.row.key.clone(), self.entries.vacant_key());
        }
        self.entries.insert(entry)
    }

    /// Changes an entry, and then decides what it waits for. An entry with no record is removed.
    fn update<T>(&mut self, slot: usize, now: u64, change: impl FnOnce(&mut Entry) -> T) -> T {
        self.unindex(slot);
        let result = change(&mut self.entries[slot]);
        self.index(slot, now);
        result
    }

    fn unindex(&mut self, slot: usize) {
        let (entry, totals) = (&mut self.entries[slot], &mut self.totals);
        if let Some(first) = entry.row.first() {
            self.by_first_offset.remove(&(first, slot));
        }
        match entry.waits {
            Waits::ForSettlement => {}
            Waits::ForTime(due) => _ = self.timers.remove(&(due, slot)),
            Waits::ForScan { pass, from } => _ = self.queued.remove(&(pass, from, slot)),
            Waits::InScan { until } => {
                self.in_scan.remove(&(until, slot));
                entry.skip_to(self.position);
            }
        }
        totals.blocked_keys -= u64::from(entry.row.is_blocked());
        *totals.records_of(&entry.row) -= entry.row.count();
        totals.in_flight -= entry.in_flight;
        totals.size -= entry.size();
    }

    fn index(&mut self, slot: usize, now: u64) {
        self.changed.insert(slot);
        let (entry, totals) = (&mut self.entries[slot], &mut self.totals);
        if entry.is_recalled && entry.in_flight.records == 0 {
            entry.end_recall();
        }
        let Some(first) = entry.row.first() else { return self.remove(slot) };
        if !entry.row.is_blocked() {
            (entry.row.id, entry.row.error) = (None, None);
        }
        self.by_first_offset.insert((first, slot));
        totals.blocked_keys += u64::from(entry.row.is_blocked());
        *totals.records_of(&entry.row) += entry.row.count();
        totals.in_flight += entry.in_flight;
        totals.size += entry.size();

        let may_deliver = !entry.is_recalled && !entry.is_window_full(self.limits.window);
        let due = if self.limits.ignores_due { 0 } else { entry.due() };
        entry.waits = match entry.wanted().filter(|_| may_deliver) {
            None => Waits::ForSettlement,
            Some(_) if due > now => {
                self.timers.insert((due, slot));
                Waits::ForTime(due)
            }
            Some(offsets) => {
                let from = *offsets.start();
                let is_turn_over =
                    entry.turn.is_some_and(|(it, end)| it == self.pass && end <= now);
                let pass = self.pass + u64::from(from < self.position || is_turn_over);
                self.queued.insert((pass, from, slot));
                Waits::ForScan { pass, from }
            }
        };
    }

    fn remove(&mut self, slot: usize) {
        self.by_key.remove(&self.entries.remove(slot).row.key);
        // This frees the memory of a table that was large.
        if self.entries.is_empty() {
            self.clear();
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self { missing: std::mem::take(&mut self.missing), ..Self::new(self.limits) };
    }
}

impl Totals {
    fn records_of(&mut self, row: &Row) -> &mut u64 {
        if row.key.is_empty() { &mut self.delayed } else { &mut self.keyed }
    }
}

fn set_retry_state(row: &mut Row, offset: i64, retry_state: Progress) {
    if let Some(position) = row.position(offset) {
        row.listed[position].1 = retry_state;
    }
}

/// Stores the id and the error of `raw`, if it is the row's head.
fn describe_head(row: &mut Row, raw: &RawRecord, error: Option<Arc<str>>) {
    if row.head().is_some_and(|(offset, _)| offset == raw.offset) {
        row.id = wire::id(raw).filter(|id| id.len() <= MAX_TEXT).map(Into::into);
        row.error = error;
    }
}
