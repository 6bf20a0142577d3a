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
use crate::{error::failed, record::Packer, wire};

/// Seeking past this many finished records is quicker than reading them.
const SEEK_THRESHOLD: i64 = 10_000;
const POLL_TIMEOUT: Duration = Duration::from_millis(100);

/// An unfinished record.
pub(super) struct UnfinishedRecord {
    pub(super) message: Message,
    pub(super) progress: Progress,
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
        let mut deadline = Instant::now() + timeout;
        loop {
            let wanted = self.backlog.checkpoint.next_unfinished(self.position);
            if wanted >= end {
                self.position = end;
                return self.pause(inspector).map(|()| None);
            }
            if !self.fetching || wanted - self.position > SEEK_THRESHOLD {
                let mut from = TopicPartitionList::new();
                from.add_partition_offset(&topic, index, Offset::Offset(wanted)).map_err(fail)?;
                consumer.assign(&from).map_err(fail)?;
                (self.position, self.fetching) = (wanted, true);
            }
            let raw = match consumer.poll(POLL_TIMEOUT) {
                Some(Ok(raw)) => raw,
                Some(Err(KafkaError::PartitionEOF(_))) => {
                    self.position = end;
                    continue;
                }
                Some(Err(error)) if !is_transient(&error) => return Err(fail(error)),
                _ if Instant::now() < deadline => continue,
                _ => return Err(fail(KafkaError::MessageConsumption(Code::OperationTimedOut))),
            };
            let offset = raw.offset();
            if offset < self.position {
                let text = format!("the log of `{topic}` [{index}] has gone back to {offset}");
                return Err(Error::new(ErrorKind::Connection, text));
            }
            (self.position, deadline) = (offset + 1, Instant::now() + timeout);
            if offset < end && self.backlog.checkpoint.next_unfinished(offset) == offset {
                let range = std::mem::replace(&mut self.range_start, offset + 1)..offset + 1;
                let raw = self.packer.copy(&raw);
                let (progress, size) = (wire::progress(&raw, self.is_copy), raw.size());
                let message = wire::decode(raw, Arc::clone(&topic), index, self.is_copy);
                return Ok(Some(UnfinishedRecord { message, progress, size, range }));
            }
        }
    }
}

/// Whether the error is about a connection, which librdkafka opens again. After any other error
/// librdkafka might skip records that it could not read, and they would look like a gap.
fn is_transient(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(
            Code::AllBrokersDown
                | Code::BrokerTransportFailure
                | Code::Resolve
                | Code::SSL
                | Code::Authentication
                | Code::OperationTimedOut
                | Code::RequestTimedOut
        )
    )
}
