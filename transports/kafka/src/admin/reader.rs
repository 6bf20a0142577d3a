//! Reading the records of one partition that a group has not finished. It blocks.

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

use super::{onlooker::Onlooker, survey::Backlog};
use crate::{error::failed, raw::Packer, wire};

/// So many finished records are quicker to jump over than to read.
const JUMP: i64 = 10_000;
const POLL: Duration = Duration::from_millis(100);

/// An unfinished record.
pub(super) struct Read {
    pub(super) message: Message,
    pub(super) progress: Progress,
    size: usize,
    /// Its offset, with those before it that are gaps or are finished.
    pub(super) span: Range<i64>,
}

/// An onlooker serves one reader at a time. One that is [paused](Self::pause) can wait for another.
pub(super) struct Reader {
    pub(super) backlog: Backlog,
    /// Whether the records stand for others.
    copies: bool,
    /// Just after the last record that it has given.
    floor: i64,
    /// The lowest offset that it has not passed.
    pub(super) position: i64,
    fetching: bool,
    packer: Packer,
}

impl Reader {
    pub(super) fn new(backlog: Backlog, copies: bool) -> Self {
        let position = backlog.checkpoint.offset();
        Self {
            backlog,
            copies,
            floor: position,
            position,
            fetching: false,
            packer: Packer::default(),
        }
    }

    /// Up to `most` records, and fewer if they reach `bytes`. There are none at the end.
    pub(super) fn batch(
        &mut self,
        onlooker: &Onlooker,
        most: usize,
        bytes: usize,
    ) -> Result<Vec<Read>> {
        let (mut batch, mut size) = (Vec::new(), 0);
        while batch.len() < most && size < bytes {
            let Some(read) = self.next(onlooker)? else { break };
            size += read.size;
            batch.push(read);
        }
        Ok(batch)
    }

    /// Stops fetching, until the next batch.
    pub(super) fn pause(&mut self, onlooker: &Onlooker) -> Result<()> {
        if std::mem::take(&mut self.fetching) {
            onlooker.consumer()?.unassign().map_err(failed("stop reading"))?;
        }
        Ok(())
    }

    fn next(&mut self, onlooker: &Onlooker) -> Result<Option<Read>> {
        let (consumer, (topic, index)) = (onlooker.consumer()?, self.backlog.place.clone());
        let fail = |error| onlooker.failed(&format!("read `{topic}` [{index}]"))(error);
        let (patience, end) = (onlooker.settings.connect_timeout, self.backlog.log.end);
        let mut deadline = Instant::now() + patience;
        loop {
            let wanted = self.backlog.checkpoint.next_unfinished(self.position);
            if wanted >= end {
                self.position = end;
                return self.pause(onlooker).map(|()| None);
            }
            if !self.fetching || wanted - self.position > JUMP {
                let mut from = TopicPartitionList::new();
                from.add_partition_offset(&topic, index, Offset::Offset(wanted)).map_err(fail)?;
                consumer.assign(&from).map_err(fail)?;
                (self.position, self.fetching) = (wanted, true);
            }
            let raw = match consumer.poll(POLL) {
                Some(Ok(raw)) => raw,
                Some(Err(KafkaError::PartitionEOF(_))) => {
                    self.position = end;
                    continue;
                }
                Some(Err(error)) if !is_passing(&error) => return Err(fail(error)),
                _ if Instant::now() < deadline => continue,
                _ => return Err(fail(KafkaError::MessageConsumption(Code::OperationTimedOut))),
            };
            let offset = raw.offset();
            if offset < self.position {
                let text = format!("the log of `{topic}` [{index}] has gone back to {offset}");
                return Err(Error::new(ErrorKind::Connection, text));
            }
            (self.position, deadline) = (offset + 1, Instant::now() + patience);
            if offset < end && self.backlog.checkpoint.next_unfinished(offset) == offset {
                let span = std::mem::replace(&mut self.floor, offset + 1)..offset + 1;
                let raw = self.packer.copy(&raw);
                let (progress, size) = (wire::progress(&raw, self.copies), raw.size());
                let message = wire::decode(raw, Arc::clone(&topic), index, self.copies);
                return Ok(Some(Read { message, progress, size, span }));
            }
        }
    }
}

/// Whether it is about a connection, which librdkafka makes anew. After any other error it might go
/// on past records that it could not read, and they would pass for a gap.
fn is_passing(error: &KafkaError) -> bool {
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
