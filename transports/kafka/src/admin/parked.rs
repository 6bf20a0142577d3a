//! Adds what the keys topic has to a group's backlogs, and says which records are parked.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use wirecall_core::{Result, transport::Progress};

use super::{inspector::Inspector, partitions::Backlog};
use crate::{
    address::Settings,
    keys_topic::{self, Contents, Errors},
    offsets::{Checkpoint, Row},
    record::RawRecord,
};

/// The parked records of one partition, and the errors of its held ones.
#[derive(Default)]
pub(super) struct Parked {
    keys: HashMap<Bytes, Row>,
    /// The due times of the delayed records, by their offsets.
    delayed: HashMap<i64, Progress>,
    /// Ranges that have every parked record, in order and apart from each other.
    ranges: Vec<Range<i64>>,
    count: u64,
    pub(super) errors: Errors,
}

impl Parked {
    fn new(rows: Vec<Row>, errors: Errors) -> Self {
        let mut parked = Self { errors, ..Self::default() };
        for row in rows {
            parked.count += row.count();
            parked.ranges.extend(row.listed.iter().map(|&(offset, _)| offset..offset + 1));
            parked.ranges.extend(row.tail.map(|tail| tail.from..tail.last + 1));
            if row.key.is_empty() {
                parked.delayed.extend(row.listed);
            } else {
                parked.keys.insert(row.key.clone(), row);
            }
        }
        parked.ranges.sort_unstable_by_key(|range| range.start);
        parked.ranges.dedup_by(|next, range| {
            let touches = next.start <= range.end;
            range.end = if touches { range.end.max(next.end) } else { range.end };
            touches
        });
        parked
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &Row> {
        self.keys.values()
    }

    /// The retry states and the due times. A parked record that has neither is ready.
    pub(super) fn waits(&self) -> impl Iterator<Item = Progress> {
        let listed = self.rows().flat_map(|row| &row.listed).map(|(_, progress)| progress);
        listed.chain(self.delayed.values()).copied()
    }

    /// The lowest offset from `from` on at which a record may be parked.
    pub(super) fn next_from(&self, from: i64) -> Option<i64> {
        let range = self.ranges.get(self.ranges.partition_point(|range| range.end <= from))?;
        Some(range.start.max(from))
    }

    /// The retry state of `raw`, if it is parked. A delayed record has none.
    pub(super) fn retry_state(&self, raw: &RawRecord) -> Option<Progress> {
        let delayed = self.delayed.contains_key(&raw.offset).then(Progress::default);
        delayed.or_else(|| self.keys.get(raw.message_key()?)?.retry_state(raw.offset))
    }

    /// The last error of `raw`, which has a retry state.
    pub(super) fn error(&self, raw: &RawRecord) -> Option<&str> {
        let row = raw.message_key().and_then(|key| self.keys.get(key));
        row.and_then(|row| row.error.as_ref()).or(self.errors.get(&raw.offset)).map(|it| &**it)
    }
}

/// Reads `queue`'s keys topic for those of its `backlogs` that have blocked keys. This blocks.
pub(super) fn load(
    inspector: &Inspector,
    queue: &Settings,
    backlogs: &mut [Backlog],
) -> Result<()> {
    let pointer = |backlog: &Backlog| backlog.checkpoint.parked.map(|(pointer, _)| pointer);
    let blocked = backlogs.iter().filter(|it| pointer(it).is_some() || it.has_held());
    let mut contents: HashMap<_, _> =
        blocked.map(|it| (it.partition.clone(), Contents::new(pointer(it)))).collect();
    if contents.is_empty() {
        return Ok(());
    }
    let partition = keys_topic::partition(queue);
    let read = inspector.with_fetcher(|fetcher| {
        if !fetcher.topic_exists(&partition.0)? {
            return Ok(());
        }
        let log = fetcher.log_range(&partition)?;
        keys_topic::read(fetcher, &partition, log, |record| {
            if let Some(contents) = contents.get_mut(&record.partition) {
                contents.add(record.id, record.value);
            }
        })
    });
    // Without a table, the topic adds only the texts of errors.
    if backlogs.iter().any(|backlog| pointer(backlog).is_some()) {
        read?;
    }

    for backlog in backlogs {
        let Some(mut contents) = contents.remove(&backlog.partition) else { continue };
        match contents.take_rows(backlog.checkpoint.next_offset) {
            Some(rows) => backlog.parked = Arc::new(Parked::new(rows, contents.errors)),
            None => {
                let ((topic, index), from) = (&backlog.partition, backlog.checkpoint.offset());
                tracing::warn!(
                    "`{}` has lost the table of parked keys of `{topic}` [{index}], so every \
                     record from offset {from} on counts as unfinished",
                    partition.0
                );
                backlog.checkpoint = Checkpoint::at(from.max(backlog.log.start));
            }
        }
    }
    Ok(())
}
