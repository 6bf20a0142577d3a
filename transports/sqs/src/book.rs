//! Every lease of a receiver. No I/O, and no clock but the one passed in.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    mem,
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;
use wirecall_core::transport::{Delivery, Receipt, Room};

use crate::{
    lease::{Flags, Lease, Standing},
    limits::BATCH,
    memory::Memory,
    properties::Properties,
    wire::Incoming,
};

/// How long the answer to a poll is taken to have been on its way.
const TRANSIT: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) fifo: bool,
    pub(crate) at_most_once: bool,
    pub(crate) attempts: u32,
    pub(crate) guards: bool,
    /// How long a receive or a renewal hides a message.
    pub(crate) visibility: Duration,
}

pub(crate) struct Book {
    terms: Terms,
    memory: Arc<Memory>,
    issued: u64,
    leases: HashMap<Receipt, Lease>,
    /// The leases that the core has not had yet. Those of a bundle are next to each other.
    inbox: VecDeque<Receipt>,
    recalls: Vec<Receipt>,
    lapses: usize,
}

/// A lease to renew, its receipt handle, and for how long.
pub(crate) type Renewal = (Receipt, (String, Duration));

impl Book {
    pub(crate) fn new(terms: Terms, memory: Arc<Memory>) -> Self {
        let (issued, leases, inbox, recalls, lapses) = Default::default();
        Self { terms, memory, issued, leases, inbox, recalls, lapses }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.leases.is_empty()
    }

    pub(crate) fn undelivered(&self) -> usize {
        self.inbox.len()
    }

    pub(crate) fn lease(&mut self, receipt: Receipt) -> Option<&mut Lease> {
        self.leases.get_mut(&receipt)
    }

    /// Enters the answer to a poll that was sent at `asked`.
    pub(crate) fn admit(&mut self, messages: Vec<Incoming>, asked: Instant, now: Instant) {
        let expires = (asked + self.terms.visibility).max(now + self.terms.visibility - TRANSIT);
        let mut groups: Vec<(String, u64)> = Vec::new();
        let mut swept = false;
        let mut arrivals = Vec::with_capacity(messages.len());
        for Incoming { handle, message, progress, size, crashes } in messages {
            self.issued += 1;
            let properties = Properties::of(&message);
            let counted = progress.attempts.saturating_add(properties.receive_count());
            let mut standing = Standing { attempts: counted - 1, due: now + progress.wait() };
            let mut bundle = self.issued;
            if let Some(group) = properties.group_id().filter(|_| self.terms.fifo) {
                match groups.iter().find(|(other, _)| other == group) {
                    // Behind another of its group, it cannot have had a turn yet.
                    Some((_, first)) => (bundle, standing.attempts) = (*first, 0),
                    None => groups.push((group.to_owned(), bundle)),
                }
            }
            if properties.receive_count() > 1 {
                // It may be one whose lease has only just lapsed here.
                if !mem::replace(&mut swept, true) {
                    self.sweep(now);
                }
                let noted = self.memory.recall(properties.message_id(), properties.receive_count());
                standing = noted.filter(|_| bundle == self.issued).unwrap_or(standing);
            }
            if self.terms.at_most_once {
                standing.attempts = 0;
            }
            let flags = Flags::default();
            let lease = Lease {
                handle,
                message,
                size,
                standing,
                counted,
                crashes,
                bundle,
                asked,
                expires,
                flags,
            };
            self.leases.insert(Receipt(self.issued), lease);
            arrivals.push((bundle, Receipt(self.issued)));
        }
        arrivals.sort();
        self.inbox.extend(arrivals.into_iter().map(|(_, receipt)| receipt));
    }

    /// Hands over what `room` allows, in whole bundles.
    pub(crate) fn deliver(&mut self, room: Room, now: Instant) -> Vec<Delivery> {
        if self.inbox.iter().any(|receipt| self.leases[receipt].has_lapsed(now)) {
            self.sweep(now);
        }
        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        while let Some(first) = self.inbox.front() {
            let leases = self.inbox.iter().map(|receipt| &self.leases[receipt]);
            let bundle = leases.take_while(|lease| lease.bundle == self.leases[first].bundle);
            let (count, size) = bundle.fold((0, 0), |(n, size), lease| (n + 1, size + lease.size));
            bytes += size;
            if !deliveries.is_empty()
                && (deliveries.len() + count > room.messages || bytes > room.bytes)
            {
                break;
            }
            deliveries.extend(self.inbox.drain(..count).map(|receipt| {
                let lease = self.leases.get_mut(&receipt).expect("the inbox has only leases");
                lease.flags.delivered = true;
                let mut delivery = Delivery::new(receipt, Arc::clone(&lease.message));
                (delivery.attempts, delivery.wait) = (lease.standing.attempts, lease.wait(now));
                delivery.redelivered = lease.properties().receive_count() > 1;
                delivery.crashes = lease.crashes;
                delivery.sent_at = lease.properties().sent_at();
                delivery
            }));
        }
        deliveries
    }

    /// Takes the leases that the core will never have.
    pub(crate) fn take_undelivered(&mut self) -> Vec<Receipt> {
        mem::take(&mut self.inbox).into()
    }

    /// The leases that the core has left unsettled. Those whose request it has dropped just end,
    /// as there is no telling what became of them.
    pub(crate) fn abandon(&mut self) -> Vec<Receipt> {
        self.leases.retain(|_, lease| !(lease.flags.delivered && lease.flags.settling));
        self.receipts().filter(|receipt| self.leases[receipt].flags.delivered).collect()
    }

    pub(crate) fn receipts(&self) -> impl Iterator<Item = Receipt> {
        self.leases.keys().copied()
    }

    pub(crate) fn take_recalls(&mut self) -> Vec<Receipt> {
        mem::take(&mut self.recalls)
    }

    /// Recalls the leases that have lapsed, or that cannot last much longer.
    pub(crate) fn sweep(&mut self, now: Instant) {
        let is_news =
            |lease: &&Lease| lease.has_lapsed(now) && !lease.flags.lost && !lease.flags.settling;
        let lapsed: HashSet<_> = self.leases.values().filter(is_news).map(|it| it.bundle).collect();
        for (receipt, lease) in &mut self.leases {
            let is_lost =
                lapsed.contains(&lease.bundle) && !mem::replace(&mut lease.flags.lost, true);
            if is_lost {
                self.lapses += 1;
                note(&self.memory, lease);
            }
            if (is_lost || lease.nears_its_limit(now))
                && !mem::replace(&mut lease.flags.recalled, true)
            {
                self.recalls.push(*receipt);
            }
        }
        self.inbox.retain(|receipt| {
            !self.leases[receipt].flags.lost || self.leases.remove(receipt).is_none()
        });
    }

    /// How many leases have lapsed since the last call.
    pub(crate) fn take_lapses(&mut self) -> usize {
        mem::take(&mut self.lapses)
    }

    /// Starts on up to `most` renewals, the most pressing first.
    ///
    /// A lease is due at half its length. Others that are a quarter through fill up the requests.
    /// A renewal that is slow to be answered is made again beside it.
    pub(crate) fn renewals(&mut self, most: usize, now: Instant) -> Vec<Renewal> {
        let visibility = self.terms.visibility;
        let is_overdue = |began: Option<Instant>| began.is_none_or(|it| it + visibility / 6 <= now);
        let mut candidates: Vec<_> = (self.leases.iter_mut())
            .filter(|(_, lease)| !(lease.flags.settling || lease.has_lapsed(now)))
            .filter(|(_, lease)| lease.flags.renewals == 0 || is_overdue(lease.flags.last_renewal))
            .filter(|(_, lease)| lease.expires <= now + visibility * 3 / 4)
            .filter(|(_, lease)| lease.expires < now + lease.allow(visibility, now))
            .collect();
        candidates.sort_by_key(|(receipt, lease)| (lease.expires, **receipt));
        let due = candidates.partition_point(|(_, lease)| lease.expires <= now + visibility / 2);
        candidates.truncate(due.next_multiple_of(BATCH).min(most));
        let start = |(receipt, lease): (&Receipt, &mut Lease)| {
            lease.flags.renewals += 1;
            lease.flags.last_renewal = Some(now);
            (*receipt, (lease.handle.clone(), lease.allow(visibility, now)))
        };
        candidates.into_iter().map(start).collect()
    }

    pub(crate) fn end(&mut self, receipt: Receipt) {
        self.leases.remove(&receipt);
    }

    /// Notes one lease's standing for its next receive.
    pub(crate) fn remember(&self, receipt: Receipt) {
        self.leases.get(&receipt).into_iter().for_each(|lease| note(&self.memory, lease));
    }
}

fn note(memory: &Memory, lease: &Lease) {
    let properties = lease.properties();
    memory.note(
        properties.message_id(),
        properties.receive_count(),
        lease.standing,
        lease.crashes > 0,
    );
}

#[cfg(test)]
mod tests;
