//! Taking partitions over and giving them up. Both run on the polling thread, inside a poll.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, ConsumerContext, RebalanceProtocol},
    types::RDKafkaRespErr,
};
use wirecall_core::Result;

use crate::{
    address::is_reserved,
    book::Book,
    checkpoint::Checkpoint,
    client::{Witness, witnessed},
    commit::{self, Committer},
    error::failed,
    partition::{Partition, Role},
};

/// Without the end of a partition, more of its records count as a dead worker's.
const LOG_END_TIMEOUT: Duration = Duration::from_millis(500);

/// A consumer's context.
pub(crate) struct Membership {
    pub(crate) witness: Witness,
    pub(crate) committer: Committer,
}

witnessed!(Membership);

impl ConsumerContext for Membership {
    fn rebalance(
        &self,
        consumer: &BaseConsumer<Self>,
        event: RDKafkaRespErr,
        partitions: &mut TopicPartitionList,
    ) {
        let cooperative = matches!(consumer.rebalance_protocol(), RebalanceProtocol::Cooperative);
        // librdkafka must get its answer whatever goes wrong here, or it could never close.
        let (prepared, answered) = if event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS
        {
            let prepared = self.take_over(consumer, partitions);
            let answered = match cooperative {
                true => consumer.incremental_assign(partitions),
                false => consumer.assign(partitions),
            };
            (prepared, answered.and_then(|()| consumer.pause(&self.unwanted(partitions))))
        } else {
            let prepared = self.give_up(consumer, partitions);
            let answered = match cooperative {
                true => consumer.incremental_unassign(partitions),
                false => consumer.unassign(),
            };
            (prepared, answered)
        };
        if let Err(error) = prepared.and(answered.map_err(failed("rebalance"))) {
            self.committer.shared.fail(error);
        }
    }
}

impl Membership {
    /// Reads each partition's checkpoint, and sets the offset from which it is fetched.
    fn take_over(
        &self,
        consumer: &BaseConsumer<Self>,
        partitions: &TopicPartitionList,
    ) -> Result<()> {
        let Committer { shared, settings, role, .. } = &self.committer;
        if partitions.count() == 0 || shared.book.lock().closing {
            return Ok(());
        }
        let (failed, timeout) = (failed("read the group's offsets"), settings.connect_timeout);
        let committed = commit::committed(consumer, partitions, timeout).map_err(&failed)?;

        for stored in committed.elements().iter().filter(|one| self.wants(one.topic())) {
            stored.error().map_err(&failed)?;
            let (topic, index) = (stored.topic(), stored.partition());
            let (from, checkpoint) = match stored.offset() {
                from @ Offset::Offset(at) => (from, Checkpoint::decode(at, stored.metadata())?),
                _ => (Offset::Beginning, Checkpoint::default()),
            };
            if let Some(mut entry) = partitions.find_partition(topic, index) {
                entry.set_offset(from).map_err(&failed)?;
            }
            let log_end = || Some(consumer.fetch_watermarks(topic, index, LOG_END_TIMEOUT).ok()?.1);
            let partition = Partition::new(*role, Arc::from(topic), index, checkpoint, log_end);
            shared.book.lock().assign(partition);
            tracing::debug!(topic, partition = index, "assigned");
        }
        Ok(())
    }

    /// Lends no more of these partitions, waits for what is lent, commits, and forgets them.
    fn give_up(
        &self,
        consumer: &BaseConsumer<Self>,
        partitions: &TopicPartitionList,
    ) -> Result<()> {
        let Committer { shared, settings, role, .. } = &self.committer;
        // Another member may have them already, so there is nothing to wait for or to commit.
        let lost = consumer.assignment_lost();
        {
            let mut book = shared.book.lock();
            for partition in book.of(*role) {
                partition.revoked |=
                    partitions.find_partition(&partition.topic, partition.index).is_some();
            }
            shared.alarm.notify_waiters();
            let deadline = Instant::now() + settings.revoke_timeout;
            let busy = |book: &mut Book| {
                !lost && !book.closing && book.of(*role).any(|one| one.revoked && one.lent > 0)
            };
            if shared.settled.wait_while_until(&mut book, busy, deadline).timed_out() {
                tracing::warn!(
                    "handlers outlasted `revoke-timeout`; their messages will run again"
                );
            }
            if !book.closing {
                book.of(*role).filter(|one| one.revoked).for_each(Partition::close);
            }
        }
        let forget = || shared.book.lock().remove_revoked(*role);
        let (result, gone) = self.committer.commit_then(consumer, !lost, forget);
        if let Err(error) = result {
            tracing::warn!(%error, "cannot commit at a rebalance; messages may run again");
        }

        // A pause outlives the assignment, and would hold if the partition came back.
        let mut paused = self.unwanted(partitions);
        for partition in gone.iter().filter(|partition| partition.paused) {
            paused.add_partition(&partition.topic, partition.index);
        }
        consumer.resume(&paused).map_err(failed("rebalance"))
    }

    fn wants(&self, topic: &str) -> bool {
        let Committer { settings, role, .. } = &self.committer;
        *role == Role::Delay || !settings.is_pattern() || !is_reserved(topic)
    }

    fn unwanted(&self, partitions: &TopicPartitionList) -> TopicPartitionList {
        let mut unwanted = TopicPartitionList::new();
        for one in partitions.elements().iter().filter(|one| !self.wants(one.topic())) {
            unwanted.add_partition(one.topic(), one.partition());
        }
        unwanted
    }
}
