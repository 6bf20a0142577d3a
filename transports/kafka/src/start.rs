//! Where a new group begins, if not at the earliest record.

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext},
    error::RDKafkaErrorCode as Code,
};
use wirecall_core::Result;

use crate::{address::Settings, commit, error::failed};

/// Commits the end of every partition, unless the group has a commit already. So only what was
/// there before the group is ever skipped, and not what comes between two runs or in a new partition.
///
/// It is called before joining. The broker takes such a commit only while the group is empty, so it
/// cannot overwrite a member's.
pub(crate) fn skip_to_end(
    consumer: &BaseConsumer<impl ConsumerContext>,
    settings: &Settings,
) -> Result<()> {
    let (failed, timeout) = (failed("start at the end"), settings.connect_timeout);
    let matches = settings.matcher()?;
    let named = (!settings.is_pattern()).then_some(settings.topic.as_str());

    let mut partitions = TopicPartitionList::new();
    for topic in consumer.fetch_metadata(named, timeout).map_err(&failed)?.topics() {
        if matches(topic.name()) {
            topic
                .partitions()
                .iter()
                .for_each(|one| _ = partitions.add_partition(topic.name(), one.id()));
        }
    }
    if partitions.count() == 0 {
        return Ok(());
    }
    // The ends come first, so that they are older than any commit that the next request misses.
    for mut one in partitions.elements() {
        let (_, end) =
            consumer.fetch_watermarks(one.topic(), one.partition(), timeout).map_err(&failed)?;
        one.set_offset(Offset::Offset(end)).map_err(&failed)?;
    }
    let mut asked = partitions.clone();
    asked.set_all_offsets(Offset::Invalid).map_err(&failed)?;
    let committed = commit::committed(consumer, &asked, timeout).map_err(&failed)?;
    committed.elements().iter().try_for_each(|one| one.error()).map_err(&failed)?;
    if committed.elements().iter().any(|one| matches!(one.offset(), Offset::Offset(_))) {
        return Ok(());
    }
    match consumer.commit(&partitions, CommitMode::Sync) {
        Err(error) if error.rdkafka_error_code() != Some(Code::UnknownMemberId) => {
            Err(failed(error))
        }
        _ => Ok(()),
    }
}
