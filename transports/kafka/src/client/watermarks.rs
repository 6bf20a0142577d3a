//! Asks the brokers where partitions begin and end. Each query blocks, for one or two requests to
//! each broker.

use std::{collections::HashMap, ops::Range, time::Duration};

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};

use crate::topology::TopicPartition;

/// Converts `partitions` to librdkafka's list type.
pub(crate) fn list_of(partitions: &[TopicPartition]) -> TopicPartitionList {
    let mut list = TopicPartitionList::with_capacity(partitions.len());
    partitions.iter().for_each(|(topic, index)| _ = list.add_partition(topic, *index));
    list
}

/// Returns the entries of `list` that have an offset.
pub(crate) fn offsets_in(list: &TopicPartitionList) -> HashMap<TopicPartition, i64> {
    let known = list.elements().into_iter().filter_map(|entry| match entry.offset() {
        Offset::Offset(at) => Some(((entry.topic().into(), entry.partition()), at)),
        _ => None,
    });
    known.collect()
}

/// Returns the range of offsets in each partition's log, in the order of `partitions`. A range ends
/// before any open transaction, unless the consumer reads uncommitted records.
pub(crate) fn log_ranges(
    consumer: &BaseConsumer<impl ConsumerContext>,
    partitions: &[TopicPartition],
    timeout: Duration,
) -> KafkaResult<Vec<Range<i64>>> {
    let starts = offsets_at(consumer, partitions, Offset::Beginning, timeout)?;
    let ends = offsets_at(consumer, partitions, Offset::End, timeout)?;
    let log = |partition| Some(*starts.get(partition)?..*ends.get(partition)?);
    let log_ranges = partitions.iter().map(log).collect::<Option<_>>();
    log_ranges.ok_or(KafkaError::MetadataFetch(Code::OffsetNotAvailable))
}

/// Returns each partition's first offset at or after `time`, which is `Beginning`, `End`, or Unix
/// milliseconds.
pub(crate) fn offsets_at(
    consumer: &BaseConsumer<impl ConsumerContext>,
    partitions: &[TopicPartition],
    time: Offset,
    timeout: Duration,
) -> KafkaResult<HashMap<TopicPartition, i64>> {
    if partitions.is_empty() {
        return Ok(HashMap::new());
    }
    let mut request = list_of(partitions);
    request.set_all_offsets(time)?;
    let response = consumer.offsets_for_times(request, timeout)?;
    response.elements().iter().try_for_each(|entry| entry.error())?;
    Ok(offsets_in(&response))
}
