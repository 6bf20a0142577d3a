//! The history of a run: one file of events, to which every process appends.
//!
//! An event is one unbuffered write under `O_APPEND`, so the file has the events in the order in
//! which they happened, and killing a process loses none of them. An event's 16 bytes never cross a
//! page boundary, which is where a kill could cut a write short.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

const EVENT_SIZE: usize = 16;

/// What happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EventKind {
    /// A worker process started. The event's `id` is the process id.
    Launched,
    /// A send returned `Ok`.
    Accepted,
    /// A send returned `Ok` for a poison message, which will never succeed.
    AcceptedPoison,
    /// A send failed, so the broker may or may not have the message.
    InDoubt,
    Started,
    Succeeded,
    /// The message was found in the dead-letter queue.
    DeadLettered,
    /// The message was found in the dead-letter queue with the reason `crashed`.
    DeadLetteredAsCrashed,
}

impl EventKind {
    const ALL: [Self; 8] = [
        Self::Launched,
        Self::Accepted,
        Self::AcceptedPoison,
        Self::InDoubt,
        Self::Started,
        Self::Succeeded,
        Self::DeadLettered,
        Self::DeadLetteredAsCrashed,
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Event {
    pub(super) kind: EventKind,
    pub(super) id: u32,
    pub(super) key: Option<u32>,
    /// The number of the worker that wrote the event, from 1, or 0 for the suite itself.
    pub(super) writer: u32,
}

impl Event {
    fn encode(self) -> [[u8; 4]; 4] {
        [self.kind as u32, self.id, self.key.unwrap_or(u32::MAX), self.writer].map(u32::to_le_bytes)
    }

    fn decode(bytes: &[u8; EVENT_SIZE]) -> Self {
        let (words, _) = bytes.as_chunks();
        let word = |index: usize| u32::from_le_bytes(words[index]);
        let key = (word(2) != u32::MAX).then(|| word(2));
        Self { kind: EventKind::ALL[word(0) as usize], id: word(1), key, writer: word(3) }
    }
}

/// Appends one process's events to the history.
#[derive(Clone, Debug)]
pub(super) struct HistoryWriter {
    file: Arc<File>,
    writer: u32,
}

impl HistoryWriter {
    pub(super) fn open(path: &Path, writer: u32) -> Self {
        let file = File::options().create(true).append(true).open(path);
        Self { file: Arc::new(file.expect("cannot open the history")), writer }
    }

    pub(super) fn record(&self, kind: EventKind, id: u32, key: Option<u32>) {
        let event = Event { kind, id, key, writer: self.writer }.encode();
        let written = (&*self.file).write(event.as_flattened());
        assert_eq!(written.expect("cannot write to the history"), EVENT_SIZE);
    }
}

/// Reads the history as it grows.
#[derive(Debug)]
pub(super) struct HistoryReader {
    file: File,
    unread: Vec<u8>,
}

impl HistoryReader {
    pub(super) fn open(path: &Path) -> Self {
        Self { file: File::open(path).expect("cannot open the history"), unread: Vec::new() }
    }

    /// Returns how many events the history at `path` has.
    pub(super) fn count(path: &Path) -> u64 {
        path.metadata().expect("the history exists").len() / EVENT_SIZE as u64
    }

    /// Returns the events that were appended since the last call.
    pub(super) fn read_new(&mut self) -> Vec<Event> {
        self.file.read_to_end(&mut self.unread).expect("cannot read the history");
        let events: Vec<_> = self.unread.as_chunks().0.iter().map(Event::decode).collect();
        self.unread.drain(..events.len() * EVENT_SIZE);
        events
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_events_of_several_writers_read_back_in_the_order_of_writing() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let writers = [0, 1].map(|writer| HistoryWriter::open(file.path(), writer));
        let mut reader = HistoryReader::open(file.path());
        for (kind, id) in EventKind::ALL.into_iter().zip(0..) {
            let (key, writer) = ((id % 3 == 0).then_some(id), id % 2);
            writers[writer as usize].record(kind, id, key);
            assert_eq!(reader.read_new(), [Event { kind, id, key, writer }]);
        }
    }
}
