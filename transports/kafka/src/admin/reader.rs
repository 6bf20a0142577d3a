//! Reads the records of one partition that a group has not finished. Every call blocks.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    consumer::Consumer,
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use wirecall_core::{Error, ErrorKind, Message, Result, transport::Progress};

use super::{inspector::Inspector, partitions::Backlog};
use crate::{
    error::{failed, is_connection_error},
    record::{Packer, RawRecord},
    wire,
};

/// Seeking past this many finished records is quicker than reading them.
const SEEK_THRESHOLD: i64 = 10_000;
/// The reader also seeks once it has read this many bytes of finished records in a row.
const SEEK_BYTES: usize = 4 << 20;
const POLL_TIMEOUT: Duration = Duration::from_millis(100);

/// An unfinished record.
pub(super) struct UnfinishedRecord {
    pub(super) message: Message,
    /// Its retry state if it is held, and otherwise what its headers say.
    pub(super) progress: Progress,
    /// Whether it has failed, and waits in its partition for a retry.
    pub(super) is_held: bool,
    pub(super) last_error: Option<String>,
    size: usize,
    /// The record's offset, together with the gaps and finished records just before it.
    pub(super) range: Range<i64>,
}

/// Reads one backlog. An inspector serves one reader at a time, so a reader must be
/// [paused](Self::pause) before another reads.
pub(super) struct PartitionReader {
    pub(super) backlog: Backlog,
    /// Whether the records are retries or dead letters, which stand for other records.
    is_copy: bool,
    /// The offset after the last record that was returned.
    range_start: i64,
    /// The lowest offset that the reader has not passed.
    pub(super) position: i64,
    fetching: bool,
    packer: Packer,
}

impl PartitionReader {
    pub(super) fn new(backlog: Backlog, is_copy: bool) -> Self {
        let position = backlog.checkpoint.offset();
        Self {
            backlog,
            is_copy,
            range_start: position,
            position,
            fetching: false,
            packer: Packer::default(),
        }
    }

    /// Returns up to `max_records` records, or fewer if they reach `max_bytes`. The batch is empty
    /// at the end of the backlog.
    pub(super) fn batch(
        &mut self,
        inspector: &Inspector,
        max_records: usize,
        max_bytes: usize,
    ) -> Result<Vec<UnfinishedRecord>> {
        let (mut batch, mut size) = (Vec::new(), 0);
        while batch.len() < max_records && size < max_bytes {
            let Some(record) = self.next(inspector)? else { break };
            size += record.size;
            batch.push(record);
        }
        Ok(batch)
    }

    /// Stops fetching, until the next batch.
    pub(super) fn pause(&mut self, inspector: &Inspector) -> Result<()> {
        if std::mem::take(&mut self.fetching) {
            inspector.consumer()?.unassign().map_err(failed("stop reading"))?;
        }
        Ok(())
    }

    fn next(&mut self, inspector: &Inspector) -> Result<Option<UnfinishedRecord>> {
        let (consumer, (topic, index)) = (inspector.consumer()?, self.backlog.partition.clone());
        let fail = |error| inspector.failed(&format!("read `{topic}` [{index}]"))(error);
        let (timeout, end) = (inspector.settings.connect_timeout, self.backlog.log.end);
        let (mut deadline, mut skipped_bytes) = (Instant::now() + timeout, 0);
        loop {
            let wanted = self.backlog.next_unfinished(self.position);
            if wanted >= end {
                self.position = end;
                return self.pause(inspector).map(|()| None);
            }
            let threshold = if skipped_bytes < SEEK_BYTES { SEEK_THRESHOLD } else { 0 };
            if !self.fetching || wanted - self.position > threshold {
                let mut from = TopicPartitionList::new();
                from.add_partition_offset(&topic, index, Offset::Offset(wanted)).map_err(fail)?;
                consumer.assign(&from).map_err(fail)?;
                (self.position, self.fetching, skipped_bytes) = (wanted, true, 0);
            }
            let raw = match consumer.poll(POLL_TIMEOUT) {
                Some(Ok(raw)) => raw,
                Some(Err(KafkaError::PartitionEOF(_))) => {
                    self.position = end;
                    continue;
                }
                Some(Err(error)) if !is_connection_error(&error) => return Err(fail(error)),
                _ if Instant::now() < deadline => continue,
                _ => return Err(fail(KafkaError::MessageConsumption(Code::OperationTimedOut))),
            };
            let offset = raw.offset();
            if offset < self.position {
                let text = format!("the log of `{topic}` [{index}] has gone back to {offset}");
                return Err(Error::new(ErrorKind::Connection, text));
            }
            (self.position, deadline) = (offset + 1, Instant::now() + timeout);
            skipped_bytes += raw.payload_len();
            if offset < end && self.backlog.next_unfinished(offset) == offset {
                let raw = self.packer.copy(&raw);
                if let Some(record) = self.decode_if_unfinished(raw) {
                    return Ok(Some(record));
                }
            }
        }
    }

    fn decode_if_unfinished(&mut self, raw: RawRecord) -> Option<UnfinishedRecord> {
        let (Backlog { checkpoint, parked, partition: (topic, index), .. }, offset) =
            (&self.backlog, raw.offset);
        let retry_state = match checkpoint.next_unfinished(offset) == offset {
            true => checkpoint.unfinished.get(&offset).copied().unwrap_or_default(),
            false => parked.retry_state(&raw)?,
        };
        let is_held = retry_state != Progress::default();
        Some(UnfinishedRecord {
            progress: if is_held { retry_state } else { wire::progress(&raw, self.is_copy) },
            is_held,
            last_error: parked.error(&raw).filter(|_| is_held).map(Into::into),
            size: raw.size(),
            range: std::mem::replace(&mut self.range_start, offset + 1)..offset + 1,
            message: wire::decode(raw, Arc::clone(topic), *index, self.is_copy),
        })
    }
}
