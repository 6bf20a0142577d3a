//! Handles the assignment and the revocation of partitions. Both run on the poll thread, inside a
//! call to `poll`.

use std::{sync::Arc, time::Duration};

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext, RebalanceProtocol},
    types::RDKafkaRespErr,
};
use wirecall_core::Result;

use super::{commit::Committer, state::Partition};
use crate::{
    address::is_reserved,
    client::{ClientCallbacks, group_offsets, impl_client_context},
    error::failed,
    offsets::Checkpoint,
    topology::Role,
};

/// How long to wait for a partition's end offset. Without it, more records count as suspects in the
/// last owner's crash.
const LOG_END_TIMEOUT: Duration = Duration::from_millis(500);

/// The context of a consumer that is a member of a group. librdkafka calls it at each rebalance.
pub(super) struct GroupContext {
    pub(super) callbacks: ClientCallbacks,
    pub(super) committer: Committer,
}

impl_client_context!(GroupContext);

impl ConsumerContext for GroupContext {
    fn rebalance(
        &self,
        consumer: &BaseConsumer<Self>,
        event: RDKafkaRespErr,
        partitions: &mut TopicPartitionList,
    ) {
        let cooperative = matches!(consumer.rebalance_protocol(), RebalanceProtocol::Cooperative);
        // librdkafka must be told the new assignment even if a step here fails, or the consumer
        // could never close.
        let (prepared, applied) = if event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let prepared = self.on_assign(consumer, partitions);
            let applied = match cooperative {
                true => consumer.incremental_assign(partitions),
                false => consumer.assign(partitions),
            };
            (prepared, applied.and_then(|()| consumer.pause(&self.ignored(partitions))))
        } else {
            let prepared = self.on_revoke(consumer, partitions);
            let applied = match cooperative {
                true => consumer.incremental_unassign(partitions),
                false => consumer.unassign(),
            };
            (prepared, applied)
        };
        if let Err(error) = prepared.and(applied.map_err(failed("rebalance"))) {
            self.committer.shared.fail(error);
        }
    }
}

impl GroupContext {
    /// Reads each partition's checkpoint, and sets the offset from which it is fetched.
    fn on_assign(
        &self,
        consumer: &BaseConsumer<Self>,
        partitions: &TopicPartitionList,
    ) -> Result<()> {
        let Committer { shared, settings, role, .. } = &self.committer;
        if partitions.count() == 0 || shared.is_closing() {
            return Ok(());
        }
        let (failed, timeout) = (failed("read the group's offsets"), settings.connect_timeout);
        let committed = group_offsets::fetch(consumer, partitions, timeout).map_err(&failed)?;

        for stored in committed.elements().iter().filter(|entry| self.consumes(entry.topic())) {
            stored.error().map_err(&failed)?;
            let (topic, index) = (stored.topic(), stored.partition());
            let (from, checkpoint) = match stored.offset() {
                Offset::Offset(at) => {
                    let checkpoint = Checkpoint::decode(at, stored.metadata())?;
                    (Offset::Offset(checkpoint.first_unparked()), checkpoint)
                }
                _ => (Offset::Beginning, Checkpoint::default()),
            };
            if let Some(mut entry) = partitions.find_partition(topic, index) {
                entry.set_offset(from).map_err(&failed)?;
            }
            // The end offset is needed only if the last owner died.
            let fetch_end =
                || Some(consumer.fetch_watermarks(topic, index, LOG_END_TIMEOUT).ok()?.1);
            let log_end = checkpoint.crash_guard.is_owned.then(fetch_end).flatten();
            shared.assign(Partition::new(*role, (Arc::from(topic), index), checkpoint, log_end));
            tracing::debug!(topic, partition = index, "assigned");
        }
        Ok(())
    }

    /// Stops deliveries from these partitions, waits for their records in flight, commits, and
    /// removes them.
    fn on_revoke(
        &self,
        consumer: &BaseConsumer<Self>,
        partitions: &TopicPartitionList,
    ) -> Result<()> {
        let Committer { shared, settings, role, .. } = &self.committer;
        // Another member may already own lost partitions, so there is nothing to wait for or to
        // commit.
        let lost = consumer.assignment_lost();
        let is_revoked = |topic: &str, index| partitions.find_partition(topic, index).is_some();
        shared.revoke(*role, is_revoked, lost, settings.revoke_timeout);
        let remove = || shared.remove_revoked(*role);
        let (result, removed) = self.committer.commit_finally(consumer, !lost, remove);
        if let Err(error) = result {
            tracing::warn!(%error, "cannot commit at a rebalance; messages may run again");
        }

        // In librdkafka a pause outlives the assignment, and would still apply if the partition
        // came back.
        let mut paused = self.ignored(partitions);
        for partition in removed.iter().filter(|partition| partition.is_paused()) {
            paused.add_partition(partition.topic(), partition.index());
        }
        consumer.resume(&paused).map_err(failed("rebalance"))
    }

    /// Whether the receiver consumes `topic`. A pattern may also match delay, dead-letter and keys
    /// topics, which it does not consume.
    fn consumes(&self, topic: &str) -> bool {
        let Committer { settings, role, .. } = &self.committer;
        *role == Role::Delay || !settings.is_pattern() || !is_reserved(topic)
    }

    /// The partitions that were assigned but are not consumed. They stay paused.
    fn ignored(&self, partitions: &TopicPartitionList) -> TopicPartitionList {
        let mut ignored = TopicPartitionList::new();
        for entry in partitions.elements().iter().filter(|entry| !self.consumes(entry.topic())) {
            ignored.add_partition(entry.topic(), entry.partition());
        }
        ignored
    }
}
