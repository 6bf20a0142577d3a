//! The commit metadata, which says which records from the committed offset on are unfinished.
//!
//! Its format is `wirecall/1:` and then, in Base64 with no padding, unsigned LEB128 numbers:
//!
//! 1. the committed offset, which shows that nobody has moved the offset since;
//! 2. the distance from that to `next_offset`. A record before `next_offset` is finished unless it
//!    is listed;
//! 3. the Unix time in milliseconds from which due times count;
//! 4. the list: for each unfinished record, twice its distance from the record before (or from the
//!    committed offset), plus one if its retry state follows. The retry state is the count of
//!    failed attempts and the due time.
//!
//! If an admin has removed records beyond `next_offset`, the prefix is `wirecall/2:`. Between 3 and
//! 4 there is then the count of removed ranges, and for each range its distance from the end of the
//! range before (or from `next_offset`) and its length.
//!
//! If there is any [crash guard state](super::crash_guard), as there is whenever a worker with a
//! crash guard owns the partition, the prefix is `wirecall/3:`. That is version 2 with these
//! numbers before 4:
//!
//! - twice the count of records that have run in isolation, plus one if a worker owns the
//!   partition;
//! - the distance from the committed offset to the end of the marked records;
//! - for each record that has run in isolation, its distance from the committed offset, and its
//!   crash count.
//!
//! While any record is parked, the prefix is `wirecall/4:`. That is version 3 with two more numbers
//! before 4: the id of the [table](super::table) of parked keys, and the count of its pieces in the
//! [keys topic](crate::keys_topic). The table's records are unfinished too.
//!
//! Finishing a record never makes the metadata longer, so a worker can bound its size by checking
//! before each delivery.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, ops::Range};

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use integer_encoding::VarInt;
use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use super::crash_guard::{CrashGuardState, MAX_ISOLATED};
use crate::varint;

const PREFIX: &str = "wirecall/";
/// The most bytes before Base64. The metadata then stays under the broker's default limit of 4,096
/// characters.
const MAX_BYTES: usize = 3060;
/// No new record is delivered once the list takes this many bytes. The rest is for retry states.
pub(crate) const LIST_BYTES: usize = 2000;
/// The most bytes for the removed ranges, which leaves a worker room for its whole list.
const REMOVED_BYTES: usize = 940;

/// A group's progress in one partition: all that a commit stores.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    /// The offset after the last record that was delivered or removed in sequence.
    pub(crate) next_offset: i64,
    /// The records before `next_offset` that are not finished, each with its retry state.
    pub(crate) unfinished: BTreeMap<i64, Progress>,
    /// The start and the end of each range of records that an admin has removed. All are beyond
    /// `next_offset`, and no range touches `next_offset` or another range.
    removed: BTreeMap<i64, i64>,
    pub(crate) crash_guard: CrashGuardState,
    /// The table of parked records, with an offset below which it has none. Only [`Self::offset`]
    /// takes those records into account.
    pub(crate) parked: Option<(TablePointer, i64)>,
}

/// Names a table of parked keys in the keys topic, as it was at one commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TablePointer {
    pub(crate) id: u64,
    pub(crate) pieces: u32,
}

/// The bytes that a list entry takes at `distance` from the entry before, without a retry state.
pub(crate) fn entry_size(distance: i64) -> usize {
    (distance.cast_unsigned() << 1 | 1).required_space()
}

impl Checkpoint {
    /// A checkpoint in which exactly the records before `offset` are finished.
    pub(crate) fn at(offset: i64) -> Self {
        Self { next_offset: offset, ..Self::default() }
    }

    /// The offset to commit: the lowest that is not finished.
    pub(crate) fn offset(&self) -> i64 {
        self.first_unparked().min(self.parked.map_or(i64::MAX, |(_, first)| first))
    }

    /// The lowest offset that is neither finished nor parked.
    pub(crate) fn first_unparked(&self) -> i64 {
        self.unfinished.first_key_value().map_or(self.next_offset, |(offset, _)| *offset)
    }

    /// The lowest offset from `from` on that is not finished.
    pub(crate) fn next_unfinished(&self, from: i64) -> i64 {
        if let Some((&listed, _)) = self.unfinished.range(from..).next() {
            return listed;
        }
        let from = from.max(self.next_offset);
        self.removed.range(..=from).next_back().map_or(from, |(_, &end)| end.max(from))
    }

    /// How many of `offsets` are not finished. The log may have no record at some of them.
    pub(crate) fn count_unfinished(&self, offsets: Range<i64>) -> u64 {
        let Range { start, end } = offsets;
        let within = |from: i64, to: i64| (to.min(end) - from.max(start)).max(0).cast_unsigned();
        let removed: u64 = self.removed.iter().map(|(&from, &to)| within(from, to)).sum();
        let listed = self.unfinished.range(start..end.max(start)).count() as u64;
        listed + within(self.next_offset, end) - removed
    }

    /// Finishes all of `offsets`, even beyond `next_offset`. The result may be too large to commit:
    /// see [`Self::spare_bytes`].
    pub(crate) fn remove(&mut self, offsets: Range<i64>) {
        let Range { mut start, mut end } = offsets;
        if start >= end {
            return;
        }
        self.unfinished.extract_if(start..end, |_, _| true).for_each(drop);
        for (from, to) in self.removed.extract_if(..=end, |_, to| *to >= offsets.start) {
            (start, end) = (start.min(from), end.max(to));
        }
        self.removed.insert(start, end);
        self.advance(self.next_offset);
    }

    /// Moves `next_offset` up to `offset`, and past any removed range that it meets there.
    pub(crate) fn advance(&mut self, offset: i64) {
        self.next_offset = self.next_offset.max(offset);
        while let Some(range) =
            self.removed.first_entry().filter(|range| *range.key() <= self.next_offset)
        {
            self.next_offset = self.next_offset.max(range.remove());
        }
    }

    /// The bytes that are left for more removed ranges, or `None` if there are too many to commit.
    pub(crate) fn spare_bytes(&self) -> Option<usize> {
        REMOVED_BYTES.checked_sub(encoded_size(&self.removed_numbers()))
    }

    /// The bytes that the list takes, without and with its retry states.
    pub(crate) fn list_sizes(&self) -> (usize, usize) {
        let base = self.base_time();
        self.entries().fold((0, 0), |(bare, whole), (distance, progress)| {
            let retry = retry_numbers(progress, base).map_or(0, |retry| encoded_size(&retry));
            (bare + entry_size(distance), whole + entry_size(distance) + retry)
        })
    }

    /// Returns the metadata to commit. Retry states that do not fit are left out, so the next owner
    /// would count the attempts of those records from zero.
    pub(crate) fn encode(&self) -> String {
        let (offset, base) = (self.offset(), self.base_time());
        let mut bytes = Vec::new();
        let mut write = |number: u64| varint::put(&mut bytes, number);
        let mut head =
            vec![offset.cast_unsigned(), (self.next_offset - offset).cast_unsigned(), base];
        let crash_guard = self.crash_guard_numbers();
        let version = match self.parked {
            Some(_) => 4,
            None if crash_guard != [0, 0] => 3,
            None => 1 + u8::from(!self.removed.is_empty()),
        };
        if version >= 2 {
            head.push(self.removed.len() as u64);
            head.extend(self.removed_numbers());
        }
        if version >= 3 {
            head.extend(crash_guard);
        }
        if let Some((TablePointer { id, pieces }, _)) = self.parked {
            head.extend([id, pieces.into()]);
        }
        head.iter().copied().for_each(&mut write);
        let mut spare = MAX_BYTES.saturating_sub(encoded_size(&head) + self.list_sizes().0);
        for (distance, progress) in self.entries() {
            let retry = retry_numbers(progress, base).filter(|retry| encoded_size(retry) <= spare);
            write(distance.cast_unsigned() << 1 | u64::from(retry.is_some()));
            spare -= retry.map_or(0, |retry| encoded_size(&retry));
            retry.into_iter().flatten().for_each(&mut write);
        }
        format!("{PREFIX}{version}:{}", BASE64_STANDARD_NO_PAD.encode(bytes))
    }

    /// Reads the metadata that was committed with `offset`. Metadata that another program wrote, or
    /// that belongs to another offset, is ignored. A newer format is an error.
    pub(crate) fn decode(offset: i64, metadata: &str) -> Result<Self> {
        let Some(rest) = metadata.strip_prefix(PREFIX) else { return Ok(Self::at(offset)) };
        match rest.split_once(':').unwrap_or((rest, "")) {
            (version @ ("1" | "2" | "3" | "4"), text) => {
                Ok(Self::parse(offset, text, version).unwrap_or_else(|| Self::at(offset)))
            }
            (version, _) => {
                let version = version.escape_debug().to_string();
                let text = format!(
                    "the group's offsets have format version {version:.16}, and this program knows \
                     only 1 to 4; build it with a newer wirecall"
                );
                Err(Error::new(ErrorKind::Unsupported, text))
            }
        }
    }

    fn parse(offset: i64, text: &str, version: &str) -> Option<Self> {
        let bytes = BASE64_STANDARD_NO_PAD.decode(text).ok()?;
        let rest = &mut &bytes[..];
        let next = varint::take;
        (next(rest)? == offset.cast_unsigned()).then_some(())?;
        let mut checkpoint = Self::at(offset.checked_add_unsigned(next(rest)?)?);
        let (base, mut at) = (next(rest)?, offset);
        let mut end = checkpoint.next_offset;
        for _ in 0..if version == "1" { 0 } else { next(rest)? } {
            let start = end.checked_add_unsigned(next(rest)?).filter(|&start| start > end)?;
            end = start.checked_add_unsigned(next(rest)?).filter(|&end| end > start)?;
            checkpoint.removed.insert(start, end);
        }
        if version >= "3" {
            let (head, marked) = (next(rest)?, next(rest)?);
            (head >> 1 <= MAX_ISOLATED as u64).then_some(())?;
            checkpoint.crash_guard.is_owned = head & 1 == 1;
            if marked > 0 {
                checkpoint.crash_guard.marked_below = offset.checked_add_unsigned(marked)?;
            }
            for _ in 0..head >> 1 {
                let at = offset.checked_add_unsigned(next(rest)?)?;
                checkpoint.crash_guard.isolated.insert(at, next(rest)?.try_into().ok()?);
            }
        }
        if version == "4" {
            let pointer = TablePointer { id: next(rest)?, pieces: next(rest)?.try_into().ok()? };
            checkpoint.parked = Some((pointer, offset));
        }
        while !rest.is_empty() {
            let entry = next(rest)?;
            at = at.checked_add_unsigned(entry >> 1).filter(|&at| at < checkpoint.next_offset)?;
            let mut progress = Progress::default();
            if entry & 1 == 1 {
                progress.attempts = next(rest)?.try_into().ok()?;
                progress.due = base.checked_add(next(rest)?)?;
            }
            checkpoint.unfinished.insert(at, progress);
        }
        (checkpoint.offset() == offset).then_some(checkpoint)
    }

    /// The unfinished records, each as its distance from the record before and its retry state.
    fn entries(&self) -> impl Iterator<Item = (i64, Progress)> {
        let mut before = self.offset();
        let distance = move |at: i64| at - std::mem::replace(&mut before, at);
        self.unfinished.keys().copied().map(distance).zip(self.unfinished.values().copied())
    }

    /// The numbers that encode the removed ranges.
    fn removed_numbers(&self) -> Vec<u64> {
        let mut before = self.next_offset;
        let bounds = self.removed.iter().flat_map(|(&start, &end)| [start, end]);
        bounds.map(|at| (at - std::mem::replace(&mut before, at)).cast_unsigned()).collect()
    }

    /// The numbers that encode the crash guard's state.
    fn crash_guard_numbers(&self) -> Vec<u64> {
        let CrashGuardState { is_owned, marked_below, isolated } = &self.crash_guard;
        let distance = |at: i64| (at - self.offset()).max(0).cast_unsigned();
        let may_be_parked = |at: i64| self.parked.is_some_and(|(_, first)| at >= first);
        let isolated = isolated
            .iter()
            .filter(|(at, _)| self.unfinished.contains_key(at) || may_be_parked(**at));
        let head = [
            (isolated.clone().count() as u64) << 1 | u64::from(*is_owned),
            distance(*marked_below),
        ];
        head.into_iter()
            .chain(isolated.flat_map(|(&at, &count)| [distance(at), count.into()]))
            .collect()
    }

    /// The earliest due time, from which the others are counted.
    fn base_time(&self) -> u64 {
        let failed = self.unfinished.values().filter(|progress| **progress != Progress::default());
        failed.map(|progress| progress.due).min().unwrap_or(0)
    }
}

/// The numbers that encode a retry state, or `None` if the record was never held.
fn retry_numbers(progress: Progress, base: u64) -> Option<[u64; 2]> {
    (progress != Progress::default()).then(|| [progress.attempts.into(), progress.due - base])
}

fn encoded_size(numbers: &[u64]) -> usize {
    numbers.iter().map(|number| number.required_space()).sum()
}
