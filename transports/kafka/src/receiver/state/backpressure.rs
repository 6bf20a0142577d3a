//! Decides which partitions to pause, so that their buffers stay bounded.
//!
//! A buffer is *full* when it reaches its partition's quota, and has *drained* once it is below
//! half of that. After each poll, the poll thread waits a little for full buffers to drain. Then
//! each partition that is still full is paused until it has drained.

use super::{ConsumerState, Partition};
use crate::topology::{Role, TopicPartition};

/// The quota that the main consumer divides equally among its partitions.
const MAIN_TOTAL: FetchQuota = FetchQuota { records: 2048, bytes: 8 << 20 };
/// The least that a partition of the main consumer gets, however many partitions there are.
const MAIN_MINIMUM: FetchQuota = FetchQuota { records: 64, bytes: 64 << 10 };
/// The quota of each partition of the delay topic.
const DELAY: FetchQuota = FetchQuota { records: 512, bytes: 512 << 10 };

/// How much one partition may buffer.
#[derive(Clone, Copy)]
struct FetchQuota {
    records: usize,
    bytes: usize,
}

impl FetchQuota {
    fn is_full(self, partition: &Partition) -> bool {
        partition.buffered() >= self.records || partition.buffered_bytes() >= self.bytes
    }

    fn has_drained(self, partition: &Partition) -> bool {
        partition.buffered() * 2 < self.records && partition.buffered_bytes() * 2 < self.bytes
    }
}

/// What the poll thread must tell librdkafka after a poll.
#[derive(Default)]
pub(in crate::receiver) struct PauseChanges {
    pub(in crate::receiver) pause: Vec<TopicPartition>,
    pub(in crate::receiver) resume: Vec<TopicPartition>,
    /// Whether any partition of the consumer is paused after these changes.
    pub(in crate::receiver) any_paused: bool,
}

impl ConsumerState {
    /// Returns whether the poll thread should wait, because a partition that is not paused is full.
    /// The wait lasts until [`Self::apply_backpressure`].
    pub(in crate::receiver) fn begin_drain_wait(&mut self, role: Role) -> bool {
        let quota = self.quota(role);
        let any_full = self.unpaused(role).any(|partition| quota.is_full(partition));
        self.waiting_for_drain[role as usize] = any_full;
        any_full
    }

    /// Counts the buffered records of the partitions that are neither paused nor drained.
    pub(in crate::receiver) fn undrained(&self, role: Role) -> usize {
        let quota = self.quota(role);
        let undrained = self.unpaused(role).filter(|partition| !quota.has_drained(partition));
        undrained.map(Partition::buffered).sum()
    }

    /// Whether a poll thread waits for buffers that have drained.
    pub(in crate::receiver) fn can_end_drain_wait(&self) -> bool {
        let mut roles = [Role::Main, Role::Delay].into_iter();
        roles.any(|role| self.waiting_for_drain[role as usize] && self.undrained(role) == 0)
    }

    /// Pauses the partitions that are full, and resumes those that have drained.
    pub(in crate::receiver) fn apply_backpressure(&mut self, role: Role) -> PauseChanges {
        self.waiting_for_drain[role as usize] = false;
        let (quota, mut changes) = (self.quota(role), PauseChanges::default());
        for partition in self.partitions_of_mut(role) {
            if partition.is_paused() && quota.has_drained(partition) {
                partition.set_paused(false);
                changes.resume.push(partition.topic_partition());
            } else if !partition.is_paused() && quota.is_full(partition) {
                partition.set_paused(true);
                changes.pause.push(partition.topic_partition());
            }
            changes.any_paused |= partition.is_paused();
        }
        changes
    }

    fn unpaused(&self, role: Role) -> impl Iterator<Item = &Partition> {
        self.partitions_of(role).filter(|partition| !partition.is_paused())
    }

    fn quota(&self, role: Role) -> FetchQuota {
        let count = self.partitions_of(role).count().max(1);
        match role {
            Role::Delay => DELAY,
            Role::Main => FetchQuota {
                records: (MAIN_TOTAL.records / count).max(MAIN_MINIMUM.records),
                bytes: (MAIN_TOTAL.bytes / count).max(MAIN_MINIMUM.bytes),
            },
        }
    }
}
