//! Starts a new group at the end of its topics, for `auto.offset.reset=latest`.

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext},
    error::RDKafkaErrorCode as Code,
};
use wirecall_core::Result;

use crate::{address::Settings, client::group_offsets, error::failed};

/// Commits the end of every partition, unless the group already has a commit. So the group skips
/// only records that are older than the group, and never those that arrive while it is stopped or
/// in a new partition.
///
/// Call this before joining the group. The broker accepts a commit from outside only while the
/// group is empty, so this cannot overwrite a member's commit.
pub(crate) fn skip_to_end(
    consumer: &BaseConsumer<impl ConsumerContext>,
    settings: &Settings,
) -> Result<()> {
    let (failed, timeout) = (failed("start at the end"), settings.connect_timeout);
    let matches = settings.topic_matcher()?;
    let named = (!settings.is_pattern()).then_some(settings.topic.as_str());

    let mut partitions = TopicPartitionList::new();
    for topic in consumer.fetch_metadata(named, timeout).map_err(&failed)?.topics() {
        if matches(topic.name()) {
            topic
                .partitions()
                .iter()
                .for_each(|partition| _ = partitions.add_partition(topic.name(), partition.id()));
        }
    }
    if partitions.count() == 0 {
        return Ok(());
    }
    // The ends are fetched first, so that they are older than any commit that the next request
    // misses.
    for mut entry in partitions.elements() {
        let (_, end) = consumer
            .fetch_watermarks(entry.topic(), entry.partition(), timeout)
            .map_err(&failed)?;
        entry.set_offset(Offset::Offset(end)).map_err(&failed)?;
    }
    let mut request = partitions.clone();
    request.set_all_offsets(Offset::Invalid).map_err(&failed)?;
    let committed = group_offsets::fetch(consumer, &request, timeout).map_err(&failed)?;
    committed.elements().iter().try_for_each(|entry| entry.error()).map_err(&failed)?;
    if committed.elements().iter().any(|entry| matches!(entry.offset(), Offset::Offset(_))) {
        return Ok(());
    }
    match consumer.commit(&partitions, CommitMode::Sync) {
        Err(error) if error.rdkafka_error_code() != Some(Code::UnknownMemberId) => {
            Err(failed(error))
        }
        _ => Ok(()),
    }
}
