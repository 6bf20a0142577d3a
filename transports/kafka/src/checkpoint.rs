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
//! Finishing a record never makes this longer, so its size can be bounded as records are lent.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use integer_encoding::VarInt;
use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

const FAMILY: &str = "wirecall/";
const VERSION: &str = "1";
/// With Base64 and the prefix, this stays under the broker's default limit of 4,096 characters.
const MAX_BYTES: usize = 3060;
/// How much the list may take for more records to be lent. The rest is for notes.
pub(crate) const LIST_BYTES: usize = 2000;

/// Where a group stands in a partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) horizon: i64,
    pub(crate) unfinished: BTreeMap<i64, Progress>,
}

/// The bytes that an entry takes at `distance` from the one before, without a note.
pub(crate) fn entry_size(distance: i64) -> usize {
    (distance.cast_unsigned() << 1 | 1).required_space()
}

impl Checkpoint {
    pub(crate) fn at(offset: i64) -> Self {
        Self { horizon: offset, unfinished: BTreeMap::new() }
    }

    /// The offset to commit: the lowest that is not finished.
    pub(crate) fn offset(&self) -> i64 {
        self.unfinished.first_key_value().map_or(self.horizon, |(offset, _)| *offset)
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
        let head = [offset.cast_unsigned(), (self.horizon - offset).cast_unsigned(), base];
        head.into_iter().for_each(&mut write);
        let mut spare = MAX_BYTES.saturating_sub(note_size(&head) + self.sizes().0);
        for (distance, progress) in self.entries() {
            let note = note(progress, base).filter(|note| note_size(note) <= spare);
            write(distance.cast_unsigned() << 1 | u64::from(note.is_some()));
            spare -= note.map_or(0, |note| note_size(&note));
            note.into_iter().flatten().for_each(&mut write);
        }
        format!("{FAMILY}{VERSION}:{}", BASE64_STANDARD_NO_PAD.encode(bytes))
    }

    /// Metadata that is another program's, or does not fit `offset`, says nothing beyond it.
    pub(crate) fn decode(offset: i64, metadata: &str) -> Result<Self> {
        match metadata.strip_prefix(FAMILY).and_then(|rest| rest.split_once(':')) {
            Some((VERSION, text)) => {
                Ok(Self::read(offset, text).unwrap_or_else(|| Self::at(offset)))
            }
            Some((version, _)) => Err(Error::new(
                ErrorKind::Unsupported,
                format!("the group's offsets are in format {version:?}, from a newer wirecall"),
            )),
            None => Ok(Self::at(offset)),
        }
    }

    fn read(offset: i64, text: &str) -> Option<Self> {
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
        let noted = Progress { attempts: 2, due: 1_800_000_000_000 };
        let unfinished = [(300, noted), (301, Progress::default()), (900, Progress::default())];
        let checkpoint = Checkpoint { horizon: 1000, unfinished: unfinished.into() };
        assert_eq!(checkpoint.encode(), "wirecall/1:rAK8BYCg8cKxNAECAAKuCQ");
        assert_eq!(
            Checkpoint::decode(300, "wirecall/1:rAK8BYCg8cKxNAECAAKuCQ").unwrap(),
            checkpoint
        );
    }

    #[test]
    fn metadata_of_another_program_or_another_offset_says_nothing() {
        let ours =
            Checkpoint { horizon: 9, unfinished: [(5, Progress::default())].into() }.encode();
        for metadata in ["", "consumer-7", "wirecall/1:!", &ours] {
            assert_eq!(Checkpoint::decode(2, metadata).unwrap(), Checkpoint::at(2));
        }
    }

    #[test]
    fn a_newer_format_is_refused() {
        let error = Checkpoint::decode(2, "wirecall/2:AA").unwrap_err();
        assert!(error.to_string().contains("newer wirecall"), "{error}");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_metadata_panics_or_moves_the_offset(
            offset in 0..200i64,
            rest in prop::collection::vec(prop_oneof![0..9u8, any::<u8>()], 0..40),
        ) {
            let bytes = [offset.cast_unsigned().encode_var_vec(), rest].concat();
            let metadata = format!("wirecall/1:{}", BASE64_STANDARD_NO_PAD.encode(bytes));
            prop_assert_eq!(Checkpoint::decode(offset, &metadata).unwrap().offset(), offset);
        }
    }
}
