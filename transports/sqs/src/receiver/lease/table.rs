//! The table of all of a receiver's leases. It does no I/O, and takes the time as an argument.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    mem,
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;
use wirecall_core::transport::{Delivery, Receipt, Room};

use super::{AttemptState, Lease, LeaseFlags, attempt_cache::AttemptCache};
use crate::{
    limits::BATCH,
    receiver::shared::ReceiverConfig,
    wire::{Incoming, properties::Properties},
};

/// How long a poll's response is assumed to have been in transit.
const TRANSIT_TIME: Duration = Duration::from_millis(250);

pub(crate) struct LeaseTable {
    pub(super) config: ReceiverConfig,
    attempt_cache: Arc<AttemptCache>,
    last_receipt: u64,
    leases: HashMap<Receipt, Lease>,
    /// The leases that have not been delivered to the core. Those of one group batch are adjacent.
    undelivered: VecDeque<Receipt>,
    recalls: Vec<Receipt>,
    expired_count: usize,
}

/// A lease to extend: its receipt, its receipt handle and the new visibility timeout.
pub(crate) type Extension = (Receipt, (String, Duration));

impl LeaseTable {
    pub(crate) fn new(config: ReceiverConfig, attempt_cache: Arc<AttemptCache>) -> Self {
        let (last_receipt, leases, undelivered, recalls, expired_count) = Default::default();
        Self { config, attempt_cache, last_receipt, leases, undelivered, recalls, expired_count }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.leases.is_empty()
    }

    pub(crate) fn undelivered(&self) -> usize {
        self.undelivered.len()
    }

    pub(crate) fn get_mut(&mut self, receipt: Receipt) -> Option<&mut Lease> {
        self.leases.get_mut(&receipt)
    }

    /// Adds a lease for each message in the response to a poll that was sent at `requested_at`.
    pub(crate) fn insert(&mut self, messages: Vec<Incoming>, requested_at: Instant, now: Instant) {
        let expires = (requested_at + self.config.visibility)
            .max(now + self.config.visibility - TRANSIT_TIME);
        let mut groups: Vec<(String, u64)> = Vec::new();
        let mut has_checked_expiry = false;
        let mut arrivals = Vec::with_capacity(messages.len());
        for Incoming { handle, message, progress, size, crashes } in messages {
            self.last_receipt += 1;
            let properties = Properties::of(&message);
            let implied_attempts = progress.attempts.saturating_add(properties.receive_count());
            let mut attempt_state =
                AttemptState { attempts: implied_attempts - 1, due: now + progress.wait() };
            let mut group_batch = self.last_receipt;
            if let Some(group) = properties.group_id().filter(|_| self.config.fifo) {
                match groups.iter().find(|(other, _)| other == group) {
                    // A message behind another of its group cannot have run yet.
                    Some((_, first)) => (group_batch, attempt_state.attempts) = (*first, 0),
                    None => groups.push((group.to_owned(), group_batch)),
                }
            }
            if properties.receive_count() > 1 {
                // This receiver's own lease on the message may only just have expired. Expire it
                // first, so that its attempts are cached.
                if !mem::replace(&mut has_checked_expiry, true) {
                    self.recall_expired(now);
                }
                let cached =
                    self.attempt_cache.take(properties.message_id(), properties.receive_count());
                attempt_state =
                    cached.filter(|_| group_batch == self.last_receipt).unwrap_or(attempt_state);
            }
            if self.config.at_most_once {
                attempt_state.attempts = 0;
            }
            let flags = LeaseFlags::default();
            let lease = Lease {
                handle,
                message,
                size,
                attempt_state,
                implied_attempts,
                crashes,
                group_batch,
                requested_at,
                expires,
                flags,
            };
            self.leases.insert(Receipt(self.last_receipt), lease);
            arrivals.push((group_batch, Receipt(self.last_receipt)));
        }
        arrivals.sort();
        self.undelivered.extend(arrivals.into_iter().map(|(_, receipt)| receipt));
    }

    /// Returns as many deliveries as `room` allows, in whole group batches.
    pub(crate) fn deliver(&mut self, room: Room, now: Instant) -> Vec<Delivery> {
        if self.undelivered.iter().any(|receipt| self.leases[receipt].has_expired(now)) {
            self.recall_expired(now);
        }
        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        while let Some(first) = self.undelivered.front() {
            let leases = self.undelivered.iter().map(|receipt| &self.leases[receipt]);
            let batch =
                leases.take_while(|lease| lease.group_batch == self.leases[first].group_batch);
            let (count, size) = batch.fold((0, 0), |(n, size), lease| (n + 1, size + lease.size));
            bytes += size;
            if !deliveries.is_empty()
                && (deliveries.len() + count > room.messages || bytes > room.bytes)
            {
                break;
            }
            deliveries.extend(self.undelivered.drain(..count).map(|receipt| {
                let lease =
                    self.leases.get_mut(&receipt).expect("each undelivered receipt has a lease");
                lease.flags.delivered = true;
                let mut delivery = Delivery::new(receipt, Arc::clone(&lease.message));
                (delivery.attempts, delivery.wait) =
                    (lease.attempt_state.attempts, lease.wait(now));
                delivery.redelivered = lease.properties().receive_count() > 1;
                delivery.crashes = lease.crashes;
                delivery.sent_at = lease.properties().sent_at();
                delivery
            }));
        }
        deliveries
    }

    /// Removes and returns the undelivered receipts, so that the core never gets them.
    pub(crate) fn take_undelivered(&mut self) -> Vec<Receipt> {
        mem::take(&mut self.undelivered).into()
    }

    /// Returns the leases that the core has left unsettled. A lease whose settlement the core
    /// cancelled in flight is dropped instead, because its outcome is unknown.
    pub(crate) fn abandon_delivered(&mut self) -> Vec<Receipt> {
        self.leases.retain(|_, lease| !(lease.flags.delivered && lease.flags.settling));
        self.receipts().filter(|receipt| self.leases[receipt].flags.delivered).collect()
    }

    pub(crate) fn receipts(&self) -> impl Iterator<Item = Receipt> {
        self.leases.keys().copied()
    }

    pub(crate) fn take_recalls(&mut self) -> Vec<Receipt> {
        mem::take(&mut self.recalls)
    }

    /// Recalls the leases that have expired, and those that are near the 12-hour limit.
    pub(crate) fn recall_expired(&mut self, now: Instant) {
        let is_newly_expired =
            |lease: &&Lease| lease.has_expired(now) && !lease.flags.lost && !lease.flags.settling;
        let expired: HashSet<_> =
            self.leases.values().filter(is_newly_expired).map(|it| it.group_batch).collect();
        for (receipt, lease) in &mut self.leases {
            let is_lost =
                expired.contains(&lease.group_batch) && !mem::replace(&mut lease.flags.lost, true);
            if is_lost {
                self.expired_count += 1;
                cache_lease(&self.attempt_cache, lease);
            }
            if (is_lost || lease.is_near_visibility_limit(now))
                && !mem::replace(&mut lease.flags.recalled, true)
            {
                self.recalls.push(*receipt);
            }
        }
        self.undelivered.retain(|receipt| {
            !self.leases[receipt].flags.lost || self.leases.remove(receipt).is_none()
        });
    }

    /// Returns how many leases have expired since the last call.
    pub(crate) fn take_expired_count(&mut self) -> usize {
        mem::take(&mut self.expired_count)
    }

    /// Starts up to `most` visibility extensions, the most urgent first.
    ///
    /// A lease is due for an extension when half of its time has passed. Leases with a quarter
    /// passed are added to fill up the requests. If an extension's response is slow, a second
    /// extension is sent without waiting for it.
    pub(crate) fn start_extensions(&mut self, most: usize, now: Instant) -> Vec<Extension> {
        let visibility = self.config.visibility;
        let is_overdue =
            |started_at: Option<Instant>| started_at.is_none_or(|it| it + visibility / 6 <= now);
        let mut candidates: Vec<_> = (self.leases.iter_mut())
            .filter(|(_, lease)| !(lease.flags.settling || lease.has_expired(now)))
            .filter(|(_, lease)| {
                lease.flags.extensions == 0 || is_overdue(lease.flags.last_extension)
            })
            .filter(|(_, lease)| lease.expires <= now + visibility * 3 / 4)
            .filter(|(_, lease)| lease.expires < now + lease.cap_visibility(visibility, now))
            .collect();
        candidates.sort_by_key(|(receipt, lease)| (lease.expires, **receipt));
        let due = candidates.partition_point(|(_, lease)| lease.expires <= now + visibility / 2);
        candidates.truncate(due.next_multiple_of(BATCH).min(most));
        let start = |(receipt, lease): (&Receipt, &mut Lease)| {
            lease.flags.extensions += 1;
            lease.flags.last_extension = Some(now);
            (*receipt, (lease.handle.clone(), lease.cap_visibility(visibility, now)))
        };
        candidates.into_iter().map(start).collect()
    }

    pub(crate) fn remove(&mut self, receipt: Receipt) {
        self.leases.remove(&receipt);
    }

    /// Caches a lease's attempts and due time for the next receive of its message.
    pub(crate) fn cache_attempts(&self, receipt: Receipt) {
        if let Some(lease) = self.leases.get(&receipt) {
            cache_lease(&self.attempt_cache, lease);
        }
    }
}

fn cache_lease(attempt_cache: &AttemptCache, lease: &Lease) {
    let properties = lease.properties();
    attempt_cache.insert(
        properties.message_id(),
        properties.receive_count(),
        lease.attempt_state,
        lease.crashes > 0,
    );
}
