//! Where partitions begin and end. Each call blocks, for one or two requests to each broker.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};

/// A topic, and one of its partitions.
pub(crate) type Place = (Arc<str>, i32);

pub(crate) fn list_of(places: &[Place]) -> TopicPartitionList {
    let mut list = TopicPartitionList::with_capacity(places.len());
    places.iter().for_each(|(topic, index)| _ = list.add_partition(topic, *index));
    list
}

/// The entries of `list` that have an offset.
pub(crate) fn offsets_in(list: &TopicPartitionList) -> HashMap<Place, i64> {
    let known = list.elements().into_iter().filter_map(|one| match one.offset() {
        Offset::Offset(at) => Some(((one.topic().into(), one.partition()), at)),
        _ => None,
    });
    known.collect()
}

/// The offsets that each of `places` has now, in their order. An open transaction is not among
/// them, unless the consumer reads what is not committed.
pub(crate) fn logs(
    consumer: &BaseConsumer<impl ConsumerContext>,
    places: &[Place],
    timeout: Duration,
) -> KafkaResult<Vec<Range<i64>>> {
    let starts = offsets_at(consumer, places, Offset::Beginning, timeout)?;
    let ends = offsets_at(consumer, places, Offset::End, timeout)?;
    let log = |place| Some(*starts.get(place)?..*ends.get(place)?);
    let logs = places.iter().map(log).collect::<Option<_>>();
    logs.ok_or(KafkaError::MetadataFetch(Code::OffsetNotAvailable))
}

/// Each partition's first offset from `time` on, which is an end or Unix milliseconds.
pub(crate) fn offsets_at(
    consumer: &BaseConsumer<impl ConsumerContext>,
    places: &[Place],
    time: Offset,
    timeout: Duration,
) -> KafkaResult<HashMap<Place, i64>> {
    if places.is_empty() {
        return Ok(HashMap::new());
    }
    let mut asked = list_of(places);
    asked.set_all_offsets(time)?;
    let answer = consumer.offsets_for_times(asked, timeout)?;
    answer.elements().iter().try_for_each(|one| one.error())?;
    Ok(offsets_in(&answer))
}
