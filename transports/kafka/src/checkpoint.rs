//! The commit metadata: which records from the committed offset on are not finished.
//!
//! It is `wirecall/1:` and then, in Base64 with no padding, unsigned LEB128 numbers:
//!
//! 1. the committed offset, which shows that nobody has moved the offset since;
//! 2. the distance from that to the horizon. A record before the horizon is finished unless listed;
//! 3. the Unix time in milliseconds from which due times count;
//! 4. for each unfinished record, twice its distance from the one before (or from the committed
//!    offset), plus one if a note follows: its failed attempts, and when it is due.
//!
//! Where an admin has removed records beyond the horizon, it is `wirecall/2:`. Between 3 and 4 it
//! then has the count of removed runs, and for each its distance from the end of the one before (or
//! from the horizon) and its length.
//!
//! While the [crash guard](crate::suspects) has anything to say, as it has whenever a worker owns the
//! partition, it is `wirecall/3:`. That is version 2, and before 4 it has:
//!
//! - twice the count of records that have run alone, plus one if a worker has the partition;
//! - the distance from the committed offset to the end of the marked records;
//! - for each that has run alone, its distance from the committed offset, and its count.
//!
//! A worker's finishing a record never makes this longer, so its size can be bounded as records are
//! lent.

use std::{collections::BTreeMap, ops::Range};

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use integer_encoding::VarInt;
use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use crate::suspects::{MAX_LONE, Suspects};

const FAMILY: &str = "wirecall/";
/// With Base64 and the prefix, this stays under the broker's default limit of 4,096 characters.
const MAX_BYTES: usize = 3060;
/// How much the list may take for more records to be lent. The rest is for notes.
pub(crate) const LIST_BYTES: usize = 2000;
/// How much the removed runs may take, so that a worker still has room for its whole list.
const RUN_BYTES: usize = 940;

/// Where a group stands in a partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) horizon: i64,
    pub(crate) unfinished: BTreeMap<i64, Progress>,
    /// The start and the end of each run of removed records. None touches the horizon or another.
    removed: BTreeMap<i64, i64>,
    pub(crate) suspects: Suspects,
}

/// The bytes that an entry takes at `distance` from the one before, without a note.
pub(crate) fn entry_size(distance: i64) -> usize {
    (distance.cast_unsigned() << 1 | 1).required_space()
}

impl Checkpoint {
    pub(crate) fn at(offset: i64) -> Self {
        Self { horizon: offset, ..Self::default() }
    }

    /// The offset to commit: the lowest that is not finished.
    pub(crate) fn offset(&self) -> i64 {
        self.unfinished.first_key_value().map_or(self.horizon, |(offset, _)| *offset)
    }

    /// The lowest offset from `from` on that is not finished.
    pub(crate) fn next_unfinished(&self, from: i64) -> i64 {
        if let Some((&listed, _)) = self.unfinished.range(from..).next() {
            return listed;
        }
        let from = from.max(self.horizon);
        self.removed.range(..=from).next_back().map_or(from, |(_, &end)| end.max(from))
    }

    /// How many of `offsets` are not finished. The log may have no record at some of them.
    pub(crate) fn count(&self, offsets: Range<i64>) -> u64 {
        let Range { start, end } = offsets;
        let within = |from: i64, to: i64| (to.min(end) - from.max(start)).max(0).cast_unsigned();
        let removed: u64 = self.removed.iter().map(|(&from, &to)| within(from, to)).sum();
        let listed = self.unfinished.range(start..end.max(start)).count() as u64;
        listed + within(self.horizon, end) - removed
    }

    /// Finishes all of `offsets`, wherever they are. The result may not [fit](Self::room).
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
        self.advance(self.horizon);
    }

    /// Moves the horizon up to `offset`, and past the removed run that it meets there.
    pub(crate) fn advance(&mut self, offset: i64) {
        self.horizon = self.horizon.max(offset);
        while let Some(run) = self.removed.first_entry().filter(|run| *run.key() <= self.horizon) {
            self.horizon = self.horizon.max(run.remove());
        }
    }

    /// The bytes that are left for more removed runs, or `None` if there are too many to commit.
    pub(crate) fn room(&self) -> Option<usize> {
        RUN_BYTES.checked_sub(note_size(&self.runs()))
    }

    /// The bytes that the list takes, without and with its notes.
    pub(crate) fn sizes(&self) -> (usize, usize) {
        let base = self.base_time();
        self.entries().fold((0, 0), |(bare, whole), (distance, progress)| {
            let note = note(progress, base).map_or(0, |note| note_size(&note));
            (bare + entry_size(distance), whole + entry_size(distance) + note)
        })
    }

    /// Notes that do not fit are left out, so those records would count their attempts anew.
    pub(crate) fn encode(&self) -> String {
        let (offset, base) = (self.offset(), self.base_time());
        let mut bytes = Vec::new();
        let mut write = |number: u64| {
            let mut buffer = [0; 10];
            let length = number.encode_var(&mut buffer);
            bytes.extend(&buffer[..length]);
        };
        let mut head = vec![offset.cast_unsigned(), (self.horizon - offset).cast_unsigned(), base];
        let suspects = self.suspects();
        let version = if suspects != [0, 0] { 3 } else { 1 + u8::from(!self.removed.is_empty()) };
        if version >= 2 {
            head.push(self.removed.len() as u64);
            head.extend(self.runs());
        }
        if version == 3 {
            head.extend(suspects);
        }
        head.iter().copied().for_each(&mut write);
        let mut spare = MAX_BYTES.saturating_sub(note_size(&head) + self.sizes().0);
        for (distance, progress) in self.entries() {
            let note = note(progress, base).filter(|note| note_size(note) <= spare);
            write(distance.cast_unsigned() << 1 | u64::from(note.is_some()));
            spare -= note.map_or(0, |note| note_size(&note));
            note.into_iter().flatten().for_each(&mut write);
        }
        format!("{FAMILY}{version}:{}", BASE64_STANDARD_NO_PAD.encode(bytes))
    }

    /// Metadata that is another program's, or does not fit `offset`, says nothing beyond it.
    pub(crate) fn decode(offset: i64, metadata: &str) -> Result<Self> {
        let Some(rest) = metadata.strip_prefix(FAMILY) else { return Ok(Self::at(offset)) };
        match rest.split_once(':').unwrap_or((rest, "")) {
            (version @ ("1" | "2" | "3"), text) => {
                Ok(Self::read(offset, text, version).unwrap_or_else(|| Self::at(offset)))
            }
            (version, _) => {
                let version = version.escape_debug().to_string();
                let text = format!(
                    "the group's offsets have format version {version:.16}, and this program knows \
                     only 1 to 3; build it with a newer wirecall"
                );
                Err(Error::new(ErrorKind::Unsupported, text))
            }
        }
    }

    fn read(offset: i64, text: &str, version: &str) -> Option<Self> {
        let bytes = BASE64_STANDARD_NO_PAD.decode(text).ok()?;
        let rest = &mut &bytes[..];
        let next = |rest: &mut &[u8]| {
            let (number, length) = u64::decode_var(rest)?;
            *rest = &rest[length..];
            Some(number)
        };
        (next(rest)? == offset.cast_unsigned()).then_some(())?;
        let mut checkpoint = Self::at(offset.checked_add_unsigned(next(rest)?)?);
        let (base, mut at) = (next(rest)?, offset);
        let mut end = checkpoint.horizon;
        for _ in 0..if version == "1" { 0 } else { next(rest)? } {
            let start = end.checked_add_unsigned(next(rest)?).filter(|&start| start > end)?;
            end = start.checked_add_unsigned(next(rest)?).filter(|&end| end > start)?;
            checkpoint.removed.insert(start, end);
        }
        if version == "3" {
            let (head, marked) = (next(rest)?, next(rest)?);
            (head >> 1 <= MAX_LONE as u64).then_some(())?;
            checkpoint.suspects.is_open = head & 1 == 1;
            if marked > 0 {
                checkpoint.suspects.marked_below = offset.checked_add_unsigned(marked)?;
            }
            for _ in 0..head >> 1 {
                let at = offset.checked_add_unsigned(next(rest)?)?;
                checkpoint.suspects.lone.insert(at, next(rest)?.try_into().ok()?);
            }
        }
        while !rest.is_empty() {
            let entry = next(rest)?;
            at = at.checked_add_unsigned(entry >> 1).filter(|&at| at < checkpoint.horizon)?;
            let mut progress = Progress::default();
            if entry & 1 == 1 {
                progress.attempts = next(rest)?.try_into().ok()?;
                progress.due = base.checked_add(next(rest)?)?;
            }
            checkpoint.unfinished.insert(at, progress);
        }
        (checkpoint.offset() == offset).then_some(checkpoint)
    }

    fn entries(&self) -> impl Iterator<Item = (i64, Progress)> {
        let mut before = self.offset();
        let distance = move |at: i64| at - std::mem::replace(&mut before, at);
        self.unfinished.keys().copied().map(distance).zip(self.unfinished.values().copied())
    }

    fn runs(&self) -> Vec<u64> {
        let mut before = self.horizon;
        let bounds = self.removed.iter().flat_map(|(&start, &end)| [start, end]);
        bounds.map(|at| (at - std::mem::replace(&mut before, at)).cast_unsigned()).collect()
    }

    fn suspects(&self) -> Vec<u64> {
        let Suspects { is_open, marked_below, lone } = &self.suspects;
        let distance = |at: i64| (at - self.offset()).max(0).cast_unsigned();
        let lone = lone.iter().filter(|(at, _)| self.unfinished.contains_key(at));
        let head =
            [(lone.clone().count() as u64) << 1 | u64::from(*is_open), distance(*marked_below)];
        head.into_iter()
            .chain(lone.flat_map(|(&at, &count)| [distance(at), count.into()]))
            .collect()
    }

    fn base_time(&self) -> u64 {
        let noted = self.unfinished.values().filter(|progress| progress.attempts > 0);
        noted.map(|progress| progress.due).min().unwrap_or(0)
    }
}

fn note(progress: Progress, base: u64) -> Option<[u64; 2]> {
    (progress.attempts > 0).then(|| [progress.attempts.into(), progress.due - base])
}

fn note_size(numbers: &[u64]) -> usize {
    numbers.iter().map(|number| number.required_space()).sum()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_format_is_stored_data_and_never_changes() {
        let noted = Progress::new(2, 1_800_000_000_000);
        let unfinished = [(300, noted), (301, Progress::default()), (900, Progress::default())];
        let checkpoint = Checkpoint { unfinished: unfinished.into(), ..Checkpoint::at(1000) };
        assert_eq!(checkpoint.encode(), "wirecall/1:rAK8BYCg8cKxNAECAAKuCQ");
        assert_eq!(
            Checkpoint::decode(300, "wirecall/1:rAK8BYCg8cKxNAECAAKuCQ").unwrap(),
            checkpoint
        );
    }

    #[test]
    fn the_format_with_removed_runs_never_changes_either() {
        let mut checkpoint = Checkpoint::at(3);
        [5..7, 207..208].into_iter().for_each(|run| checkpoint.remove(run));
        assert_eq!(checkpoint.encode(), "wirecall/2:AwAAAgICyAEB");
        assert_eq!(Checkpoint::decode(3, "wirecall/2:AwAAAgICyAEB").unwrap(), checkpoint);
    }

    #[test]
    fn nor_does_the_format_with_suspects() {
        let unfinished = [7, 9].map(|at| (at, Progress::default())).into();
        let mut checkpoint = Checkpoint { unfinished, ..Checkpoint::at(10) };
        checkpoint.suspects.is_open = true;
        checkpoint.suspects.mark(9, 4);
        assert_eq!(checkpoint.encode(), "wirecall/3:BwMAAAMDAgQABA");
        assert_eq!(Checkpoint::decode(7, "wirecall/3:BwMAAAMDAgQABA").unwrap(), checkpoint);
    }

    #[test]
    fn a_full_list_fits_beside_the_most_runs() {
        let start = i64::MAX / 2;
        let noted = (start..).take(LIST_BYTES).map(|at| (at, Progress::new(9, 1 << 60)));
        let mut checkpoint =
            Checkpoint { unfinished: noted.collect(), ..Checkpoint::at(start + start / 2) };
        for at in (checkpoint.horizon + 1..).step_by(2).take(RUN_BYTES / 2) {
            checkpoint.remove(at..at + 1);
        }
        (start + 1990..start + 2000).for_each(|at| checkpoint.suspects.mark(at, u32::MAX));
        assert_eq!(checkpoint.room(), Some(0));
        assert!(checkpoint.encode().len() <= 4096);
    }

    #[test]
    fn metadata_of_another_program_or_another_offset_says_nothing() {
        let ours =
            Checkpoint { unfinished: [(5, Progress::default())].into(), ..Checkpoint::at(9) }
                .encode();
        for metadata in ["", "consumer-7", "wirecall/1:!", &ours] {
            assert_eq!(Checkpoint::decode(2, metadata).unwrap(), Checkpoint::at(2));
        }
    }

    #[test]
    fn a_newer_format_is_refused() {
        for metadata in ["wirecall/4:AA", "wirecall/4"] {
            let error = Checkpoint::decode(2, metadata).unwrap_err();
            assert!(error.to_string().contains("version 4,"), "{error}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_metadata_panics_or_moves_the_offset(
            offset in 0..200i64,
            version in 1..=3,
            rest in prop::collection::vec(prop_oneof![0..9u8, any::<u8>()], 0..40),
        ) {
            let bytes = [offset.cast_unsigned().encode_var_vec(), rest].concat();
            let metadata = format!("wirecall/{version}:{}", BASE64_STANDARD_NO_PAD.encode(bytes));
            prop_assert_eq!(Checkpoint::decode(offset, &metadata).unwrap().offset(), offset);
        }

        #[test]
        fn notes_and_suspects_read_back(
            listed in prop::collection::btree_map(
                0..5000i64,
                (prop::option::of((1..99u32, 0..1u64 << 41)), prop::option::of(0..9u32)),
                0..40,
            ),
            is_open: bool,
        ) {
            let mut checkpoint = Checkpoint::at(5000);
            checkpoint.suspects.is_open = is_open;
            for (at, (noted, crashes)) in listed {
                let noted = noted.map(|(attempts, due)| Progress::new(attempts, due));
                checkpoint.unfinished.insert(at, noted.unwrap_or_default());
                crashes.into_iter().for_each(|count| checkpoint.suspects.mark(at, count));
            }
            let read = Checkpoint::decode(checkpoint.offset(), &checkpoint.encode()).unwrap();
            prop_assert_eq!(read, checkpoint);
        }

        #[test]
        fn a_removal_finishes_its_records_and_no_others(
            listed in prop::collection::btree_set(0..40i64, 0..20),
            runs in prop::collection::vec((0..150i64, 0..12i64), 0..30),
            (from, to) in (0..200i64, 0..200i64),
        ) {
            let unfinished = listed.iter().map(|&at| (at, Progress::default())).collect();
            let mut checkpoint = Checkpoint { unfinished, ..Checkpoint::at(40) };
            let mut left: Vec<_> = listed.into_iter().chain(40..=200).collect();
            for (start, length) in runs {
                checkpoint.remove(start..start + length);
                left.retain(|at| !(start..start + length).contains(at));
            }
            let read = Checkpoint::decode(left[0], &checkpoint.encode()).unwrap();
            prop_assert_eq!(&read, &checkpoint);
            left.retain(|&at| at >= from);
            prop_assert_eq!(read.next_unfinished(from), left[0]);
            prop_assert_eq!(read.count(from..to), left.partition_point(|&at| at < to) as u64);
        }
    }
}
