//! Decides which leases to renew and which have expired. This module does no I/O and reads no
//! clock.
//!
//! A consumer has one lease for all of its in-flight messages. The wall clock alone never expires a
//! lease, because it jumps when it is set and when the machine wakes from sleep. A lease expires
//! when another process has seen it go unrenewed for long enough, timed by a monotonic clock.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Consumer, ConsumerId};

/// How many times a lease is renewed within its length.
const RENEWALS_PER_LEASE: u32 = 4;

/// A lease, as it is stored in the `owners` table.
pub(crate) struct LeaseRow {
    pub(crate) consumer: ConsumerId,
    pub(crate) length: Duration,
    /// The time of the last renewal, in Unix milliseconds.
    pub(crate) renewed: i64,
}

/// The leases on one file: at most one for each consumer that has messages in flight.
#[derive(Default)]
pub(crate) struct LeaseTable {
    local: HashMap<ConsumerId, LocalLease>,
    remote: HashMap<ConsumerId, RemoteLease>,
}

/// A lease that this writer thread renews.
struct LocalLease {
    consumer: Arc<Consumer>,
    renew_at: Instant,
}

/// Any other lease in the file, normally another process's. This writer thread expires it if its
/// consumer stops renewing it.
struct RemoteLease {
    row: LeaseRow,
    expires_at: Instant,
}

impl LeaseTable {
    /// Updates the table from all the leases in the file, and closes each local consumer whose
    /// lease is gone. `now` and `now_unix_millis` are the same moment.
    pub(crate) fn observe(&mut self, rows: Vec<LeaseRow>, now: Instant, now_unix_millis: i64) {
        self.local.retain(|&id, lease| {
            let still_exists = rows.iter().any(|row| row.consumer == id);
            if !still_exists {
                lease.consumer.close(
                    "the lease ran out, and the messages went back to the queue; \
                     if this worker was only slow, raise the option `lease`",
                );
            }
            still_exists
        });

        let before = std::mem::take(&mut self.remote);
        for row in rows.into_iter().filter(|row| !self.local.contains_key(&row.consumer)) {
            let expires_at = match before.get(&row.consumer) {
                Some(lease) if lease.row.renewed == row.renewed => lease.expires_at,
                // The lease's age by the wall clock may shorten the wait, but never below the grace
                // period.
                _ => {
                    let age = now_unix_millis.saturating_sub(row.renewed).try_into().unwrap_or(0);
                    let remaining = row.length.saturating_sub(Duration::from_millis(age));
                    now + remaining.max(row.grace_period())
                }
            };
            self.remote.insert(row.consumer, RemoteLease { row, expires_at });
        }
    }

    /// Gives remote leases a new grace period if this thread could not run or write for a long
    /// `stall`. The same cause may have kept the other processes from renewing.
    pub(crate) fn extend_after_stall(&mut self, stall: Duration, now: Instant) {
        for lease in self.remote.values_mut() {
            if stall > lease.row.length / RENEWALS_PER_LEASE {
                lease.expires_at = lease.expires_at.max(now + lease.row.grace_period());
            }
        }
    }

    /// Records a commit's effect on the consumer's lease: the lease was renewed if the consumer has
    /// messages in flight, and deleted if not.
    pub(crate) fn record_commit(
        &mut self,
        consumer: &Arc<Consumer>,
        has_in_flight: bool,
        now: Instant,
    ) {
        if has_in_flight {
            let renew_at = now + consumer.settings.lease / RENEWALS_PER_LEASE;
            self.local.insert(consumer.id, LocalLease { consumer: consumer.clone(), renew_at });
        } else {
            self.local.remove(&consumer.id);
        }
    }

    /// Closes the consumer and stops renewing its lease, so that the lease expires even if it
    /// cannot be deleted from the file.
    pub(crate) fn stop_renewing(&mut self, consumer: &Consumer) {
        consumer.close("the receiver is closed");
        self.local.remove(&consumer.id);
    }

    /// Returns the consumers whose leases must be renewed now. Each one's next renewal is scheduled
    /// at once, so that a failing disk causes no busy loop.
    pub(crate) fn take_due_renewals(&mut self, now: Instant) -> Vec<Arc<Consumer>> {
        let due = self.local.values_mut().filter(|lease| lease.renew_at <= now);
        due.map(|lease| {
            lease.renew_at = now + lease.consumer.settings.lease / RENEWALS_PER_LEASE;
            lease.consumer.clone()
        })
        .collect()
    }

    pub(crate) fn expired(&self, now: Instant) -> Vec<ConsumerId> {
        self.remote.keys().copied().filter(|&consumer| self.has_expired(consumer, now)).collect()
    }

    pub(crate) fn has_expired(&self, consumer: ConsumerId, now: Instant) -> bool {
        self.remote.get(&consumer).is_some_and(|lease| lease.expires_at <= now)
    }

    /// Stops tracking a remote lease. If it is still in the file, the next `observe` starts a new
    /// wait for it.
    pub(crate) fn forget(&mut self, consumer: ConsumerId) {
        self.remote.remove(&consumer);
    }

    /// The next time at which a lease must be renewed or expires.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let renewals = self.local.values().map(|lease| lease.renew_at);
        renewals.chain(self.remote.values().map(|lease| lease.expires_at)).min()
    }
}

impl LeaseRow {
    /// The shortest wait before a remote lease expires. A live consumer has two chances to renew in
    /// that time.
    fn grace_period(&self) -> Duration {
        2 * self.length / RENEWALS_PER_LEASE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    fn secs(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    fn renewed_at(renewed: i64) -> Vec<LeaseRow> {
        vec![LeaseRow { consumer: 7, length: secs(10), renewed }]
    }

    #[test]
    fn an_unrenewed_lease_expires_after_its_length() {
        let (mut leases, start) = (LeaseTable::default(), Instant::now());
        leases.observe(renewed_at(0), start, 0);
        leases.observe(renewed_at(0), start + secs(9), 9000);
        assert!(!leases.has_expired(7, start + secs(9)));
        assert_eq!(leases.expired(start + secs(10)), [7]);
    }

    #[test]
    fn a_clock_that_jumps_forward_expires_no_live_lease() {
        let (mut leases, start) = (LeaseTable::default(), Instant::now());
        leases.observe(renewed_at(0), start, HOUR);
        assert!(!leases.has_expired(7, start + secs(4)));
        leases.observe(renewed_at(HOUR + 4000), start + secs(4), HOUR + 4000);
        assert!(!leases.has_expired(7, start + secs(13)));
    }

    #[test]
    fn a_clock_that_jumps_back_keeps_no_dead_lease() {
        let (mut leases, start) = (LeaseTable::default(), Instant::now());
        leases.observe(renewed_at(HOUR), start, 0);
        assert!(leases.has_expired(7, start + secs(10)));
    }

    #[test]
    fn a_long_overdue_lease_expires_half_its_length_after_it_is_first_seen() {
        let (mut leases, start) = (LeaseTable::default(), Instant::now());
        leases.observe(renewed_at(0), start, HOUR);
        assert_eq!(leases.next_deadline(), Some(start + secs(5)));
    }

    #[test]
    fn a_stall_of_every_process_expires_no_lease() {
        let (mut leases, start) = (LeaseTable::default(), Instant::now());
        leases.observe(renewed_at(0), start, 0);
        leases.extend_after_stall(secs(60), start + secs(60));
        assert_eq!(leases.next_deadline(), Some(start + secs(65)));
    }
}
