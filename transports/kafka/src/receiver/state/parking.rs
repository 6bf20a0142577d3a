//! Decides when to park blocked keys, and takes their records back from the core.
//!
//! A blocked key first waits in the core, as a *held* record with its followers, which costs no
//! request. Keys are parked only when they take up too much of the core's buffer or of the commit
//! metadata, or when an operator's command needs their first record back.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use wirecall_core::transport::{Intent, Receipt};

use super::{
    AssignmentId, ConsumerState, Partition, Usage,
    in_flight::{Recall, Wait},
    parked::CatchUpLimits,
};

/// A partition's keys are parked when this many of its records are blocked. That is a quarter of
/// what its commit metadata can list when they are spread out.
const MAX_BLOCKED: usize = 250;
/// They are also parked when this many are held, which is half the room for retry states.
const MAX_HELD: usize = 100;
/// The most records that one key has in flight while it catches up.
const MAX_WINDOW: usize = 256;
/// No more keys are parked once a worker's tables take about this much memory.
pub(super) const MAX_TABLE_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct Parking {
    /// A quarter of the core's buffer. Blocked records may take up this much before they are
    /// parked, and so may the records of the keys that catch up.
    limit: Usage,
    pub(super) moves: bool,
    /// The keys of the held records, as of the last review.
    pub(super) held_keys: HashSet<Bytes>,
    /// Whether the held records or their followers have changed since then.
    pub(super) needs_review: bool,
    /// Whether the last review wanted to park something, and could not.
    pub(super) is_overdue: bool,
    /// The held keys for which an operator has given a command.
    pub(super) commanded: HashSet<Bytes>,
    /// The keys whose records the next call to `recall` must return.
    pub(super) to_recall: HashSet<Bytes>,
    /// Whether that call has anything to return because of parking.
    pub(super) has_recalls: bool,
}

impl Parking {
    pub(super) fn new(intent: &Intent) -> Self {
        let or_unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
        let buffer = Usage {
            records: or_unlimited(intent.buffer_messages),
            bytes: or_unlimited(intent.buffer_bytes),
        };
        Self { limit: buffer.quarter(), moves: intent.moves, ..Self::default() }
    }

    pub(super) fn catch_up_limits(&self) -> CatchUpLimits {
        let window = if self.moves { self.limit } else { self.limit.quarter() };
        CatchUpLimits { window: window.with_at_most(MAX_WINDOW), ignores_due: self.moves }
    }

    /// Whether more parked records may be delivered, given those that are `in_flight`.
    pub(super) fn may_catch_up(&self, in_flight: Usage) -> bool {
        !in_flight.reaches(self.limit)
    }

    /// Whether the `delayed` records that wait in the core leave no room for more.
    pub(super) fn has_enough_delayed(&self, delayed: Usage) -> bool {
        delayed.reaches(self.limit.with_at_most(MAX_BLOCKED))
    }
}

impl ConsumerState {
    pub(super) fn are_tables_full(&self) -> bool {
        let sizes = self.partitions.values().map(|partition| partition.parked_totals().size);
        sizes.sum::<usize>() >= self.max_table_bytes
    }

    pub(super) fn can_park(&self) -> bool {
        self.keys_topic.is_usable() && !self.are_tables_full()
    }

    /// Parks the keys that take up too much room in the core. This looks at every record in
    /// flight, so it is called once for each batch of deliveries or settlements.
    pub(in crate::receiver) fn review(&mut self, now: u64) {
        if !std::mem::take(&mut self.parking.needs_review) {
            return;
        }
        self.find_held_keys();
        let mut keys = self.keys_over_limit();
        keys.extend(self.parking.commanded.iter().cloned());
        let parks_delayed = self.parking.has_enough_delayed(self.in_flight.delayed());
        let is_wanted = parks_delayed || !keys.is_empty();
        self.keys_topic.is_needed |= is_wanted || !self.parking.held_keys.is_empty();
        // A command frees a key, so it does not wait for room in the tables.
        if !self.can_park() {
            let commanded = &self.parking.commanded;
            keys.retain(|key| self.keys_topic.is_usable() && commanded.contains(key));
        } else if parks_delayed {
            self.park_delayed(&mut keys, now);
        }
        self.parking.is_overdue = is_wanted && !self.can_park();
        if !keys.is_empty() {
            self.park(&keys, now);
            self.parking.to_recall.extend(keys);
            self.find_held_keys();
        }
    }

    fn find_held_keys(&mut self) {
        let is_owned = |id| self.partitions.get(&id).is_some_and(|it| !it.is_revoked());
        let held =
            self.in_flight.iter().filter(|it| it.wait == Wait::Held && is_owned(it.assignment));
        let keys = held.filter_map(|record| record.raw.message_key());
        self.parking.held_keys = keys.map(Bytes::copy_from_slice).collect();
        self.parking.commanded.retain(|key| self.parking.held_keys.contains(key));
    }

    /// The held keys that have records in a partition that is over its limits, or all of them if
    /// they are over the core's limit. The core orders records by their keys alone, so a record is
    /// also blocked by one that is held in another partition.
    fn keys_over_limit(&self) -> HashSet<Bytes> {
        let blocked = Vec::from_iter(self.in_flight.iter().filter_map(|record| {
            Some((record, self.parking.held_keys.get(record.raw.message_key()?)?))
        }));
        let (mut total, mut counts) =
            (Usage::default(), BTreeMap::<AssignmentId, [usize; 2]>::new());
        for (record, _) in &blocked {
            let [records, held] = counts.entry(record.assignment).or_default();
            (*records, *held) = (*records + 1, *held + usize::from(record.wait == Wait::Held));
            total += Usage::of(&record.raw);
        }
        counts.retain(|_, &mut [records, held]| {
            total.reaches(self.parking.limit) || records >= MAX_BLOCKED || held >= MAX_HELD
        });
        let over =
            blocked.into_iter().filter(|(record, _)| counts.contains_key(&record.assignment));
        over.map(|(_, key)| key.clone()).collect()
    }

    /// Parks each delayed record in flight alone, and adds its key to `keys`.
    fn park_delayed(&mut self, keys: &mut HashSet<Bytes>, now: u64) {
        self.in_flight.want_back(|record| {
            let partition = self.partitions.get_mut(&record.assignment);
            let Some(partition) = partition.filter(|_| record.wait == Wait::Delayed) else {
                return false;
            };
            partition.park_in_flight(&record.raw, true, now);
            keys.extend(record.raw.message_key().map(Bytes::copy_from_slice));
            true
        });
        self.parking.has_recalls = true;
    }

    /// Parks every record in flight that has one of `keys`, in whichever partition. The core
    /// releases all of them when one is recalled, and no later record may overtake those.
    fn park(&mut self, keys: &HashSet<Bytes>, now: u64) {
        self.in_flight.want_back(|record| {
            let partition = self.partitions.get_mut(&record.assignment);
            let is_wanted = record.raw.message_key().is_some_and(|key| keys.contains(key));
            let Some(partition) = partition.filter(|it| is_wanted && !it.is_revoked()) else {
                return false;
            };
            partition.park_in_flight(&record.raw, false, now);
            true
        });
        self.partitions.values_mut().for_each(|partition| partition.park_requeued(now));
        self.parking.has_recalls = true;
    }

    /// Returns the receipts that no earlier call has returned, of the records that were parked and
    /// of the partitions that were revoked or removed.
    pub(super) fn recall_records(&mut self, now: u64) -> Vec<Receipt> {
        let has_parked = self.partitions.values().any(Partition::has_parked);
        let mut keys = std::mem::take(&mut self.parking.to_recall);
        self.in_flight.want_back(|record| {
            let is_revoked =
                self.partitions.get(&record.assignment).is_none_or(Partition::is_revoked);
            if is_revoked && has_parked && record.recall != Recall::Done {
                keys.extend(record.raw.message_key().map(Bytes::copy_from_slice));
            }
            is_revoked
        });
        // Another partition may have delivered a record of one of the keys since they were parked.
        if !keys.is_empty() {
            self.park(&keys, now);
        }
        self.parking.needs_review |= !self.parking.held_keys.is_empty();
        self.parking.has_recalls = false;
        self.in_flight.recall()
    }

    /// Whether `recall` has receipts of parked records to return.
    pub(in crate::receiver) fn has_recalls(&self) -> bool {
        self.parking.has_recalls
    }
}
