//! Commits checkpoints. Each commit blocks, so each consumer has a thread for this.

use std::{
    slice,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};
use wirecall_core::Result;

use super::{parking::SharedWriter, shared::SharedState, state::PendingCommit};
use crate::{
    address::Settings,
    client::group_offsets::{self, RETRY_BACKOFF, is_transient},
    error::failed,
    topology::Role,
};

/// How often an idle consumer checks that its coordinator still answers.
const PING_INTERVAL: Duration = Duration::from_secs(2);

/// Commits one consumer's partitions.
pub(super) struct Committer {
    pub(super) shared: Arc<SharedState>,
    pub(super) settings: Arc<Settings>,
    pub(super) role: Role,
    writer: Arc<SharedWriter>,
    /// This is held from a snapshot until its commit has a result, so no commit overtakes another.
    /// A revocation holds it too, so no commit is ever in progress for a removed partition.
    commit_lock: Mutex<()>,
    last_response: Mutex<Instant>,
}

impl Committer {
    pub(super) fn new(
        shared: Arc<SharedState>,
        settings: Arc<Settings>,
        role: Role,
        writer: Arc<SharedWriter>,
    ) -> Self {
        Self {
            shared,
            settings,
            role,
            writer,
            commit_lock: Mutex::new(()),
            last_response: Mutex::new(Instant::now()),
        }
    }

    /// How long ago the coordinator last answered.
    pub(super) fn time_since_response(&self) -> Duration {
        self.last_response.lock().elapsed()
    }

    /// Commits at the interval, and at once when a caller waits, until the receiver closes.
    ///
    /// A transient error is retried with no limit here. If the coordinator stays silent for too
    /// long, the poll thread fails the receiver.
    pub(super) fn run(&self, consumer: &BaseConsumer<impl ConsumerContext>) {
        let interval = self.settings.commit_interval.min(PING_INTERVAL);
        while self.shared.wait_until_commit_due(self.role, interval) {
            let mut result = self.commit(consumer);
            if result.is_ok() && self.time_since_response() >= PING_INTERVAL {
                result = self.ping(consumer);
            }
            match result {
                Ok(()) => {}
                Err(error) if is_transient(&error) => {
                    tracing::debug!(%error, "a commit failed, and will be made again");
                    self.shared.request_commit(self.role);
                    thread::sleep(RETRY_BACKOFF);
                }
                Err(error) => return self.shared.fail(failed("commit")(error)),
            }
        }
    }

    /// Asks the coordinator for an offset, which shows that it is reachable and that this client
    /// may use the group.
    pub(super) fn ping(&self, consumer: &BaseConsumer<impl ConsumerContext>) -> KafkaResult<()> {
        let mut any = TopicPartitionList::new();
        any.add_partition(&self.settings.delay_topic(), 0);
        group_offsets::fetch(consumer, &any, self.settings.connect_timeout)?;
        *self.last_response.lock() = Instant::now();
        Ok(())
    }

    fn commit(&self, consumer: &BaseConsumer<impl ConsumerContext>) -> KafkaResult<()> {
        self.exclusively(|| self.commit_pending(consumer))
    }

    /// Makes the last commit of the revoked partitions, or of all if the receiver is closing, if
    /// that is `allowed`. Calls `then` before any other commit can begin.
    pub(super) fn commit_finally<T>(
        &self,
        consumer: &BaseConsumer<impl ConsumerContext>,
        allowed: bool,
        then: impl FnOnce() -> T,
    ) -> (Result<()>, T) {
        let commit = || {
            self.commit_pending(consumer).map_err(failed("commit"))?;
            self.shared.inspect(|state| state.check_final_commit(self.role))
        };
        self.exclusively(|| (if allowed { commit() } else { Ok(()) }, then()))
    }

    /// Calls `commit` with `commit_lock` held, and wakes the callers that wait for a commit.
    fn exclusively<T>(&self, commit: impl FnOnce() -> T) -> T {
        let _guard = self.commit_lock.lock();
        let value = commit();
        self.shared.notify_commit_ended();
        value
    }

    /// The caller must hold `commit_lock`.
    fn commit_pending(&self, consumer: &BaseConsumer<impl ConsumerContext>) -> KafkaResult<()> {
        let mut pending = self.shared.pending_commits(self.role);
        // A commit must never point to a piece that the keys topic lacks. If the write fails, its
        // partitions are left out until the topic can be written again.
        let pieces = Vec::from_iter(pending.iter().flat_map(|commit| &commit.pieces).cloned());
        if !pieces.is_empty() && self.writer.write_blocking(&pieces).is_err() {
            pending.retain(|commit| commit.pieces.is_empty());
        }
        if pending.is_empty() {
            return Ok(());
        }
        let result = consumer.commit(&commit_request(&pending)?, CommitMode::Sync);
        if result.as_ref().err().is_none_or(is_rebalancing) {
            *self.last_response.lock() = Instant::now();
        }
        result?;

        // librdkafka reports success if any one partition was committed. So a commit of several
        // partitions is read back.
        let mut stored = None;
        if pending.len() > 1 {
            let mut request = TopicPartitionList::new();
            for PendingCommit { partition: (topic, index), .. } in &pending {
                request.add_partition(topic, *index);
            }
            stored = Some(group_offsets::fetch(consumer, &request, self.settings.connect_timeout)?);
        }
        let mut result = Ok(());
        for commit in pending {
            if stored.as_ref().is_none_or(|stored| is_stored(&commit, stored)) {
                commit.confirm();
                continue;
            }
            // Committing the partition alone gives its own result.
            match consumer.commit(&commit_request(slice::from_ref(&commit))?, CommitMode::Sync) {
                Ok(()) => commit.confirm(),
                failure => result = failure,
            }
        }
        result
    }
}

fn commit_request(commits: &[PendingCommit]) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for PendingCommit { partition: (topic, index), offset, metadata, .. } in commits {
        let mut entry = list.add_partition(topic, *index);
        entry.set_offset(Offset::Offset(*offset))?;
        entry.set_metadata(metadata);
    }
    Ok(list)
}

fn is_stored(commit: &PendingCommit, stored: &TopicPartitionList) -> bool {
    let (topic, index) = &commit.partition;
    stored.find_partition(topic, *index).is_some_and(|entry| {
        entry.offset() == Offset::Offset(commit.offset) && entry.metadata() == commit.metadata
    })
}

/// Whether the coordinator answered, but refused the commit because the group is rebalancing.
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
