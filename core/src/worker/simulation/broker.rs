//! A model of a broker, which keeps the transport traits' contract and checks the worker's side.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use tokio::time::Instant;

use super::{
    history::{History, index_of},
    scenario::BrokerKind,
};
use crate::{
    error::{Error, ErrorKind, Result},
    message::Message,
    transport::{DEAD_LETTERED, Delivery, Mark, Receipt, Room, Settlement},
};

pub(super) const PARTITIONS: u8 = 2;

/// A message as the broker stores it.
pub(super) struct Stored {
    message: Arc<Message>,
    key: Option<u8>,
    partition: u8,
    pub(super) due: Instant,
    /// Whether the broker waits for `due`. Otherwise it delivers early, and says how long to wait.
    is_timed: bool,
    attempts: u32,
    pub(super) crashes: u32,
    redelivered: bool,
    is_skipped: bool,
    /// The receipt that settles it, while it is delivered.
    receipt: Option<Receipt>,
    pub(super) is_removed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum ReceiptState {
    Unacked,
    Revoked,
    /// The broker has taken the message back, and the worker's settlement will be stale.
    Expired,
}

pub(super) struct Broker {
    kind: BrokerKind,
    pub(super) messages: Vec<Stored>,
    /// The present connection's receipts that the worker has yet to settle, with their messages.
    receipts: BTreeMap<Receipt, (usize, ReceiptState)>,
    /// The message of each receipt so far. No receipt is used twice, even on another connection.
    issued: Vec<usize>,
}

impl Broker {
    pub(super) fn new(kind: BrokerKind) -> Self {
        Self { kind, messages: Vec::new(), receipts: BTreeMap::new(), issued: Vec::new() }
    }

    pub(super) fn store(&mut self, message: Message, key: Option<u8>, due: Instant) {
        self.messages.push(Stored {
            message: Arc::new(message),
            key,
            partition: key.unwrap_or(self.messages.len() as u8) % PARTITIONS,
            due,
            is_timed: self.kind == BrokerKind::KeyBatches,
            attempts: 0,
            crashes: 0,
            redelivered: false,
            is_skipped: false,
            receipt: None,
            is_removed: false,
        });
    }

    pub(super) fn message_of(&self, receipt: Receipt) -> usize {
        self.issued[receipt.0 as usize]
    }

    /// How many receipts the worker has yet to settle.
    pub(super) fn unsettled(&self) -> usize {
        self.receipts.len()
    }

    pub(super) fn unsettled_bytes(&self) -> usize {
        self.receipts.values().map(|&(index, _)| self.messages[index].message.size()).sum()
    }

    pub(super) fn next_due(&self, now: Instant) -> Option<Instant> {
        let waiting = self.messages.iter().filter(|it| !it.is_removed && it.is_timed);
        waiting.map(|stored| stored.due).filter(|&due| due > now).min()
    }

    /// The messages that could be delivered now, in order.
    pub(super) fn deliverable(&self, history: &History, now: Instant) -> Vec<usize> {
        let (mut revoking, mut busy_keys) = (BTreeSet::new(), BTreeSet::new());
        for &(index, state) in self.receipts.values() {
            let stored = &self.messages[index];
            revoking.extend((state == ReceiptState::Revoked).then_some(stored.partition));
            busy_keys.extend(stored.key.filter(|_| state != ReceiptState::Expired));
        }
        let mut deliverable = Vec::new();
        for (index, stored) in self.messages.iter().enumerate() {
            if stored.is_removed || stored.receipt.is_some() || revoking.contains(&stored.partition)
            {
                continue;
            }
            let is_busy = self.kind == BrokerKind::KeyBatches
                && stored.key.is_some_and(|key| busy_keys.contains(&key));
            if stored.is_timed && stored.due > now {
                busy_keys.extend(stored.key.filter(|_| !history.messages[index].is_delayed));
            } else if !is_busy {
                deliverable.push(index);
            }
        }
        deliverable
    }

    /// Delivers some of `deliverable`, at least one, within `room`.
    pub(super) fn deliver(
        &mut self,
        mut deliverable: Vec<usize>,
        room: Room,
        now: Instant,
        rng: &mut Rng,
    ) -> Vec<Delivery> {
        if self.kind == BrokerKind::Unordered {
            rng.shuffle(&mut deliverable);
        }
        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        for index in deliverable.into_iter().take(rng.usize(1..=room.messages)) {
            let stored = &mut self.messages[index];
            bytes += stored.message.size();
            if bytes > room.bytes && !deliveries.is_empty() {
                break;
            }
            let receipt = Receipt(self.issued.len() as u64);
            self.issued.push(index);
            stored.receipt = Some(receipt);
            self.receipts.insert(receipt, (index, ReceiptState::Unacked));
            deliveries.push(Delivery {
                attempts: stored.attempts,
                wait: stored.due - now,
                redelivered: stored.redelivered,
                crashes: stored.crashes,
                skip: stored.is_skipped.then(|| "".into()),
                ..Delivery::new(receipt, Arc::clone(&stored.message))
            });
        }
        deliveries
    }

    pub(super) fn settle(
        &mut self,
        settlement: &Settlement,
        history: &mut History,
        now: Instant,
    ) -> Result<()> {
        let Some(receipt) = settlement.receipt() else {
            history.dead_letter_stored(settlement);
            return Ok(());
        };
        let Some(&(index, state)) = self.receipts.get(&receipt) else {
            panic!("settled twice, or on another connection: {settlement:?}");
        };
        if state == ReceiptState::Expired || !matches!(settlement, Settlement::Hold { .. }) {
            self.receipts.remove(&receipt);
        }
        if state == ReceiptState::Expired {
            history.reached("a stale settlement");
            return Err(Error::new(ErrorKind::Stale, "the broker has the message back"));
        }
        let stored = &mut self.messages[index];
        let has_dead_letter = history.has_dead_letter(index);
        let mut postpone = |attempts: u32, wait: Duration| {
            let may_restart = stored.is_dead_lettered();
            assert!(
                attempts >= stored.attempts || may_restart,
                "message {index} has lost attempts"
            );
            assert!(attempts & DEAD_LETTERED == 0 || has_dead_letter, "{index} has none");
            (stored.attempts, stored.due) = (attempts, now + wait);
        };
        match *settlement {
            Settlement::Hold { attempts, wait, .. } => {
                history.reached("a retry that waits in the worker");
                postpone(attempts, wait);
                stored.is_timed = self.kind == BrokerKind::KeyBatches;
                return Ok(());
            }
            Settlement::Retry { attempts, wait, .. } => {
                history.reached("a retry that waits at the broker");
                postpone(attempts, wait);
                stored.is_timed = true;
            }
            Settlement::Release(_) => history.released(index),
            Settlement::Done(_) | Settlement::DeadLetter { .. } => {
                history.dead_letter_stored(settlement);
                history.removed(index);
                stored.is_removed = true;
            }
        }
        stored.receipt = None;
        Ok(())
    }

    pub(super) fn mark(&mut self, marks: &[Mark]) {
        for mark in marks {
            let stored = &mut self.messages[index_of(&mark.message)];
            if stored.receipt == Some(mark.receipt) {
                stored.crashes = mark.crashes;
            }
        }
    }

    /// Asks for a partition's deliveries back, and delivers no more of it until they are settled.
    pub(super) fn revoke(&mut self, partition: u8) -> Vec<Receipt> {
        self.revoke_if(|stored| stored.partition == partition)
    }

    pub(super) fn revoke_key(&mut self, key: u8) -> Vec<Receipt> {
        self.revoke_if(|stored| stored.key == Some(key))
    }

    /// The messages that have a key, and wait for a retry.
    pub(super) fn blocking(&self, now: Instant) -> Vec<usize> {
        let is_blocking =
            |it: &Stored| it.key.is_some() && it.attempts > 0 && it.due > now && !it.is_removed;
        (0..self.messages.len()).filter(|&index| is_blocking(&self.messages[index])).collect()
    }

    /// Makes a message due, and returns the receipts that the worker must give back for that.
    pub(super) fn unblock(&mut self, index: usize, skip: bool, now: Instant) -> Vec<Receipt> {
        let stored = &mut self.messages[index];
        (stored.due, stored.is_skipped) = (now, stored.is_skipped || skip);
        let key = stored.key.filter(|_| stored.receipt.is_some());
        key.map_or_else(Vec::new, |key| self.revoke_key(key))
    }

    fn revoke_if(&mut self, wanted: impl Fn(&Stored) -> bool) -> Vec<Receipt> {
        let mut revoked = Vec::new();
        for (&receipt, (index, state)) in &mut self.receipts {
            if wanted(&self.messages[*index]) && *state != ReceiptState::Expired {
                *state = ReceiptState::Revoked;
                revoked.push(receipt);
            }
        }
        revoked
    }

    /// Requeues a partition's deliveries at once. Returns their receipts.
    pub(super) fn expire(&mut self, partition: u8, history: &mut History) -> Vec<Receipt> {
        let receipts = self.revoke(partition);
        for receipt in &receipts {
            let (index, state) = self.receipts.get_mut(receipt).unwrap();
            *state = ReceiptState::Expired;
            history.messages[*index].may_be_held_twice = true;
            self.messages[*index].requeue();
        }
        receipts
    }

    /// Requeues every delivery, since the connection has ended.
    pub(super) fn disconnect(&mut self) {
        self.receipts.clear();
        self.messages.iter_mut().filter(|it| it.receipt.is_some()).for_each(Stored::requeue);
    }
}

impl Stored {
    /// Whether the message stays only to block its key.
    pub(super) fn is_dead_lettered(&self) -> bool {
        self.attempts & DEAD_LETTERED != 0
    }

    fn requeue(&mut self) {
        (self.receipt, self.redelivered, self.crashes) = (None, true, self.crashes.max(1));
    }
}
