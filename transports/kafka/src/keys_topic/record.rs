//! The records of the keys topic.
//!
//! A record's key is the text `1/TOPIC/PARTITION/` and then one of these. The `1` is the format's
//! version. A record with any other key is ignored.
//!
//! - `table/ID/N`. The value is piece `N` of the table `ID`, whose format is in `offsets/table.rs`.
//! - `errors`. The value has the offset and the last error of each record that waits for a retry in
//!   a worker.
//! - `command/ID`. The value is 0 to retry or 1 to skip, and then the offset, the count of failed
//!   attempts, the due time and the key of the record that is meant.
//!
//! In a value, a number is unsigned LEB128, and a text or a key follows its length.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use bytes::Bytes;
use wirecall_core::transport::Progress;

use crate::{
    topology::TopicPartition,
    varint::{put, put_bytes, take, take_bytes},
};

/// Which of a partition's records in the keys topic is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RecordId {
    Piece { table: u64, number: u32 },
    Errors,
    Command(u64),
}

/// Returns an id for a table or a command, which no other process has chosen.
pub(crate) fn random_id() -> u64 {
    RandomState::new().hash_one(())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeysRecord {
    /// The partition of the user's topic, or of the delay topic, that the record is about.
    pub(crate) partition: TopicPartition,
    pub(crate) id: RecordId,
    /// This is `None` for a tombstone.
    pub(crate) value: Option<Bytes>,
}

impl KeysRecord {
    pub(super) fn key(&self) -> String {
        let (topic, index) = &self.partition;
        match self.id {
            RecordId::Piece { table, number } => {
                format!("1/{topic}/{index}/table/{table}/{number}")
            }
            RecordId::Errors => format!("1/{topic}/{index}/errors"),
            RecordId::Command(id) => format!("1/{topic}/{index}/command/{id}"),
        }
    }

    pub(super) fn decode(key: &[u8], value: Option<Bytes>) -> Option<Self> {
        let parts: Vec<_> = str::from_utf8(key).ok()?.splitn(7, '/').collect();
        let ["1", topic, index, ref rest @ ..] = parts[..] else { return None };
        let id = match rest {
            ["table", table, number] => {
                RecordId::Piece { table: table.parse().ok()?, number: number.parse().ok()? }
            }
            ["errors"] => RecordId::Errors,
            ["command", id] => RecordId::Command(id.parse().ok()?),
            _ => return None,
        };
        Some(Self { partition: (topic.into(), index.parse().ok()?), id, value })
    }
}

/// The last errors of the records that wait for a retry in a worker, by their offsets.
pub(crate) type Errors = BTreeMap<i64, Arc<str>>;

/// Returns the value of an `errors` record, which is a tombstone if there is no error.
pub(crate) fn encode_errors(errors: &Errors) -> Option<Bytes> {
    let mut out = Vec::new();
    for (offset, error) in errors {
        put(&mut out, offset.cast_unsigned());
        put_bytes(&mut out, error.as_bytes());
    }
    (!out.is_empty()).then(|| out.into())
}

pub(super) fn decode_errors(mut rest: &[u8]) -> Errors {
    let next = || {
        let offset = take(&mut rest)?.try_into().ok()?;
        Some((offset, str::from_utf8(take_bytes(&mut rest)?).ok()?.into()))
    };
    std::iter::from_fn(next).collect()
}

/// An operator's command for the first record of a blocked key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Command {
    /// Whether to dead-letter the record, and not just retry it.
    pub(crate) skips: bool,
    pub(crate) offset: i64,
    /// The record's retry state when the command was given. A retry changes that state, so a
    /// command to retry applies only once, however often it is read.
    pub(crate) retry_state: Progress,
    pub(crate) key: Bytes,
}

impl Command {
    pub(crate) fn encode(&self) -> Bytes {
        let (mut out, Progress { attempts, due, .. }) = (Vec::new(), self.retry_state);
        for number in [self.skips.into(), self.offset.cast_unsigned(), attempts.into(), due] {
            put(&mut out, number);
        }
        put_bytes(&mut out, &self.key);
        out.into()
    }

    pub(crate) fn decode(mut value: &[u8]) -> Option<Self> {
        let rest = &mut value;
        Some(Self {
            skips: take(rest).filter(|&kind| kind <= 1)? == 1,
            offset: take(rest)?.try_into().ok()?,
            retry_state: Progress::new(take(rest)?.try_into().ok()?, take(rest)?),
            key: Bytes::copy_from_slice(take_bytes(rest)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_are_stored_data_and_never_change() {
        for (id, key) in [
            (RecordId::Piece { table: 77, number: 3 }, "1/orders/5/table/77/3"),
            (RecordId::Errors, "1/orders/5/errors"),
            (RecordId::Command(u64::MAX), "1/orders/5/command/18446744073709551615"),
        ] {
            let record = KeysRecord { partition: ("orders".into(), 5), id, value: None };
            assert_eq!(record.key(), key);
            assert_eq!(KeysRecord::decode(key.as_bytes(), None), Some(record));
        }
    }

    #[test]
    fn the_values_are_stored_data_and_never_change() {
        let retry_state = Progress::new(2, 128);
        let command = Command { skips: true, offset: 300, retry_state, key: "k".into() };
        assert_eq!(command.encode(), &b"\x01\xac\x02\x02\x80\x01\x01k"[..]);
        assert_eq!(Command::decode(&command.encode()), Some(command));

        let errors = Errors::from([(4, "no".into()), (300, "".into())]);
        assert_eq!(encode_errors(&errors).unwrap(), &b"\x04\x02no\xac\x02\0"[..]);
        assert_eq!(decode_errors(b"\x04\x02no\xac\x02\0"), errors);
    }

    #[test]
    fn a_newer_record_is_ignored() {
        for key in ["2/orders/5/errors", "1/orders/5/pause/7", "1/orders/5/errors/7", ""] {
            assert_eq!(KeysRecord::decode(key.as_bytes(), None), None);
        }
        assert_eq!(Command::decode(b"\x02\x01\x01\x01\x01k"), None);
    }
}
