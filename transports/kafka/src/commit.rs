//! Committing checkpoints, on a thread of its own since each commit blocks.

use std::{
    sync::{Arc, atomic::Ordering},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};
use wirecall_core::ErrorKind;

use crate::{
    address::Settings,
    book::Shared,
    error::{failed, kind},
    partition::Role,
};

/// How often an idle consumer checks that its coordinator is there.
const PING: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);

/// Commits one consumer's partitions.
pub(crate) struct Committer {
    pub(crate) shared: Arc<Shared>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) role: Role,
    /// Held from a snapshot to its answer. A revoke takes it too, so no commit is ever under way
    /// for a partition that has been given up, and none overtakes another.
    turn: Mutex<()>,
    last_answer: Mutex<Instant>,
}

impl Committer {
    pub(crate) fn new(shared: Arc<Shared>, settings: Arc<Settings>, role: Role) -> Self {
        Self {
            shared,
            settings,
            role,
            turn: Mutex::new(()),
            last_answer: Mutex::new(Instant::now()),
        }
    }

    /// How long the coordinator has not been heard from.
    pub(crate) fn silence(&self) -> Duration {
        self.last_answer.lock().elapsed()
    }

    /// Commits at the interval, and at once for whoever waits, until the receiver closes.
    pub(crate) fn run(&self, consumer: &BaseConsumer<impl ConsumerContext>) {
        let urgent = self.role as usize;
        loop {
            {
                let mut book = self.shared.book.lock();
                let interval = self.settings.commit_interval.min(PING);
                let at_leisure =
                    |book: &mut crate::book::Book| !book.closing && !book.urgent[urgent];
                self.shared.commit_wanted.wait_while_for(&mut book, at_leisure, interval);
                if book.closing {
                    return;
                }
                book.urgent[urgent] = false;
            }
            let mut result = self.commit(consumer);
            if result.is_ok() && self.silence() >= PING {
                result = self.ping(consumer);
            }
            match result {
                Ok(()) => {}
                Err(error) if is_passing(&error) => {
                    tracing::debug!(%error, "a commit failed, and will be made again");
                    self.shared.book.lock().urgent[urgent] = true;
                    thread::sleep(PAUSE_AFTER_FAILURE);
                }
                Err(error) => return self.shared.fail(failed("commit")(error)),
            }
        }
    }

    /// Asks the coordinator for an offset, which shows that it is there and lets us in.
    pub(crate) fn ping(&self, consumer: &BaseConsumer<impl ConsumerContext>) -> KafkaResult<()> {
        let mut any = TopicPartitionList::new();
        any.add_partition(&self.settings.delay_topic(), 0);
        committed(consumer, &any, self.settings.connect_timeout)?;
        *self.last_answer.lock() = Instant::now();
        Ok(())
    }

    pub(crate) fn commit(&self, consumer: &BaseConsumer<impl ConsumerContext>) -> KafkaResult<()> {
        self.commit_then(consumer, true, || ()).0
    }

    /// Commits what has changed, if `allowed`, and calls `then` before any other commit can begin.
    pub(crate) fn commit_then<T>(
        &self,
        consumer: &BaseConsumer<impl ConsumerContext>,
        allowed: bool,
        then: impl FnOnce() -> T,
    ) -> (KafkaResult<()>, T) {
        let _turn = self.turn.lock();
        let result = if allowed { self.commit_in_turn(consumer) } else { Ok(()) };
        let value = then();
        self.shared.committed.notify_waiters();
        // A partition lends nothing before its first commit.
        self.shared.lendable.notify_waiters();
        (result, value)
    }

    fn commit_in_turn(&self, consumer: &BaseConsumer<impl ConsumerContext>) -> KafkaResult<()> {
        let (mut list, mut marks) = (TopicPartitionList::new(), Vec::new());
        for partition in self.shared.book.lock().of(self.role) {
            let Some(checkpoint) = partition.uncommitted() else { continue };
            let mut entry = list.add_partition(&partition.topic, partition.index);
            entry.set_offset(Offset::Offset(checkpoint.offset()))?;
            entry.set_metadata(checkpoint.encode());
            marks.push((Arc::clone(&partition.committed), partition.changes));
        }
        if marks.is_empty() {
            return Ok(());
        }
        let result = consumer.commit(&list, CommitMode::Sync);
        if result.as_ref().err().is_none_or(is_rebalancing) {
            *self.last_answer.lock() = Instant::now();
        }
        result?;

        // librdkafka reports success if any one partition was committed, so several are read back.
        let mut stored = None;
        if marks.len() > 1 {
            let mut asked = TopicPartitionList::new();
            list.elements()
                .iter()
                .for_each(|one| _ = asked.add_partition(one.topic(), one.partition()));
            stored = Some(committed(consumer, &asked, self.settings.connect_timeout)?);
        }
        let mut result = Ok(());
        for (sent, (committed, changes)) in list.elements().iter().zip(marks) {
            let is_stored = stored.as_ref().is_none_or(|stored| {
                let stored = stored.find_partition(sent.topic(), sent.partition());
                stored.is_some_and(|one| {
                    one.offset() == sent.offset() && one.metadata() == sent.metadata()
                })
            });
            if is_stored {
                committed.store(changes, Ordering::Release);
                continue;
            }
            // Alone, it gets its own answer.
            let mut alone = TopicPartitionList::new();
            let mut entry = alone.add_partition(sent.topic(), sent.partition());
            entry.set_offset(sent.offset())?;
            entry.set_metadata(sent.metadata());
            match consumer.commit(&alone, CommitMode::Sync) {
                Ok(()) => committed.store(changes, Ordering::Release),
                failure => result = failure,
            }
        }
        result
    }
}

/// The group's offsets. librdkafka gives up at once on a coordinator that is moving or loading, as
/// each is on a new cluster, so this asks again until the time is up.
pub(crate) fn committed(
    consumer: &BaseConsumer<impl ConsumerContext>,
    partitions: &TopicPartitionList,
    timeout: Duration,
) -> KafkaResult<TopicPartitionList> {
    let deadline = Instant::now() + timeout;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        match consumer.committed_offsets(partitions.clone(), left) {
            Err(error) if is_passing(&error) && Instant::now() + PAUSE_AFTER_FAILURE < deadline => {
                thread::sleep(PAUSE_AFTER_FAILURE);
            }
            result => return result,
        }
    }
}

/// The coordinator is there, and the group is changing.
fn is_rebalancing(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(
            Code::RebalanceInProgress
                | Code::IllegalGeneration
                | Code::UnknownMemberId
                | Code::StaleMemberEpoch
                | Code::FencedMemberEpoch
                | Code::AssignmentLost
        )
    )
}

/// Whether trying again can help. If the trouble lasts, the coordinator's silence ends the receiver.
fn is_passing(error: &KafkaError) -> bool {
    error.rdkafka_error_code().is_some_and(|code| {
        let refused = matches!(code, Code::OffsetMetadataTooLarge | Code::InvalidCommitOffsetSize);
        !refused && matches!(kind(code), ErrorKind::Connection | ErrorKind::Timeout)
    })
}
