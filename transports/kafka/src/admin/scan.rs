//! Scans what a group has not finished, one partition at a time.

use std::{collections::HashSet, ops::Range, sync::Arc, vec};

use integer_encoding::VarInt;
use wirecall_core::{
    Bytes, Error, ErrorKind, Result,
    transport::{Found, Receipt, Scan, Search, async_trait},
};

use super::{
    blocking::Blocking,
    inspector::Inspector,
    partitions::{self, Backlog},
    reader::{PartitionReader, UnfinishedRecord},
    removal::{self, Requeuer},
};
use crate::{address::Settings, topology::Role};

const BATCH_BYTES: usize = 8 << 20;

pub(super) struct KafkaScan {
    total: u64,
    scanner: Blocking<Scanner>,
}

impl KafkaScan {
    pub(super) async fn start(settings: Arc<Settings>, search: Search) -> Result<Self> {
        let scanner = Blocking::new(move || Scanner::start(settings, search)).await?;
        let total = scanner
            .run(|scanner| Ok(scanner.remaining.as_slice().iter().map(Backlog::size).sum()))
            .await?;
        Ok(Self { total, scanner })
    }
}

#[async_trait]
impl Scan for KafkaScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, max_records: usize) -> Result<Vec<Found>> {
        self.scanner.run(move |scanner| scanner.next(max_records)).await
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let receipts = receipts.to_vec();
        self.scanner.run(move |scanner| scanner.remove(&receipts)).await
    }

    async fn close(&mut self) -> Result<()> {
        self.scanner.run(Scanner::close).await
    }
}

/// The blocking part of a scan.
struct Scanner {
    inspector: Inspector,
    search: Search,
    /// The partitions that the scan has not reached.
    remaining: vec::IntoIter<Backlog>,
    /// The partitions of wirecall's own dead-letter topics, if the scan removes records from them.
    deletable: Vec<Backlog>,
    current: Option<PartitionScan>,
}

/// The scan's state in one partition.
struct PartitionScan {
    reader: PartitionReader,
    /// The offset range of each record in the last batch. A receipt is an index into this list.
    ranges: Vec<Range<i64>>,
    /// The bytes that the checkpoint has left for removals.
    spare_bytes: usize,
    /// The keys of the held records that the scan has passed.
    blocked_keys: HashSet<Bytes>,
    /// This is set once records have been copied to the end of the partition.
    requeuer: Option<Requeuer>,
}

impl Scanner {
    fn start(settings: Arc<Settings>, search: Search) -> Result<Self> {
        let inspector = Inspector::connect(settings)?;
        let mut backlogs = partitions::list(&inspector, search.dead_letters)?;
        let deletable =
            backlogs.iter().filter(|backlog| is_deletable(&search, backlog)).cloned().collect();
        backlogs.retain(|backlog| backlog.size() > 0);
        // A group that has members refuses this empty commit, so the scan fails before it copies a
        // record that it could not remove.
        for group in backlogs.chunk_by(|a, b| a.group == b.group).filter(|_| search.removes) {
            removal::commit(&inspector, &group[0], None)?;
        }
        Ok(Self { inspector, search, remaining: backlogs.into_iter(), deletable, current: None })
    }

    fn next(&mut self, max_records: usize) -> Result<Vec<Found>> {
        loop {
            if let Some(current) = &mut self.current {
                let backlog = &current.reader.backlog;
                let may_overflow = self.search.removes && !is_deletable(&self.search, backlog);
                let max_records = if may_overflow {
                    max_records.min(current.removable_records())
                } else {
                    max_records
                };
                let batch =
                    current.reader.batch(&self.inspector, max_records.max(1), BATCH_BYTES)?;
                current.ranges = batch.iter().map(|record| record.range.clone()).collect();
                if !batch.is_empty() {
                    let found = |(record, index)| current.found(record, Receipt(index));
                    return Ok(batch.into_iter().zip(0..).map(found).collect());
                }
            }
            self.finish_partition()?;
            let Some(backlog) = self.remaining.next() else { return Ok(Vec::new()) };
            // A scan removes records from an ordinary queue only if dead letters are kept there,
            // and those are copies.
            let Search { dead_letters, removes, .. } = self.search;
            let is_copy = dead_letters || removes || backlog.role == Role::Delay;
            let spare_bytes = backlog.checkpoint.spare_bytes().unwrap_or(0);
            let reader = PartitionReader::new(backlog, is_copy);
            self.current = Some(PartitionScan {
                reader,
                ranges: Vec::new(),
                spare_bytes,
                blocked_keys: HashSet::new(),
                requeuer: None,
            });
        }
    }

    fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let (Some(current), inspector) = (&mut self.current, &self.inspector) else {
            return Ok(());
        };
        let range =
            |receipt: &Receipt| current.ranges.get(usize::try_from(receipt.0).ok()?).cloned();
        let ranges: Vec<_> = receipts.iter().filter_map(range).collect();
        if let Some(spare_bytes) =
            removal::commit(inspector, &current.reader.backlog, ranges.clone())?
        {
            current.spare_bytes = spare_bytes;
            return Ok(());
        }
        if !is_deletable(&self.search, &current.reader.backlog) {
            let (topic, index) = &current.reader.backlog.partition;
            let text = format!(
                "the offsets of `{topic}` [{index}] cannot record more scattered removals; first \
                 redrive or purge the older messages that are left there"
            );
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        current.reader.pause(inspector)?;
        let requeuer = match &mut current.requeuer {
            Some(requeuer) => requeuer,
            none => none.insert(Requeuer::connect(inspector)?),
        };
        let end = current.ranges.last().map_or(0, |range| range.end);
        requeuer.requeue_before(inspector, &current.reader.backlog, end, &ranges)
    }

    /// Ends the scan of the current partition. If some of its records were copied to its end, the
    /// rest must follow to keep their order.
    fn finish_partition(&mut self) -> Result<()> {
        let Some(PartitionScan { mut reader, requeuer, .. }) = self.current.take() else {
            return Ok(());
        };
        reader.pause(&self.inspector)?;
        let backlog = &reader.backlog;
        requeuer.map_or(Ok(()), |requeuer| {
            requeuer.requeue_before(&self.inspector, backlog, backlog.log.end, &[])
        })
    }

    fn close(&mut self) -> Result<()> {
        self.finish_partition()?;
        if let Err(error) = removal::delete_finished(&self.inspector, &self.deletable) {
            tracing::warn!(%error, "removed dead letters will be back if their offsets expire");
        }
        Ok(())
    }
}

impl PartitionScan {
    fn found(&mut self, record: UnfinishedRecord, receipt: Receipt) -> Found {
        let UnfinishedRecord { message, progress, is_held, last_error, .. } = record;
        let key = message.key_bytes();
        let is_blocked = key.is_some_and(|key| self.blocked_keys.contains(key));
        self.blocked_keys.extend(key.filter(|_| is_held).cloned());
        let mut found = Found::new(receipt, message);
        (found.progress, found.last_error, found.is_blocked) =
            (Some(progress), last_error, is_blocked);
        found
    }

    /// How many records a batch may have so that the checkpoint can hold the removal of any of
    /// them.
    fn removable_records(&self) -> usize {
        let Backlog { log, checkpoint, .. } = &self.reader.backlog;
        self.spare_bytes / (2 * (log.end - checkpoint.offset()).cast_unsigned().required_space())
    }
}

/// Whether the scan may delete and copy a partition's records, because no other group consumes
/// them.
fn is_deletable(search: &Search, backlog: &Backlog) -> bool {
    search.removes && search.dead_letters && backlog.role == Role::Main
}
