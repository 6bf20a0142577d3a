//! A consumer outside any group, which reads a range of one partition at a time. Every call blocks.

use std::{
    ops::Range,
    slice,
    time::{Duration, Instant},
};

use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use wirecall_core::{Error, ErrorKind, Result};

use super::{ClientCallbacks, config, impl_client_context, watermarks};
use crate::{
    address::Settings,
    error::{failed, is_connection_error, kind},
    record::{Packer, RawRecord},
    topology::TopicPartition,
};

/// How long to wait for a record before asking whether the range has any more.
const POLL_TIMEOUT: Duration = Duration::from_millis(300);

struct FetcherContext {
    callbacks: ClientCallbacks,
}

impl_client_context!(FetcherContext);

impl ConsumerContext for FetcherContext {}

pub(crate) struct Fetcher {
    consumer: BaseConsumer<FetcherContext>,
    timeout: Duration,
    /// Where librdkafka is fetching, so that a read that starts there needs no seek.
    position: Option<(TopicPartition, i64)>,
    packer: Packer,
}

impl Fetcher {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let context = FetcherContext { callbacks: ClientCallbacks::new(settings.tokens.clone()) };
        let consumer = config::fetcher(settings).create_with_context(context);
        let mut fetcher = Self {
            consumer: consumer.map_err(failed("start the client"))?,
            timeout: settings.connect_timeout,
            position: None,
            packer: Packer::default(),
        };
        fetcher.idle();
        Ok(fetcher)
    }

    /// Stops fetching, and handles the client's events. A fetcher renews its token only in this
    /// call and while it reads.
    pub(crate) fn idle(&mut self) {
        self.position = None;
        if self.consumer.assignment().is_ok_and(|list| list.count() > 0) {
            _ = self.consumer.unassign();
        }
        while self.consumer.poll(Duration::from_millis(2)).is_some() {}
    }

    pub(crate) fn topic_exists(&self, topic: &str) -> Result<bool> {
        let metadata = self.consumer.fetch_metadata(Some(topic), self.timeout);
        let metadata = metadata.map_err(failed("reach Kafka"))?;
        match metadata.topics().first().and_then(|topic| topic.error()).map(Code::from) {
            None => Ok(true),
            // `InvalidTopic` means that the name is too long, so no such topic exists.
            Some(Code::UnknownTopicOrPartition | Code::InvalidTopic) => Ok(false),
            Some(code) => Err(Error::new(kind(code), format!("cannot use `{topic}`: {code}"))),
        }
    }

    pub(crate) fn log_ranges(&self, partitions: &[TopicPartition]) -> Result<Vec<Range<i64>>> {
        watermarks::log_ranges(&self.consumer, partitions, self.timeout)
            .map_err(failed("ask where the partitions end"))
    }

    pub(crate) fn log_range(&self, partition: &TopicPartition) -> Result<Range<i64>> {
        Ok(self.log_ranges(slice::from_ref(partition))?.pop().unwrap_or_default())
    }

    /// Passes the records from `offsets.start` on to `each`, until it returns `false` or the range
    /// is read. The last record may be beyond the range.
    ///
    /// Returns the offset up to which the log has no other record.
    pub(crate) fn read(
        &mut self,
        partition: &TopicPartition,
        offsets: Range<i64>,
        mut each: impl FnMut(RawRecord) -> bool,
    ) -> Result<i64> {
        let Range { start: mut position, end } = offsets;
        if position >= end {
            return Ok(position);
        }
        let what = format!("read `{}` [{}]", partition.0, partition.1);
        let gone_back = |to| {
            Error::new(ErrorKind::Connection, format!("cannot {what}: it has gone back to {to}"))
        };
        if self.position.take().is_none_or(|(name, at)| name != *partition || at != position) {
            self.seek(partition, position).map_err(failed(&what))?;
        }
        let (mut is_end_checked, mut deadline) = (false, Instant::now() + self.timeout);
        while position < end {
            match self.consumer.poll(POLL_TIMEOUT) {
                Some(Ok(record)) if record.offset() < position => {
                    return Err(gone_back(record.offset()));
                }
                Some(Ok(record)) => {
                    (position, deadline) = (record.offset() + 1, Instant::now() + self.timeout);
                    if !each(self.packer.copy(&record)) {
                        break;
                    }
                }
                Some(Err(KafkaError::PartitionEOF(_))) if is_end_checked => position = end,
                // This event may be older than the range's last records. Only one from a fetch that
                // began after the broker had them shows that they are gone.
                Some(Err(KafkaError::PartitionEOF(_))) => {}
                Some(Err(error)) if !is_connection_error(&error) => {
                    return Err(failed(&what)(error));
                }
                None if !is_end_checked => {
                    let log = self.log_range(partition)?;
                    if log.end < end {
                        return Err(gone_back(log.end));
                    }
                    (position, is_end_checked) = (position.max(log.start), true);
                    self.seek(partition, position).map_err(failed(&what))?;
                }
                _ if Instant::now() < deadline => {}
                _ => {
                    let error = KafkaError::MessageConsumption(Code::OperationTimedOut);
                    return Err(self.consumer.context().callbacks.add_cause(failed(&what)(error)));
                }
            }
        }
        self.position = Some((partition.clone(), position));
        Ok(position)
    }

    fn seek(&self, (topic, index): &TopicPartition, offset: i64) -> Result<(), KafkaError> {
        let mut from = TopicPartitionList::new();
        from.add_partition_offset(topic, *index, Offset::Offset(offset))?;
        self.consumer.assign(&from)
    }
}
