//! One partition's deliveries that the core holds. It does no I/O.

use std::collections::{BTreeMap, HashSet};

use tokio::time::Instant;
use wirecall_core::{
    Bytes,
    transport::{Delivery, Receipt, Settlement},
};

use crate::receiver::AmqpReceiver;

struct Entry {
    /// The receipt that the partition's receiver gave out, or `None` if that receiver is lost.
    inner: Option<Receipt>,
    key: Option<Bytes>,
    size: usize,
    /// The message cannot be running before this time.
    due: Instant,
}

/// The unsettled deliveries, by the receipts that the core knows them by. The worker's `buffer`
/// bounds their number.
#[derive(Default)]
pub(super) struct InFlight {
    entries: BTreeMap<Receipt, Entry>,
    bytes: usize,
    /// The deliveries that could have been running when [`watch`](Self::watch) was called, and that
    /// have had no settlement since.
    watched: Option<HashSet<Receipt>>,
}

impl InFlight {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Records `delivery`, and gives it `receipt` in place of its receiver's.
    pub(super) fn add(&mut self, delivery: &mut Delivery, receipt: Receipt, now: Instant) {
        let (key, size) = (delivery.message.key_bytes().cloned(), delivery.message.body().len());
        let entry = Entry { inner: Some(delivery.receipt), key, size, due: now + delivery.wait };
        self.entries.insert(receipt, entry);
        self.bytes += size;
        delivery.receipt = receipt;
    }

    /// Returns the receiver's own receipt for a delivery, unless that is settled or lost.
    pub(super) fn inner(&self, receipt: Receipt) -> Option<Receipt> {
        self.entries.get(&receipt)?.inner
    }

    /// Returns the core's receipts for the deliveries whose receiver's receipts `is_wanted`
    /// selects.
    pub(super) fn receipts(&self, is_wanted: impl Fn(&Receipt) -> bool) -> Vec<Receipt> {
        let wanted =
            self.entries.iter().filter(|(_, it)| it.inner.as_ref().is_some_and(&is_wanted));
        wanted.map(|(receipt, _)| *receipt).collect()
    }

    /// Records that the receiver is lost, so that its receipts never reach the next one. The
    /// entries stay until they are settled, because a hand-over must still wait for their handlers.
    pub(super) fn lose_receiver(&mut self) {
        self.entries.values_mut().for_each(|entry| entry.inner = None);
    }

    /// Records a settlement that has taken effect.
    pub(super) fn settle(&mut self, receipt: Receipt, settlement: &Settlement, now: Instant) {
        let Settlement::Hold { wait, .. } = settlement else { return self.remove(receipt) };
        if let Some(entry) = self.entries.get_mut(&receipt) {
            entry.due = now + *wait;
            // A parked key that fails again keeps its first message in the worker. There are only
            // a few of those, and large ones must not use up the partition's share.
            if entry.inner.is_some_and(AmqpReceiver::is_parked) {
                self.bytes -= std::mem::take(&mut entry.size);
            }
        }
        self.watched.as_mut().map(|watched| watched.remove(&receipt));
    }

    pub(super) fn remove(&mut self, receipt: Receipt) {
        self.bytes -= self.entries.remove(&receipt).map_or(0, |entry| entry.size);
        self.watched.as_mut().map(|watched| watched.remove(&receipt));
    }

    /// Starts to watch the deliveries that could be running, unless the last ones are still
    /// watched. Those are the ones that are due, and are the first of their key or have none.
    pub(super) fn watch(&mut self, now: Instant) {
        if self.watched.as_ref().is_some_and(|watched| !watched.is_empty()) {
            return;
        }
        let mut keys = HashSet::new();
        let first = self
            .entries
            .iter()
            .filter(|(_, it)| it.key.as_ref().is_none_or(|key| keys.insert(key)));
        self.watched =
            Some(first.filter(|(_, it)| it.due <= now).map(|(receipt, _)| *receipt).collect());
    }

    pub(super) fn stop_watching(&mut self) {
        self.watched = None;
    }

    /// Whether every watched delivery has had a settlement, so that no handler was hung.
    pub(super) fn has_progressed(&self) -> bool {
        self.watched.as_ref().is_some_and(HashSet::is_empty)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use wirecall_core::Message;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// Deliveries with these keys. The core's receipts count from 0, and the receiver's from 100.
    fn delivered(keys: &[&str], now: Instant) -> InFlight {
        let mut in_flight = InFlight::default();
        for (number, key) in (0..).zip(keys) {
            let mut delivery =
                Delivery::new(Receipt(100 + number), Message::new("ab").with_key(key));
            in_flight.add(&mut delivery, Receipt(number), now);
        }
        in_flight
    }

    #[test]
    fn progress_needs_the_first_message_of_each_key_that_is_not_held() {
        let now = Instant::now();
        let mut in_flight = delivered(&["held", "held", "slow", "slow", "failing"], now);
        in_flight.settle(Receipt(0), &Settlement::hold(Receipt(0), 1, HOUR), now);
        in_flight.watch(now);
        in_flight.settle(Receipt(4), &Settlement::hold(Receipt(4), 1, Duration::ZERO), now);
        in_flight.watch(now);
        assert!(!in_flight.has_progressed());

        in_flight.settle(Receipt(2), &Settlement::Done(Receipt(2)), now);
        assert!(in_flight.has_progressed());
        assert_eq!((in_flight.len(), in_flight.bytes()), (4, 8));
        in_flight.watch(now + HOUR);
        assert_eq!(in_flight.watched, Some([0, 3, 4].map(Receipt).into()));
    }

    #[test]
    fn a_held_message_from_a_parking_queue_takes_no_bytes_of_the_share() {
        let (now, mut in_flight) = (Instant::now(), InFlight::default());
        let parked = Receipt(1 << 62);
        assert!(AmqpReceiver::is_parked(parked));
        in_flight.add(&mut Delivery::new(parked, Message::new("large")), Receipt(0), now);
        in_flight.settle(Receipt(0), &Settlement::hold(Receipt(0), 2, HOUR), now);
        assert_eq!((in_flight.len(), in_flight.bytes()), (1, 0));
        in_flight.remove(Receipt(0));
        assert_eq!((in_flight.len(), in_flight.bytes()), (0, 0));
    }

    #[test]
    fn a_lost_receivers_receipt_is_not_confused_with_the_next_receivers() {
        let now = Instant::now();
        let mut in_flight = delivered(&["key"], now);
        in_flight.lose_receiver();
        in_flight.add(&mut Delivery::new(Receipt(100), Message::new("")), Receipt(1), now);
        assert_eq!([0, 1].map(|it| in_flight.inner(Receipt(it))), [None, Some(Receipt(100))]);
        assert_eq!(in_flight.receipts(|&inner| inner == Receipt(100)), [Receipt(1)]);
    }
}
