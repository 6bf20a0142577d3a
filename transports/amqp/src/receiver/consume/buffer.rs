//! The buffer between a receiver's tasks and the core.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use wirecall_core::{
    Error,
    transport::{Delivery, Receipt, Room},
};

use crate::{
    Properties,
    receiver::parking::state::{
        Keys, Offer,
        key::{Origin, Slot},
    },
};

/// The deliveries that the core has not taken yet. The prefetch and the parking queues' windows
/// bound their number.
pub(crate) struct DeliveryBuffer {
    /// The deliveries of blocked and parked keys. They enter the buffer when it is their turn.
    pub(crate) keys: Keys,
    main: VecDeque<Offer>,
    parked: VecDeque<Offer>,
    /// Whether the next delivery is taken from `parked`. The two take turns, so that neither can
    /// keep the handlers to itself.
    is_parked_next: bool,
    /// The size of the bodies in `main`.
    bytes: usize,
    /// How many messages of the main queue the core wants to hold in total.
    pub(super) wanted: usize,
    /// Whether the core has asked for more messages than are buffered.
    pub(super) starved: bool,
    /// Whether the core has asked for messages, and has got none yet.
    pub(crate) is_awaited: bool,
    /// Whether the core has taken a message yet. Until then, its demand does not account for
    /// message sizes.
    has_delivered: bool,
    pub(crate) has_seen_keys: bool,
    /// The error that ended the receiver.
    pub(crate) failure: Option<Error>,
}

impl DeliveryBuffer {
    pub(crate) fn new(keys: Keys) -> Self {
        Self {
            keys,
            main: VecDeque::new(),
            parked: VecDeque::new(),
            is_parked_next: false,
            bytes: 0,
            wanted: 0,
            starved: false,
            is_awaited: false,
            has_delivered: false,
            has_seen_keys: false,
            failure: None,
        }
    }

    /// Records the core's demand. `unacked` includes the deliveries that the core does not have.
    pub(crate) fn set_demand(&mut self, room: Room, unacked: usize) {
        let in_core = unacked.saturating_sub(self.main.len() + self.keys.withheld().messages);
        self.wanted = in_core + room.messages;
        self.starved = self.has_delivered && self.main.len() < room.messages;
    }

    /// The size of the deliveries from the main queue that the core does not have.
    pub(super) fn bytes(&self) -> usize {
        self.bytes + self.keys.withheld().bytes
    }

    /// Takes a delivery from the main queue.
    pub(super) fn push(&mut self, slot: Slot) {
        let key = slot.message.key_bytes();
        self.has_seen_keys |= key.is_some();
        if key.is_some_and(|key| self.keys.intercepts(key, slot.progress)) {
            self.keys.arrive(slot);
        } else {
            self.bytes += slot.message.body().len();
            self.main.push_back(Offer { slot, skip: None });
        }
    }

    /// Takes the deliveries that the keys no longer withhold.
    pub(crate) fn offer(&mut self, offers: Vec<Offer>) {
        let (mut main, parked): (Vec<_>, Vec<_>) =
            offers.into_iter().partition(|offer| offer.slot.origin == Origin::Main);
        main.sort_by_key(|offer| offer.slot.arrival);
        self.bytes += main.iter().map(|offer| offer.slot.message.body().len()).sum::<usize>();
        self.main.extend(main);
        self.parked.extend(parked);
    }

    /// Gives the keys back the recalled deliveries that are still here, and returns the others.
    pub(crate) fn recall(&mut self) -> Vec<Receipt> {
        let mut recalled: HashSet<_> = self.keys.take_recalls().into_iter().collect();
        if recalled.is_empty() {
            return Vec::new();
        }
        for offers in [&mut self.main, &mut self.parked] {
            offers.retain(|Offer { slot, .. }| {
                let is_recalled = recalled.remove(&slot.receipt);
                if is_recalled {
                    self.keys.released(slot.receipt);
                }
                !is_recalled
            });
        }
        self.bytes = self.main.iter().map(|offer| offer.slot.message.body().len()).sum();
        recalled.into_iter().collect()
    }

    /// Removes and returns the oldest deliveries, up to `room`.
    pub(crate) fn take(&mut self, room: Room) -> Vec<Delivery> {
        let count = room.messages.min(self.main.len() + self.parked.len());
        let (mut taken, mut bytes) = (Vec::with_capacity(count), 0);
        while taken.len() < count
            && bytes < room.bytes
            && let Some(Offer { slot, skip }) = self.pop()
        {
            bytes += slot.message.body().len();
            taken.push(to_delivery(slot, skip));
        }
        self.has_delivered |= !taken.is_empty();
        self.is_awaited = taken.is_empty();
        taken
    }

    fn pop(&mut self) -> Option<Offer> {
        self.is_parked_next ^= true;
        if self.main.is_empty() || (self.is_parked_next && !self.parked.is_empty()) {
            return self.parked.pop_front();
        }
        self.main.pop_front().inspect(|offer| self.bytes -= offer.slot.message.body().len())
    }
}

fn to_delivery(slot: Slot, skip: Option<Arc<str>>) -> Delivery {
    let mut delivery = Delivery::new(slot.receipt, slot.message);
    let properties = delivery.message.properties::<Properties>();
    (delivery.redelivered, delivery.sent_at) =
        properties.map_or((false, None), |it| (it.redelivered(), it.timestamp()));
    (delivery.attempts, delivery.wait) = (slot.progress.attempts, slot.progress.wait());
    (delivery.crashes, delivery.skip) = (slot.crashes, skip);
    delivery
}
