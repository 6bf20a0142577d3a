//! The record of a run: one file, to which every process appends.
//!
//! An event is one unbuffered write under `O_APPEND`, so the file's order is the order in which
//! things happened, and a kill takes nothing back. Its 16 bytes never straddle two pages, which is
//! where a kill could cut a write short.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

const EVENT_SIZE: usize = 16;

/// What happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum What {
    /// A worker's process began. The event's `id` is the process's.
    Launched,
    /// A send returned `Ok`.
    Accepted,
    /// Likewise, for a message that will never succeed.
    AcceptedDoomed,
    /// A send failed, so the broker may have the message or not.
    InDoubt,
    Started,
    Succeeded,
    /// The message was found in the dead-letter queue.
    Parked,
    /// Likewise, with the reason `crashed`.
    ParkedAsCrashed,
}

impl What {
    const ALL: [Self; 8] = [
        Self::Launched,
        Self::Accepted,
        Self::AcceptedDoomed,
        Self::InDoubt,
        Self::Started,
        Self::Succeeded,
        Self::Parked,
        Self::ParkedAsCrashed,
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Event {
    pub(super) what: What,
    pub(super) id: u32,
    pub(super) key: Option<u32>,
    /// The number of the worker that wrote it, from 1, or 0 for the suite itself.
    pub(super) author: u32,
}

impl Event {
    fn encode(self) -> [[u8; 4]; 4] {
        [self.what as u32, self.id, self.key.unwrap_or(u32::MAX), self.author].map(u32::to_le_bytes)
    }

    fn decode(bytes: &[u8; EVENT_SIZE]) -> Self {
        let (words, _) = bytes.as_chunks();
        let word = |index: usize| u32::from_le_bytes(words[index]);
        let key = (word(2) != u32::MAX).then(|| word(2));
        Self { what: What::ALL[word(0) as usize], id: word(1), key, author: word(3) }
    }
}

/// One author's handle on the ledger.
#[derive(Clone, Debug)]
pub(super) struct Writer {
    file: Arc<File>,
    author: u32,
}

impl Writer {
    pub(super) fn open(path: &Path, author: u32) -> Self {
        let file = File::options().create(true).append(true).open(path);
        Self { file: Arc::new(file.expect("cannot open the ledger")), author }
    }

    pub(super) fn record(&self, what: What, id: u32, key: Option<u32>) {
        let event = Event { what, id, key, author: self.author }.encode();
        let written = (&*self.file).write(event.as_flattened());
        assert_eq!(written.expect("cannot write to the ledger"), EVENT_SIZE);
    }
}

/// Follows the ledger as it grows.
#[derive(Debug)]
pub(super) struct Reader {
    file: File,
    unread: Vec<u8>,
}

impl Reader {
    pub(super) fn open(path: &Path) -> Self {
        Self { file: File::open(path).expect("cannot open the ledger"), unread: Vec::new() }
    }

    /// How many events the ledger at `path` has.
    pub(super) fn count(path: &Path) -> u64 {
        path.metadata().expect("the ledger exists").len() / EVENT_SIZE as u64
    }

    /// The events since the last call.
    pub(super) fn news(&mut self) -> Vec<Event> {
        self.file.read_to_end(&mut self.unread).expect("cannot read the ledger");
        let events: Vec<_> = self.unread.as_chunks().0.iter().map(Event::decode).collect();
        self.unread.drain(..events.len() * EVENT_SIZE);
        events
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_events_of_several_authors_read_back_in_the_order_of_writing() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let writers = [0, 1].map(|author| Writer::open(file.path(), author));
        let mut reader = Reader::open(file.path());
        for (what, id) in What::ALL.into_iter().zip(0..) {
            let (key, author) = ((id % 3 == 0).then_some(id), id % 2);
            writers[author as usize].record(what, id, key);
            assert_eq!(reader.news(), [Event { what, id, key, author }]);
        }
    }
}
