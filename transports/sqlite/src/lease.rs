//! Whose lease to renew, and whose has run out. Nothing here does I/O or reads a clock.
//!
//! The wall clock alone never ends a lease, since it jumps when it is set and when the machine
//! wakes. A lease ends when another process has *watched* it go unrenewed, by a monotonic clock.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::SetOnce;
use wirecall_core::{Error, ErrorKind};

use crate::{address::Location, topology::QueueId};

/// How many times in its length a lease is renewed.
const RENEWALS: u32 = 4;

/// A row of `owners`.
pub(crate) type OwnerId = i64;

/// A receiver, as the writer thread knows it.
pub(crate) struct Owner {
    pub(crate) id: OwnerId,
    pub(crate) queue: QueueId,
    pub(crate) location: Location,
    /// Why it may claim no more. Only the writer thread sets this, and never between a claim and
    /// its commit.
    pub(crate) ended: SetOnce<Error>,
}

impl Owner {
    pub(crate) fn new(queue: QueueId, location: Location) -> Self {
        // Random, so that opening a receiver needs no write.
        let id = RandomState::new().hash_one(std::process::id()).cast_signed();
        Self { id, queue, location, ended: SetOnce::new() }
    }

    fn end(&self, why: &str) {
        // The first reason stands.
        let _ = self.ended.set(Error::new(ErrorKind::Connection, why));
    }
}

/// A lease as the file has it.
pub(crate) struct Record {
    pub(crate) owner: OwnerId,
    pub(crate) length: Duration,
    pub(crate) renewed: i64,
}

/// The leases on one file: at most one for each receiver that has messages on loan.
#[derive(Default)]
pub(crate) struct Leases {
    ours: HashMap<OwnerId, Held>,
    others: HashMap<OwnerId, Watched>,
}

struct Held {
    owner: Arc<Owner>,
    renew_at: Instant,
}

struct Watched {
    record: Record,
    lapses_at: Instant,
}

impl Leases {
    /// Takes in all the leases that the file has. `wall` is `now` in Unix milliseconds.
    pub(crate) fn observe(&mut self, records: Vec<Record>, now: Instant, wall: i64) {
        self.ours.retain(|&id, held| {
            let kept = records.iter().any(|record| record.owner == id);
            if !kept {
                held.owner.end(
                    "the lease ran out, and the messages went back to the queue; \
                     if this worker was only slow, raise the option `lease`",
                );
            }
            kept
        });

        let before = std::mem::take(&mut self.others);
        for record in records.into_iter().filter(|record| !self.ours.contains_key(&record.owner)) {
            let lapses_at = match before.get(&record.owner) {
                Some(watched) if watched.record.renewed == record.renewed => watched.lapses_at,
                // The wall clock may shorten the watch, but a live owner always gets two chances.
                _ => {
                    let age = wall.saturating_sub(record.renewed).try_into().unwrap_or(0);
                    let left = record.length.saturating_sub(Duration::from_millis(age));
                    now + left.max(record.grace())
                }
            };
            self.others.insert(record.owner, Watched { record, lapses_at });
        }
    }

    /// We were kept from running or from writing for `pause`. The others may have been too.
    pub(crate) fn excuse(&mut self, pause: Duration, now: Instant) {
        for watched in self.others.values_mut() {
            if pause > watched.record.length / RENEWALS {
                watched.lapses_at = watched.lapses_at.max(now + watched.record.grace());
            }
        }
    }

    /// Notes what a commit left: a renewed lease, or none because nothing is on loan.
    pub(crate) fn committed(&mut self, owner: &Arc<Owner>, holds: bool, now: Instant) {
        if holds {
            let renew_at = now + owner.location.lease / RENEWALS;
            self.ours.insert(owner.id, Held { owner: owner.clone(), renew_at });
        } else {
            self.ours.remove(&owner.id);
        }
    }

    /// Stops renewing, so that the lease runs out even if it cannot be given up.
    pub(crate) fn abandon(&mut self, owner: &Owner) {
        owner.end("the receiver is closed");
        self.ours.remove(&owner.id);
    }

    /// The owners to renew now. Each is put off at once, so that a failing disk causes no spin.
    pub(crate) fn take_renewals(&mut self, now: Instant) -> Vec<Arc<Owner>> {
        let due = self.ours.values_mut().filter(|held| held.renew_at <= now);
        due.map(|held| {
            held.renew_at = now + held.owner.location.lease / RENEWALS;
            held.owner.clone()
        })
        .collect()
    }

    pub(crate) fn lapsed(&self, now: Instant) -> Vec<OwnerId> {
        self.others.keys().copied().filter(|&owner| self.has_lapsed(owner, now)).collect()
    }

    pub(crate) fn has_lapsed(&self, owner: OwnerId, now: Instant) -> bool {
        self.others.get(&owner).is_some_and(|watched| watched.lapses_at <= now)
    }

    /// Drops a watch. If the lease is still in the file, the next `observe` begins a new one.
    pub(crate) fn forget(&mut self, owner: OwnerId) {
        self.others.remove(&owner);
    }

    /// When a lease next needs renewing or runs out.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let renewals = self.ours.values().map(|held| held.renew_at);
        renewals.chain(self.others.values().map(|watched| watched.lapses_at)).min()
    }
}

impl Record {
    fn grace(&self) -> Duration {
        2 * self.length / RENEWALS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    fn secs(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn renewed_at(renewed: i64) -> Vec<Record> {
        vec![Record { owner: 7, length: secs(10), renewed }]
    }

    #[test]
    fn an_unrenewed_lease_lapses_after_its_length() {
        let (mut leases, start) = (Leases::default(), Instant::now());
        leases.observe(renewed_at(0), start, 0);
        leases.observe(renewed_at(0), start + secs(9), 9000);
        assert!(!leases.has_lapsed(7, start + secs(9)));
        assert_eq!(leases.lapsed(start + secs(10)), [7]);
    }

    #[test]
    fn a_clock_that_jumps_forward_ends_no_live_lease() {
        let (mut leases, start) = (Leases::default(), Instant::now());
        leases.observe(renewed_at(0), start, HOUR);
        assert!(!leases.has_lapsed(7, start + secs(4)));
        leases.observe(renewed_at(HOUR + 4000), start + secs(4), HOUR + 4000);
        assert!(!leases.has_lapsed(7, start + secs(13)));
    }

    #[test]
    fn a_clock_that_jumps_back_keeps_no_dead_lease() {
        let (mut leases, start) = (Leases::default(), Instant::now());
        leases.observe(renewed_at(HOUR), start, 0);
        assert!(leases.has_lapsed(7, start + secs(10)));
    }

    #[test]
    fn a_lease_found_long_dead_is_watched_for_half_its_length() {
        let (mut leases, start) = (Leases::default(), Instant::now());
        leases.observe(renewed_at(0), start, HOUR);
        assert_eq!(leases.next_deadline(), Some(start + secs(5)));
    }

    #[test]
    fn a_pause_that_stopped_everyone_ends_no_lease() {
        let (mut leases, start) = (Leases::default(), Instant::now());
        leases.observe(renewed_at(0), start, 0);
        leases.excuse(secs(60), start + secs(60));
        assert_eq!(leases.next_deadline(), Some(start + secs(65)));
    }
}
