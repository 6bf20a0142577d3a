//! A partition's table of parked keys, which says which of its records are unfinished beyond those
//! that the checkpoint lists.
//!
//! A stored table is a sequence of rows. A row replaces any earlier row with its number, so a table
//! is changed by appending to it. A row is made of unsigned LEB128 numbers:
//!
//! 1. the row's number;
//! 2. the count of listed records, and for each its distance from the one before (or from zero),
//!    its count of failed attempts and its due time;
//! 3. the count of records in the tail. Unless that is zero, the distance of the tail's start from
//!    the last listed record (or from zero), and the distance from there to the tail's last record;
//! 4. the key, the id of the failed record and its error, each as a length and that many bytes.
//!
//! A row with no record ends after 3, and removes the row with its number.
//!
//! This is the table of `wirecall/4:` commit metadata. Another format would come with another
//! version of the metadata, which this program refuses.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use wirecall_core::transport::Progress;

use crate::varint::{put, put_bytes, take, take_bytes};

/// The unfinished records of one parked key, or one parked record that is delayed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Row {
    /// This is empty for a delayed record, which holds back nothing of its key.
    pub(crate) key: Bytes,
    /// The first records in order, each with its retry state.
    pub(crate) listed: Vec<(i64, Progress)>,
    pub(crate) tail: Option<Tail>,
    /// The id of the [head](Self::head), if it has one.
    pub(crate) id: Option<Arc<str>>,
    /// The start of the head's last error, if that is known.
    pub(crate) error: Option<Arc<str>>,
}

/// A range of offsets in which every record of the key is unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tail {
    pub(crate) from: i64,
    /// The offset of the key's last record.
    pub(crate) last: i64,
    /// How many records the key had in the range when they were parked. It is never zero.
    pub(crate) count: u64,
}

impl Row {
    /// The offset and the retry state of the record that the others wait for, if there is one.
    pub(crate) fn head(&self) -> Option<(i64, Progress)> {
        self.listed.iter().copied().find(|(_, progress)| *progress != Progress::default())
    }

    /// Whether the row has a key whose first record waits for a retry.
    pub(crate) fn is_blocked(&self) -> bool {
        !self.key.is_empty() && self.head().is_some()
    }

    pub(crate) fn count(&self) -> u64 {
        self.listed.len() as u64 + self.tail.map_or(0, |tail| tail.count)
    }

    /// An offset below which the row has no record, unless it has none at all.
    pub(crate) fn first(&self) -> Option<i64> {
        self.listed.first().map(|(offset, _)| *offset).or(self.tail.map(|tail| tail.from))
    }

    /// The position of `offset` in `listed`.
    pub(crate) fn position(&self, offset: i64) -> Option<usize> {
        self.listed.binary_search_by_key(&offset, |(listed, _)| *listed).ok()
    }

    /// The retry state of the key's record at `offset`, or `None` if that record is not parked.
    pub(crate) fn retry_state(&self, offset: i64) -> Option<Progress> {
        let is_in_tail = self.tail.is_some_and(|tail| (tail.from..=tail.last).contains(&offset));
        let listed = self.position(offset).map(|position| self.listed[position].1);
        listed.or(is_in_tail.then(Progress::default))
    }

    /// Appends the row to a stored table.
    pub(crate) fn encode(&self, number: usize, out: &mut Vec<u8>) {
        let mut before = 0;
        let mut distance = |at: i64| (at - std::mem::replace(&mut before, at)).cast_unsigned();
        put(out, number as u64);
        put(out, self.listed.len() as u64);
        for &(offset, Progress { attempts, due, .. }) in &self.listed {
            [distance(offset), attempts.into(), due].into_iter().for_each(|it| put(out, it));
        }
        put(out, self.tail.map_or(0, |tail| tail.count));
        if let Some(Tail { from, last, .. }) = self.tail {
            [distance(from), distance(last)].into_iter().for_each(|it| put(out, it));
        }
        if self.count() > 0 {
            put_bytes(out, &self.key);
            for text in [&self.id, &self.error] {
                put_bytes(out, text.as_deref().unwrap_or_default().as_bytes());
            }
        }
    }

    /// Reads a stored table, whose records must all be before `next_offset`. Returns `None` if it
    /// is damaged.
    pub(crate) fn decode_table(mut bytes: &[u8], next_offset: i64) -> Option<Vec<Self>> {
        let mut rows = BTreeMap::new();
        while !bytes.is_empty() {
            rows.insert(take(&mut bytes)?, Self::decode(&mut bytes, next_offset)?);
        }
        let rows: Vec<_> = rows.into_values().filter(|row| row.count() > 0).collect();
        let mut keys = HashSet::new();
        let is_valid = rows.iter().all(|row| match row.key.is_empty() {
            true => row.listed.len() == 1 && row.tail.is_none(),
            false => keys.insert(&row.key),
        });
        is_valid.then_some(rows)
    }

    fn decode(rest: &mut &[u8], next_offset: i64) -> Option<Self> {
        let (mut row, mut at) = (Self::default(), 0_i64);
        let mut offset = |rest: &mut &[u8], may_repeat: bool| {
            let distance = take(rest).filter(|&distance| may_repeat || distance > 0)?;
            at = at.checked_add_unsigned(distance).filter(|&at| at < next_offset)?;
            Some(at)
        };
        for _ in 0..take(rest)? {
            let offset = offset(rest, row.listed.is_empty())?;
            row.listed.push((offset, Progress::new(take(rest)?.try_into().ok()?, take(rest)?)));
        }
        row.listed.shrink_to_fit();
        if let count @ 1.. = take(rest).filter(|&count| count <= next_offset.cast_unsigned())? {
            let from = offset(rest, row.listed.is_empty())?;
            row.tail = Some(Tail { from, last: offset(rest, true)?, count });
        }
        if row.count() > 0 {
            row.key = Bytes::copy_from_slice(take_bytes(rest)?);
            for text in [&mut row.id, &mut row.error] {
                let stored = str::from_utf8(take_bytes(rest)?).ok()?;
                *text = (!stored.is_empty()).then(|| stored.into());
            }
        }
        Some(row)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_format_is_stored_data_and_never_changes() {
        let key = Row {
            key: Bytes::from_static(b"k\xff"),
            listed: vec![(3, Progress::new(u32::MAX, 300)), (5, Progress::default())],
            tail: Some(Tail { from: 9, last: 209, count: 70 }),
            id: Some("m".into()),
            error: Some("no".into()),
        };
        let delayed = Row { listed: vec![(4, Progress::new(0, 7))], ..Row::default() };
        let mut bytes = Vec::new();
        for (number, row) in [(0, &key), (1, &delayed), (2, &delayed), (1, &Row::default())] {
            row.encode(number, &mut bytes);
        }
        let expected: [&[u8]; 4] = [
            b"\0\x02\x03\xff\xff\xff\xff\x0f\xac\x02\x02\0\0\x46\x04\xc8\x01\x02k\xff\x01m\x02no",
            b"\x01\x01\x04\0\x07\0\0\0\0",
            b"\x02\x01\x04\0\x07\0\0\0\0",
            b"\x01\0\0",
        ];
        assert_eq!(bytes, expected.concat());
        assert_eq!(Row::decode_table(&bytes, 210), Some(vec![key, delayed]));
        assert_eq!(Row::decode_table(&bytes, 209), None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_bytes_panic_or_give_a_row_whose_offsets_are_out_of_order(
            bytes in prop::collection::vec(prop_oneof![9 => 0..3u8, 1 => any::<u8>()], 0..24),
        ) {
            for row in Row::decode_table(&bytes, 100).unwrap_or_default() {
                let listed = row.listed.iter().map(|(offset, _)| *offset);
                let offsets = listed.chain(row.tail.map(|tail| tail.from)).chain([100]);
                prop_assert!(offsets.is_sorted_by(|a, b| a < b));
            }
        }
    }
}
