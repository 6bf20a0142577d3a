//! `partitions=N`: a queue that is split by key into N single-active queues, so that several
//! workers can share it in key order.
//!
//! Every worker has an `AmqpReceiver` for every partition, and the broker delivers a partition's
//! messages to one of them. A worker learns that it is the *active* consumer from its first
//! delivery. A worker that is active on more than its share *hands over* a partition:
//!
//! 1. It waits until each message that could be running there has made progress, so that a hung
//!    handler does not stop the rest of its partition.
//! 2. It stops delivering from the partition, and recalls the partition's deliveries from the core.
//! 3. Once all of those are settled, it closes the receiver. The broker activates the standby that
//!    has waited longest.
//! 4. It opens a new receiver, which waits behind the other standbys.
//!
//! A partition's consumer count would not tell the number of workers, since a quorum queue can
//! leave its standbys out of it. So workers are counted on a queue of their own.
//!
//! Consumer priorities could spread the partitions with less code. But RabbitMQ 3.10 ignores them,
//! and later versions wait for every ack first, which a keyed retry withholds for its whole
//! back-off.
//!
//! # Tasks and locks
//!
//! The core's task makes every call to the partitions' receivers, except that a [`supervisor`] task
//! for each partition closes and reopens its receiver. The [`census`] task counts the workers, and
//! starts hand-overs. They share one lock, around the [`state`], which is never held across an
//! await.

mod admin;
mod balance;
mod census;
mod in_flight;
pub(crate) mod layout;
mod receiver;
mod state;
mod supervisor;

use std::num::NonZeroU16;

pub(crate) use self::{admin::PartitionedAdmin, receiver::PartitionedReceiver};
use crate::receiver::SINGLE_ACTIVE_PREFETCH;

/// A worker's default `buffer`, in messages and in bytes.
const DEFAULT_BUFFER: usize = 4096;
const DEFAULT_BUFFER_BYTES: usize = 32 << 20;

/// Returns the index of the partition for `key`: its CRC-32, as zlib computes it, modulo `count`.
///
/// This must never change, since messages are stored by it and other programs reproduce it.
pub(crate) fn partition_of(key: &[u8], count: usize) -> usize {
    const POLYNOMIAL: u32 = 0xEDB8_8320;
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * POLYNOMIAL);
    let crc = !key.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift));
    crc as usize % count
}

/// The prefetch of each of `count` partitions, unless the address sets one.
///
/// It does not grow with a worker's `buffer`. A worker can restore the order of returned messages
/// only if its prefetch takes them all, so workers and tools should have the same.
pub(crate) fn default_prefetch(count: usize) -> NonZeroU16 {
    prefetch_within(DEFAULT_BUFFER / count, SINGLE_ACTIVE_PREFETCH)
}

/// The largest prefetch up to `most` that fits in a partition's `share` of the buffer. It leaves a
/// quarter of that for parked messages.
fn prefetch_within(share: usize, most: u16) -> NonZeroU16 {
    let fitting = u16::try_from(share - share / 4).unwrap_or(u16::MAX);
    NonZeroU16::new(fitting.min(most)).unwrap_or(NonZeroU16::MIN)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        address::Settings,
        topology::{DelayTier, QueueRole},
    };

    #[test]
    fn the_hash_is_a_stored_format_and_never_changes() {
        assert_eq!(partition_of(b"123456789", usize::MAX), 0xCBF4_3926);
        let keys: [&[u8]; 4] = [b"", b"customer-7", "é".as_bytes(), &[0xff, 0]];
        assert_eq!(
            keys.map(|key| [4, 63].map(|count| partition_of(key, count))),
            [[0, 0], [0, 26], [2, 11], [1, 0]]
        );
    }

    #[test]
    fn the_names_and_the_routes_are_a_stored_format_and_never_change() {
        let address = "net.amqp://h/q?partitions=4".parse().unwrap();
        let last = Settings::parse(&address).unwrap().split().pop().unwrap();
        let tier = QueueRole::Delay(DelayTier::all().last().unwrap());
        for (queue, name) in [
            (QueueRole::Main, "q.wirecall.3of4"),
            (QueueRole::Journal, "q.wirecall.3of4.journal"),
            (QueueRole::DeadLetters, "q.dlq"),
            (QueueRole::Workers, "q.wirecall.workers"),
            (QueueRole::Underloaded, "q.wirecall.underloaded"),
            (tier, "q.wirecall.delay.4096s"),
        ] {
            assert_eq!(queue.name(&last), name);
        }
        assert_eq!(tier.route(&last), ("q.wirecall.delay".into(), "4096s.4.3".into()));
        assert_eq!(layout::due_exchange("q"), "q.wirecall.due");
    }
}
