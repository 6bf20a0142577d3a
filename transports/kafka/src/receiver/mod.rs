//! The receiving side: two consumers, their threads, and the state that they share.
//!
//! A receiver has one consumer for each [`Role`]. One reads the address's topics, and the other
//! reads the delay topic in a group of its own. All decisions are made by [`state::ConsumerState`],
//! which does no I/O. [`SharedState`] puts it behind a mutex and wakes whoever waits for it. The
//! other modules talk to librdkafka.
//!
//! # The path of a record
//!
//! 1. **Assign** ([`rebalance`]). The partition's checkpoint is read from its last commit, and
//!    fetching starts at the lowest unfinished offset that is not parked.
//! 2. **Fetch** ([`poll_loop`]). The poll thread copies records from librdkafka into the
//!    partition's buffer. It pauses a partition whose buffer stays over its quota.
//! 3. **Deliver** (`receive`). The core takes records from each partition in turn, in offset order.
//!    A record that the checkpoint shows as finished is skipped. Any other gets a receipt, is
//!    listed as unfinished, and is *in flight*.
//! 4. **Settle** (`settle`). An ack finishes the record. A retry or a dead letter is first
//!    published as a copy ([`republisher`]), and then finishes the record. A hold stores the retry
//!    state and leaves the record in flight. A release puts the record back in the buffer.
//! 5. **Commit** ([`commit`]). The commit thread commits each changed checkpoint at an interval,
//!    and at once if a caller waits. `settle` waits for the commit of a retry, a dead letter or a
//!    hold, and under at most once for that of an ack.
//! 6. **Revoke** ([`rebalance`]). The partition delivers no more, and `recalled` gives the core its
//!    receipts. The poll thread waits until they are settled, commits, and removes the partition.
//!    Any receipt that is left is then stale.
//!
//! # The path of a parked record
//!
//! 1. **Park** (`state::parking`). When blocked keys take up too much room, their records leave the
//!    checkpoint's list for the partition's table, and `recalled` takes them back from the core.
//!    Later records of those keys are counted and dropped in place of being delivered.
//! 2. **Store** ([`commit`]). The table's changes go to the [keys topic](crate::keys_topic), and
//!    then a commit points to them.
//! 3. **Catch up** (`state::parked`). When a key is due, a consumer outside the group reads its
//!    records again, and `receive` delivers them.
//! 4. **Rejoin.** Once all of a key's records are in flight, the checkpoint lists them again.
//!
//! # Threads
//!
//! | Thread | Count | Job |
//! |---|---|---|
//! | The core's task | 1 | Calls `receive`, `recalled`, `settle`, `mark` and `close`. |
//! | Poll | 1 for each role | Polls, pauses, runs rebalances and makes the last commit. |
//! | Commit | 1 for each role | Commits, and checks that the coordinator answers. |
//! | Lag | 1 | Updates the lag gauge of the main consumer ([`lag`]). |
//! | Producer | 1 | Polls for the delivery reports of copies. |
//! | A task, and a second producer | 0 or 1 | Write to the keys topic ([`parking`]). |
//! | Follower | 0 or 1 | Reads the keys topic. |
//! | Catch-up | 0 or 1 | Reads parked records. |
//!
//! librdkafka has its own threads as well. A poll thread starts its commit and lag threads, and
//! joins them before it leaves the group.
//!
//! # Locks
//!
//! | Lock | Guards | Held during a request? |
//! |---|---|---|
//! | `Committer::commit_lock` | One role's commit, from its snapshot to its result. | Yes |
//! | `SharedState::state` | The whole `ConsumerState`, for both roles. | Never |
//! | `Republisher::connection` (async) | The producer, and the topics known to exist. | Yes |
//!
//! **Take `commit_lock` before `state`, and never the other way round.** No thread takes the
//! `commit_lock` of both roles, and no call takes `connection` together with either lock. None of
//! these locks is taken while `state`, `Committer::last_response`, `SharedWriter::writer` or
//! `KafkaReceiver::consumers` is held.
//!
//! # Surprises
//!
//! - Rebalance callbacks run inside `poll`. While a revocation waits for handlers, its consumer
//!   fetches nothing, but the commit thread goes on.
//! - A commit is confirmed through an atomic counter, without the `state` lock. The counter
//!   outlives the partition, so a caller can still learn that the commit of a revocation covered
//!   it.
//! - With a crash guard, a partition delivers nothing until a commit says that it has an owner.
//! - A partition that is assigned with blocked keys delivers nothing until the keys topic is read.
//!   If it has parked keys, it also waits for the result of connecting that topic's writer.

mod commit;
mod initial_offsets;
mod lag;
mod parking;
mod poll_loop;
mod rebalance;
mod republisher;
mod shared;
mod state;

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use wirecall_core::{
    Result,
    transport::{
        Delivery, Intent, Mark, Receipt, Receiver, ReceiverStatus, Room, Settlement, async_trait,
    },
};

use self::{
    commit::Committer, parking::ParkingTask, poll_loop::ConsumerExit, republisher::Republisher,
    shared::SharedState,
};
use crate::{
    address::Settings,
    error::stopped,
    topology::{Role, TopicKind},
};

pub(crate) struct KafkaReceiver {
    shared: Arc<SharedState>,
    republisher: Republisher,
    parking: ParkingTask,
    keys_topic: String,
    consumers: Mutex<Vec<ConsumerExit>>,
}

impl KafkaReceiver {
    pub(crate) async fn connect(settings: Arc<Settings>, intent: Intent) -> Result<Self> {
        // The receiver is built first, so that its drop stops the consumers if a later step fails.
        let shared = Arc::new(SharedState::new(&intent));
        let receiver = Self {
            republisher: Republisher::connect(Arc::clone(&settings)).await?,
            parking: ParkingTask::spawn(Arc::clone(&shared), Arc::clone(&settings)),
            keys_topic: settings.keys_topic(),
            shared,
            consumers: Mutex::default(),
        };
        let republisher = &receiver.republisher;
        if !settings.is_pattern() {
            republisher.ensure_topic(&settings.topic, TopicKind::Main).await?;
        }
        // The delay topic must exist before its consumer subscribes. Otherwise a retry could not be
        // stored, and a retry that was stored later would not be read.
        republisher.ensure_topic(&settings.delay_topic(), TopicKind::Delay).await?;
        let dead_letters = settings.dead_letter_topic(&settings.topic);
        if intent.dead_letters
            && !settings.is_pattern()
            && let Err(error) =
                republisher.ensure_topic(&dead_letters, TopicKind::DeadLetters).await
        {
            tracing::warn!(%error, "a message that is given up on will stay uncommitted");
        }

        let spawn = |role| {
            let (shared, writer) = (Arc::clone(&receiver.shared), &receiver.parking.writer);
            poll_loop::spawn(Committer::new(
                shared,
                Arc::clone(&settings),
                role,
                Arc::clone(writer),
            ))
        };
        let (main, delay) = tokio::try_join!(spawn(Role::Main), spawn(Role::Delay))?;
        *receiver.consumers.lock() = vec![main, delay];
        Ok(receiver)
    }
}

fn needs_copy(settlement: &Settlement) -> bool {
    matches!(settlement, Settlement::Retry { .. } | Settlement::DeadLetter { .. })
}

#[async_trait]
impl Receiver for KafkaReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        self.shared.receive(room).await
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        self.shared.recalled().await
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let mut results = vec![Ok(()); batch.len()];
        if batch.iter().any(needs_copy) {
            // A stale receipt gets no copy, since the partition's new owner will handle the record.
            let wanted = batch.iter().enumerate().filter(|(_, settlement)| needs_copy(settlement));
            let (indexes, to_copy) = self.shared.without_stale(wanted);
            let published = self.republisher.publish(&to_copy).await;
            indexes.into_iter().zip(published).for_each(|(index, result)| results[index] = result);
        }
        self.shared.settle(batch, &mut results).await;
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.shared.mark(marks).await;
        Ok(())
    }

    fn status(&self) -> Option<ReceiverStatus> {
        Some(self.shared.update(|state, now| state.status(&self.keys_topic, now)))
    }

    async fn close(&self) -> Result<()> {
        self.shared.close_cleanly();
        let consumers = std::mem::take(&mut *self.consumers.lock());
        let mut exits = join_all(consumers).await.into_iter();
        self.parking.close().await;
        exits.try_for_each(|exit| exit.unwrap_or_else(|_| Err(stopped("close"))))
    }
}

impl Drop for KafkaReceiver {
    fn drop(&mut self) {
        self.shared.close();
    }
}
