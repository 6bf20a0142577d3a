//! A partition's share of the keys topic: its table, its errors and the operator's commands.

use std::sync::{Arc, atomic::Ordering};

use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use super::Partition;
use crate::{
    keys_topic::{Command, Contents, KeysRecord, RecordId, encode_errors},
    offsets::{Checkpoint, OffsetTracker, TablePointer},
    record::RawRecord,
};

// Loading.
impl Partition {
    /// Whether the partition delivers nothing until the keys topic is read.
    pub(in crate::receiver::state) fn is_loading(&self) -> bool {
        self.is_loading
    }

    pub(in crate::receiver::state) fn table_pointer(&self) -> Option<TablePointer> {
        self.table.pointer()
    }

    /// Takes in what the keys topic has on this partition, apart from its commands.
    ///
    /// If the table is lost, nothing says which records are unfinished. They must then all run
    /// again from the committed offset, unless none may run twice. The main reader cannot go back
    /// safely, so this returns an error, which closes the receiver after a last commit.
    pub(in crate::receiver::state) fn load(
        &mut self,
        contents: &mut Contents,
        at_most_once: bool,
        now: u64,
    ) -> Result<()> {
        let Checkpoint { next_offset, unfinished, .. } = self.offsets.checkpoint();
        let (next_offset, mut errors) = (*next_offset, std::mem::take(&mut contents.errors));
        self.errors_changed =
            errors.extract_if(.., |at, _| !unfinished.contains_key(at)).count() > 0;
        (self.errors, self.is_loading) = (errors, false);
        contents.other_pieces.iter().for_each(|&id| self.discard(id));
        if let Some(rows) = contents.take_rows(next_offset) {
            self.parked.load(rows, next_offset, now);
            return Ok(());
        }

        let (topic, index, from) = (&self.topic, self.index, self.inherited_offset);
        let outcome = match at_most_once {
            true => format!("its parked records from offset {from} on will never run"),
            false => format!("its records from offset {from} on will all run again"),
        };
        let text = format!(
            "the keys topic has lost the table of parked keys of `{topic}` [{index}], so \
             {outcome}. Keep the keys topic, and give it `cleanup.policy=compact`"
        );
        let error = Error::new(ErrorKind::Connection, text);
        self.report_loss(error.clone(), now);
        if at_most_once {
            return Ok(());
        }
        (self.offsets, self.revoked) = (OffsetTracker::new(Checkpoint::at(from)), true);
        Err(error)
    }
}

// Commands.
impl Partition {
    /// Applies a command, if its record still waits. Returns whether the core may be keeping the
    /// record until its old due time, in which case the caller must have its key parked.
    pub(in crate::receiver::state) fn command(
        &mut self,
        id: u64,
        command: &Command,
        now: u64,
    ) -> bool {
        let &Command { skips, offset, .. } = command;
        if self.skips.contains(&(offset, id)) {
            return false;
        }
        let row = self.parked.row_of(&command.key);
        let parked = row.and_then(|(slot, row)| Some((slot, row.retry_state(offset)?)));
        let listed = self.offsets.checkpoint().unfinished.get(&offset).copied();
        let state = listed.or(parked.map(|(_, state)| state)).unwrap_or_default();
        let applies = state != Progress::default() && (skips || state == command.retry_state);
        // A skip is stored only as its command, which therefore stays until the record is finished.
        if applies && skips {
            self.skips.insert((offset, id));
        } else {
            self.discard(RecordId::Command(id));
        }
        if !applies {
            return false;
        }
        let due_now = Progress::new(state.attempts, state.due.min(now));
        match parked {
            Some((slot, _)) => self.parked.reschedule(slot, offset, due_now, now),
            None => self.offsets.set_retry_state(offset, due_now),
        }
        self.version += 1;
        listed.is_some() && (skips || due_now != state)
    }

    pub(super) fn is_skipped(&self, offset: i64) -> bool {
        self.skips.range((offset, 0)..=(offset, u64::MAX)).next().is_some()
    }

    /// The last error of `raw`, if an operator has skipped it.
    pub(super) fn skip_of(&self, raw: &RawRecord) -> Option<Arc<str>> {
        (!self.skips.is_empty() && self.is_skipped(raw.offset)).then(|| {
            let row = raw.message_key().and_then(|key| self.parked.row_of(key));
            let parked = row.and_then(|(_, row)| row.error.as_ref());
            parked.or(self.errors.get(&raw.offset)).cloned().unwrap_or_default()
        })
    }

    /// Has the commands to skip a record removed, now that it is finished.
    pub(super) fn end_skips(&mut self, offset: i64) {
        let ended = self.skips.extract_if((offset, 0)..=(offset, u64::MAX), |_| true);
        Vec::from_iter(ended).into_iter().for_each(|(_, id)| self.discard(RecordId::Command(id)));
    }
}

// Writing.
impl Partition {
    /// Has a record removed from the keys topic after the next commit. That commit stores any
    /// change that the record has caused, and shows that this worker still owned the partition.
    fn discard(&mut self, id: RecordId) {
        self.version += 1;
        self.table.discard(id, self.version);
    }

    /// Whether the table must be written before the partition can be committed.
    pub(in crate::receiver::state) fn needs_write(&self) -> bool {
        self.has_parked() && self.table.is_behind(&self.parked)
    }

    pub(in crate::receiver::state) fn rewrite_table(&mut self) {
        self.table.start_over();
    }

    /// Brings the stored table up to date, and returns the pieces that this takes.
    pub(super) fn write_table(&mut self) -> Vec<KeysRecord> {
        if !self.table.is_behind(&self.parked) {
            return Vec::new();
        }
        self.version += 1;
        let pieces = self.table.write(&mut self.parked, self.version).into_iter();
        let record = |(id, piece)| self.keys_record(id, Some(piece));
        pieces.map(record).collect()
    }

    /// Returns the tombstones and the errors that can be written now. No commit waits for them.
    pub(in crate::receiver::state) fn take_writes(&mut self) -> Vec<KeysRecord> {
        let garbage = self.table.take_garbage(self.committed_version.load(Ordering::Acquire));
        let errors = std::mem::take(&mut self.errors_changed)
            .then(|| self.keys_record(RecordId::Errors, encode_errors(&self.errors)));
        garbage.into_iter().map(|id| self.keys_record(id, None)).chain(errors).collect()
    }

    /// Has the errors written again, in case the last write failed.
    pub(in crate::receiver::state) fn rewrite_errors(&mut self) {
        self.errors_changed |= !self.errors.is_empty();
    }

    fn keys_record(&self, id: RecordId, value: Option<bytes::Bytes>) -> KeysRecord {
        KeysRecord { partition: self.topic_partition(), id, value }
    }
}
