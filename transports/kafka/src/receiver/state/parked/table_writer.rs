//! Decides what to write to the keys topic for one partition, and what to remove from it.
//!
//! A stored table begins with a snapshot of every row, and grows by the rows that have changed
//! before each commit. When those outweigh the snapshot, a new table takes its place.

use bytes::Bytes;

use super::ParkedKeys;
use crate::{
    keys_topic::{RecordId, random_id},
    offsets::{Row, TablePointer},
};

/// The size of the largest piece, which any topic accepts.
const PIECE_BYTES: usize = 256 << 10;
/// The least that a write counts for, which bounds the number of a table's pieces.
const MIN_WRITE_BYTES: usize = 1024;

#[derive(Default)]
pub(in crate::receiver::state) struct TableWriter {
    /// The table as it was last written or inherited.
    pointer: Option<TablePointer>,
    /// How many more bytes may be appended to that table. This is zero for an inherited table,
    /// since its last owner may still be appending to it.
    room: usize,
    /// Whether the keys topic may lack some of the table.
    is_damaged: bool,
    /// The records to remove, each with the partition's version that no longer needs it.
    garbage: Vec<(u64, RecordId)>,
}

impl TableWriter {
    pub(in crate::receiver::state) fn new(pointer: Option<TablePointer>) -> Self {
        Self { pointer, ..Self::default() }
    }

    pub(in crate::receiver::state) fn pointer(&self) -> Option<TablePointer> {
        self.pointer
    }

    /// Whether a commit must call [`Self::write`] first.
    pub(in crate::receiver::state) fn is_behind(&self, parked: &ParkedKeys) -> bool {
        match parked.is_empty() {
            true => self.pointer.is_some(),
            false => self.is_damaged || !parked.changed.is_empty(),
        }
    }

    /// Makes the next write a snapshot, because an earlier one failed or the topic was lost.
    pub(in crate::receiver::state) fn start_over(&mut self) {
        (self.room, self.is_damaged) = (0, true);
    }

    /// Returns the pieces that must be stored before the partition's `version` is committed.
    pub(in crate::receiver::state) fn write(
        &mut self,
        parked: &mut ParkedKeys,
        version: u64,
    ) -> Vec<(RecordId, Bytes)> {
        let (changed, mut bytes) = (std::mem::take(&mut parked.changed), Vec::new());
        // A table that was emptied since the last write has forgotten which rows it had.
        let is_continued = std::mem::replace(&mut parked.is_written, true);
        if is_continued && self.room > 0 && !parked.is_empty() {
            for slot in changed {
                let row = parked.entries.get(slot).map(|entry| &entry.row);
                row.unwrap_or(&Row::default()).encode(slot, &mut bytes);
            }
            self.room = self.room.saturating_sub(bytes.len().max(MIN_WRITE_BYTES));
        } else {
            self.abandon(version);
            parked.entries.iter().for_each(|(slot, entry)| entry.row.encode(slot, &mut bytes));
            if !parked.is_empty() {
                self.pointer = Some(TablePointer { id: random_id(), pieces: 0 });
                self.room = bytes.len().max(PIECE_BYTES);
            }
        }
        let (bytes, Some(pointer)) = (Bytes::from(bytes), &mut self.pointer) else {
            return Vec::new();
        };
        let piece = |chunk| {
            pointer.pieces += 1;
            let id = RecordId::Piece { table: pointer.id, number: pointer.pieces - 1 };
            (id, bytes.slice_ref(chunk))
        };
        bytes.chunks(PIECE_BYTES).map(piece).collect()
    }

    fn abandon(&mut self, version: u64) {
        if let Some(TablePointer { id: table, pieces }) = self.pointer.take() {
            (0..pieces).for_each(|number| self.discard(RecordId::Piece { table, number }, version));
        }
        (self.room, self.is_damaged) = (0, false);
    }

    /// Has a record removed once `version` is committed.
    pub(in crate::receiver::state) fn discard(&mut self, id: RecordId, version: u64) {
        self.garbage.push((version, id));
    }

    /// Returns the records that the commit of `version` does not need, nor any later one.
    pub(in crate::receiver::state) fn take_garbage(&mut self, version: u64) -> Vec<RecordId> {
        let count = self.garbage.partition_point(|(unneeded_from, _)| *unneeded_from <= version);
        self.garbage.drain(..count).map(|(_, id)| id).collect()
    }
}
