//! One key that is blocked or parked, and those of its messages that are in the worker.

use std::{
    collections::VecDeque,
    ops::{AddAssign, SubAssign},
    sync::Arc,
};

use wirecall_core::{
    Message,
    transport::{Progress, Receipt},
};

use crate::receiver::{
    parking::table::record::{Entry, Head},
    retry::journal::Fingerprint,
};

/// The queue that a message was delivered from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Main,
    Inbox,
    Group(usize),
}

/// Who has a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// The receiver keeps it from the core.
    Withheld,
    /// The core has it, or can take it from the buffer.
    Offered,
    /// It is being copied to a parking queue.
    Copying,
}

/// An unacked delivery.
#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub(crate) receipt: Receipt,
    /// This ascends in the main queue's order. Receipts do not, once redeliveries have been sorted.
    pub(crate) arrival: u64,
    pub(crate) message: Arc<Message>,
    pub(crate) progress: Progress,
    pub(crate) crashes: u32,
    pub(crate) origin: Origin,
    pub(crate) stage: Stage,
}

/// Where a key's arrivals go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Place {
    #[default]
    Worker,
    /// To the worker that owns the parking queues.
    Inbox,
    Group(usize),
}

/// A number of messages, and their size in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
}

impl Usage {
    pub(super) fn of(slot: &Slot) -> Self {
        let message = &slot.message;
        let headers: usize = message.headers().map(|(name, value)| name.len() + value.len()).sum();
        let key = message.key_bytes().map_or(0, |key| key.len());
        Self { messages: 1, bytes: message.body().len() + key + headers }
    }

    /// Whether this has reached either figure of `limit`.
    pub(super) fn reaches(self, limit: Self) -> bool {
        self.messages >= limit.messages || self.bytes >= limit.bytes
    }

    /// One of `parts` equal shares, which is never empty.
    pub(crate) fn share(self, parts: usize) -> Self {
        Self { messages: (self.messages / parts).max(1), bytes: (self.bytes / parts).max(1) }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Usage {
    fn sub_assign(&mut self, other: Self) {
        self.messages -= other.messages;
        self.bytes -= other.bytes;
    }
}

/// What one key adds to the totals of all keys.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    /// The messages that wait in the worker for a retry, and are not about to be parked.
    pub(super) held: Usage,
    /// The messages from the main queue that are kept from the core.
    pub(super) withheld: Usage,
    pub(super) is_blocked: bool,
    /// The key's group, its count there, and when it needs the group to be read.
    pub(super) parked: Option<(usize, u64, Option<u64>)>,
}

/// A key's messages are in this order: those in its group's destination, `fetched`, those in the
/// source, `arrived`, and those in the main queue.
#[derive(Default)]
pub(super) struct Key {
    pub(super) place: Place,
    /// The first message, from its first failure until it is acked.
    pub(super) head: Option<Head>,
    /// The head's delivery, while it is in the worker.
    pub(super) head_receipt: Option<Receipt>,
    pub(super) fetched: VecDeque<Slot>,
    pub(super) arrived: VecDeque<Slot>,
    /// How many messages the key has in its group's queues, including `fetched` and `unconfirmed`.
    pub(super) stored: u64,
    /// How many of those are acked, though the broker is not yet known to have the acks.
    pub(super) unconfirmed: u64,
    /// How many of those this pass has copied to the destination.
    pub(super) rotated: u64,
    /// Whether the key's turn in this pass is over, so that the rest of it goes to the destination.
    pub(super) rotates: bool,
    /// When the key's turn in this pass began.
    pub(super) turn_started: Option<u64>,
    /// Whether the key waits for the core to give back every message that it was offered.
    pub(super) is_recalling: bool,
    /// Whether the head came as a redelivery, and the table may have a command for it.
    pub(super) needs_lookup: bool,
    /// No copy is tried before this time, because one has failed.
    pub(super) copy_after: u64,
    /// The holder under which the table has the key.
    pub(super) listed: Option<u64>,
    pub(super) tally: Tally,
}

impl Key {
    pub(super) fn group(&self) -> Option<usize> {
        match self.place {
            Place::Group(group) => Some(group),
            Place::Worker | Place::Inbox => None,
        }
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = &Slot> {
        self.fetched.iter().chain(&self.arrived)
    }

    pub(super) fn slot_mut(&mut self, receipt: Receipt) -> Option<&mut Slot> {
        self.fetched.iter_mut().chain(&mut self.arrived).find(|slot| slot.receipt == receipt)
    }

    /// Removes a delivery that has been acked. Also returns whether it was among `fetched`.
    pub(super) fn remove(&mut self, receipt: Receipt) -> Option<(Slot, bool)> {
        let take = |line: &mut VecDeque<Slot>| {
            let slot = line.remove(line.iter().position(|slot| slot.receipt == receipt)?);
            // Most parked keys have nothing in the worker, and there can be very many of them.
            if line.is_empty() {
                line.shrink_to_fit();
            }
            slot
        };
        let fetched = take(&mut self.fetched).map(|slot| (slot, true));
        fetched.or_else(|| Some((take(&mut self.arrived)?, false)))
    }

    /// Records that the key has turned out to be parked. A head that the worker holds then goes
    /// behind the parked messages, and keeps its attempts.
    pub(super) fn find_parked(&mut self, group: usize, rotates: bool) {
        (self.place, self.rotates, self.needs_lookup) = (Place::Group(group), rotates, false);
        if let (Some(head), Some(receipt)) = (self.head.take(), self.head_receipt.take())
            && let Some(slot) = self.slot_mut(receipt)
        {
            slot.progress = head.progress;
        }
    }

    /// When the key may run.
    pub(super) fn due(&self) -> u64 {
        self.head.as_ref().map_or(0, |head| head.progress.due)
    }

    /// Makes `slot` the head. If it is not the head already, it gets `token`.
    pub(super) fn set_head(&mut self, slot: &Slot, token: u64) -> &mut Head {
        if self.head_receipt.replace(slot.receipt) != Some(slot.receipt) {
            self.head = None;
        }
        self.head.get_or_insert_with(|| Head {
            token,
            progress: slot.progress,
            fingerprint: Fingerprint::of(&slot.message),
            id: slot.message.id().map(Arc::from),
            error: None,
            is_skipped: false,
        })
    }

    /// Checks the head against `first`, which is the key's first message. Returns whether `first`
    /// has become a new head, with `token`.
    pub(super) fn match_head(&mut self, first: &Slot, token: u64) -> bool {
        self.head.take_if(|head| head.fingerprint != Fingerprint::of(&first.message));
        if let Some(head) = &mut self.head {
            // Only the journal can know of a later failure than the table, and it is read only for
            // a redelivery.
            if first.crashes > 0 && first.progress.attempts > head.progress.attempts {
                head.progress = first.progress;
            }
            self.head_receipt = Some(first.receipt);
            return false;
        }
        let has_failed = first.progress.attempts > 0;
        if has_failed {
            self.set_head(first, token);
        }
        has_failed
    }

    /// The attempts and the due time that `slot` must be delivered or copied with.
    pub(super) fn progress_of(&self, slot: &Slot) -> Progress {
        let head = self.head.as_ref().filter(|_| self.head_receipt == Some(slot.receipt));
        head.map_or(slot.progress, |head| head.progress)
    }

    /// What the table should say about the key.
    pub(super) fn entry(&self) -> Option<Entry> {
        let (group, head) = (self.group().filter(|_| self.stored > 0), self.head.clone());
        let waiting = if group.is_some() { self.stored } else { self.arrived.len().max(1) as u64 };
        (group.is_some() || head.is_some()).then_some(Entry { group, waiting, head })
    }

    /// `is_counted` says whether `stored` is known to be exact.
    pub(super) fn tally(&self, is_counted: bool, drains: bool) -> Tally {
        let mut tally = Tally { is_blocked: self.head.is_some(), ..Tally::default() };
        for slot in &self.arrived {
            let usage = Usage::of(slot);
            if tally.is_blocked && self.place == Place::Worker {
                tally.held += usage;
            }
            if slot.origin == Origin::Main && slot.stage != Stage::Offered {
                tally.withheld += usage;
            }
        }
        let has_more = !is_counted || self.stored > self.fetched.len() as u64 + self.unconfirmed;
        // While the core has the head, the key needs nothing more.
        let is_served = self.head_receipt.is_some() && !self.fetched.is_empty() && !self.rotates;
        let read_at = (has_more && !is_served).then(|| if drains { 0 } else { self.due() });
        tally.parked = self.group().map(|group| (group, self.stored, read_at));
        tally
    }
}

pub(super) fn has_offered(line: &VecDeque<Slot>) -> bool {
    line.iter().any(|slot| slot.stage == Stage::Offered)
}
