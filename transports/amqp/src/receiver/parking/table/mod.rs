//! The table of blocked keys, which workers and the operator's tools share through the stream
//! `QUEUE.wirecall.keys`.
//!
//! Each [`record`] changes some entries, and [`Table`] adds the records up without any I/O. A
//! worker writes its [outdated](Table::outdated) entries again, so that a reader needs only the end
//! of the stream, and so that the stream's retention removes nothing that counts.
//!
//! No message depends on the table. If it is lost, the next owner of the parking queues rebuilds it
//! from them. If it has a record of a newer version, the tools fail, and a worker goes on without
//! that record.

pub(crate) mod record;
pub(crate) mod stream;

use std::collections::{BTreeMap, HashMap};

use wirecall_core::Bytes;

use self::record::{Command, Entry, Item, Record};

/// A worker that holds blocked keys writes a record at least this often, in milliseconds.
pub(crate) const HEARTBEAT: u64 = 4_000;
/// A worker that has written nothing for this long is taken to be gone.
const LEASE: u64 = 4 * HEARTBEAT;
/// What reading a record costs beside its items, as a number of bytes.
const RECORD_COST: usize = 256;
/// How much a reader may have to read, beyond twice the size of the table.
const SLACK: usize = 256 << 10;

/// An entry, and what the stream says about it.
pub(crate) struct Row {
    pub(crate) entry: Entry,
    /// A command that no worker has applied yet.
    pub(crate) command: Option<Command>,
    /// The offset of the first record that a reader needs for this row.
    offset: u64,
    /// [`Table::read`] at that record.
    read_before: usize,
    size: usize,
}

#[derive(Default)]
pub(crate) struct Table {
    /// By key and [holder](Entry::holder). Workers that share a queue can each hold the same key.
    rows: BTreeMap<(Bytes, u64), Row>,
    /// When each writer of entries last wrote a record.
    writers: HashMap<u64, u64>,
    next_offset: u64,
    /// The cost of all records so far.
    read: usize,
    /// The highest position of any parked copy.
    pub(crate) position: u64,
}

impl Table {
    pub(crate) fn apply(&mut self, offset: u64, record: &Record) {
        self.next_offset = offset + 1;
        self.position = self.position.max(record.position);
        self.read += RECORD_COST;
        self.writers.entry(record.writer).and_modify(|at| *at = record.written_at);
        for item in &record.items {
            let size = item.size();
            self.read += size;
            match item {
                Item::Put(key, entry) => {
                    self.writers.insert(record.writer, record.written_at);
                    let name = (key.clone(), entry.holder(record.writer));
                    let (entry, read_before) = (entry.clone(), self.read);
                    let mut row = Row { entry, command: None, offset, read_before, size };
                    // The writer may not have read a command that came before its record.
                    if let (Some(old), Some(head)) = (self.rows.get(&name), &row.entry.head)
                        && old.command.is_some_and(|command| command.applies_to(head))
                    {
                        (row.command, row.offset) = (old.command, old.offset);
                    }
                    self.rows.insert(name, row);
                }
                Item::Remove(key, holder) => drop(self.rows.remove(&(key.clone(), *holder))),
                Item::Command(key, command) => {
                    for (_, row) in self.rows.range_mut((key.clone(), 0)..=(key.clone(), u64::MAX))
                    {
                        // A retry does not cancel a skip.
                        if row.entry.head.as_ref().is_some_and(|head| command.applies_to(head))
                            && !row.command.is_some_and(|earlier| earlier.skips)
                        {
                            row.command = Some(*command);
                        }
                    }
                }
            }
        }
    }

    /// Each row with its key and its holder, in the order of the keys.
    pub(crate) fn rows(&self) -> impl Iterator<Item = (&Bytes, u64, &Row)> {
        self.rows.iter().map(|((key, holder), row)| (key, *holder, row))
    }

    /// The rows of one key, each with its holder.
    pub(crate) fn rows_of(&self, key: &Bytes) -> impl Iterator<Item = (u64, &Row)> {
        let rows = self.rows.range((key.clone(), 0)..=(key.clone(), u64::MAX));
        rows.map(|((_, holder), row)| (*holder, row))
    }

    /// The offset after the last record.
    pub(crate) fn end(&self) -> u64 {
        self.next_offset
    }

    /// Whether the worker `holder` has stopped writing.
    pub(crate) fn is_gone(&self, holder: u64, now: u64) -> bool {
        self.writers.get(&holder).is_none_or(|at| at.saturating_add(LEASE) < now)
    }

    /// The offset from which a reader finds every row. It takes a pass over the table.
    pub(crate) fn base(&self) -> u64 {
        self.rows.values().map(|row| row.offset).min().unwrap_or(self.next_offset)
    }

    /// Returns a test for the rows that are so far back in the stream that their holders should
    /// write them again.
    pub(crate) fn outdated(&self) -> impl Fn(&Row) -> bool + use<> {
        let size: usize = self.rows.values().map(|row| row.size).sum();
        let limit = self.read.saturating_sub(2 * size + SLACK);
        move |row| row.read_before < limit
    }
}

/// Whether a group's entries, which count `listed` messages, can be all of its keys, given that its
/// queues have `ready` messages.
///
/// A key's count is written before its copies, so the entries never count too few. The exception is
/// a pass that was cut short, which leaves up to one fetch of messages in both queues.
pub(crate) fn accounts_for(listed: u64, ready: [u64; 2]) -> bool {
    let repeated = if ready.contains(&0) { 0 } else { (listed / 8).min(super::MAX_FETCH as u64) };
    ready[0] + ready[1] <= listed + repeated
}

#[cfg(test)]
mod tests {
    use wirecall_core::transport::Progress;

    use super::{record::Head, *};
    use crate::receiver::retry::journal::Fingerprint;

    const KEY: Bytes = Bytes::from_static(b"k");

    fn put(token: u64, attempts: u32) -> Item {
        let (progress, fingerprint) = (Progress::new(attempts, 9), Fingerprint([0; 16]));
        let head = Head { token, progress, fingerprint, id: None, error: None, is_skipped: false };
        Item::Put(KEY, Entry { group: None, waiting: 1, head: Some(head) })
    }

    fn table(items: impl IntoIterator<Item = Item>) -> Table {
        let mut table = Table::default();
        for (offset, item) in (0..).zip(items) {
            table.apply(offset, &Record { writer: 1, items: vec![item], ..Record::default() });
        }
        table
    }

    #[test]
    fn a_retry_is_for_one_wait_and_a_skip_for_one_message() {
        let is_pending = |skips, later| {
            let command = Command { skips, token: 1, progress: Progress::new(1, 9) };
            let table = table([put(1, 1), Item::Command(KEY, command), later]);
            let is_pending = table.rows().any(|(_, _, row)| row.command.is_some());
            assert_eq!(table.base(), if is_pending { 0 } else { 2 });
            is_pending
        };
        let later = || [put(1, 1), put(1, 2), put(2, 1)];
        assert_eq!(later().map(|later| is_pending(false, later)), [true, false, false]);
        assert_eq!(later().map(|later| is_pending(true, later)), [true, true, false]);
    }

    #[test]
    fn a_row_is_outdated_once_many_records_have_followed_it() {
        let is_outdated = |records| {
            let others = std::iter::repeat_n(Item::Remove(KEY, 2), records);
            let table = table([put(1, 1)].into_iter().chain(others));
            table.rows().all(|(_, _, row)| table.outdated()(row))
        };
        assert_eq!([500, 1000].map(is_outdated), [false, true]);
    }
}
