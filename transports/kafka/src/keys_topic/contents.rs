//! Collects what the keys topic says about one partition. This module has no I/O.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::record::{Command, Errors, RecordId, decode_errors};
use crate::offsets::{Row, TablePointer};

/// What has been read so far about one partition.
#[derive(Default)]
pub(crate) struct Contents {
    /// The table that the partition's commit points to.
    pointer: Option<TablePointer>,
    pieces: BTreeMap<u32, Bytes>,
    /// The pieces that the commit does not point to, as a worker leaves when it dies.
    pub(crate) other_pieces: BTreeSet<RecordId>,
    pub(crate) errors: Errors,
    /// The commands that no worker has removed, by their ids.
    pub(crate) commands: BTreeMap<u64, Command>,
}

impl Contents {
    pub(crate) fn new(pointer: Option<TablePointer>) -> Self {
        Self { pointer, ..Self::default() }
    }

    /// Takes in the partition's next record.
    pub(crate) fn add(&mut self, id: RecordId, value: Option<Bytes>) {
        let is_committed = |table, number| {
            self.pointer.is_some_and(|pointer| pointer.id == table && number < pointer.pieces)
        };
        match (id, value) {
            // A tombstone is ignored here, so that a reader outside the group gets its table even
            // if a worker has just replaced it.
            (RecordId::Piece { table, number }, value) if is_committed(table, number) => {
                // The copy lets go of the buffer that the piece shares with other records.
                self.pieces.extend(value.map(|piece| (number, Bytes::copy_from_slice(&piece))));
            }
            (RecordId::Piece { .. }, Some(_)) => _ = self.other_pieces.insert(id),
            (RecordId::Piece { .. }, None) => _ = self.other_pieces.remove(&id),
            (RecordId::Errors, value) => self.errors = decode_errors(&value.unwrap_or_default()),
            (RecordId::Command(id), Some(value)) => {
                self.commands.extend(Command::decode(&value).map(|command| (id, command)));
            }
            (RecordId::Command(id), None) => _ = self.commands.remove(&id),
        }
    }

    /// Returns the rows of the table, or `None` if it is incomplete or damaged.
    pub(crate) fn take_rows(&mut self, next_offset: i64) -> Option<Vec<Row>> {
        let pieces = Vec::from_iter(std::mem::take(&mut self.pieces).into_values());
        let expected = self.pointer.map_or(0, |pointer| pointer.pieces as usize);
        (pieces.len() == expected).then(|| Row::decode_table(&pieces.concat(), next_offset))?
    }
}
