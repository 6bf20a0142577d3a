//! The buffer between the consume task and the core.

use std::collections::VecDeque;

use wirecall_core::{
    Error,
    transport::{Delivery, Progress, Room},
};

/// The deliveries that the core has not taken yet. The prefetch bounds their number.
#[derive(Default)]
pub(crate) struct DeliveryBuffer {
    deliveries: VecDeque<(Delivery, Progress)>,
    bytes: usize,
    /// How many messages the core wants to hold in total.
    pub(super) wanted: usize,
    /// Whether the core has asked for more messages than are buffered.
    pub(super) starved: bool,
    /// Whether the core has taken a message yet. Until then, its demand does not account for
    /// message sizes.
    has_delivered: bool,
    /// The error that ended the consume task.
    pub(crate) failure: Option<Error>,
}

impl DeliveryBuffer {
    /// Records the core's demand. `unacked` includes the deliveries in this buffer.
    pub(crate) fn set_demand(&mut self, room: Room, unacked: usize) {
        self.wanted = unacked.saturating_sub(self.deliveries.len()) + room.messages;
        self.starved = self.has_delivered && self.deliveries.len() < room.messages;
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, delivery: Delivery, progress: Progress) {
        self.bytes += delivery.message.body().len();
        self.deliveries.push_back((delivery, progress));
    }

    /// Removes and returns the oldest deliveries, up to `room`.
    pub(crate) fn take(&mut self, room: Room) -> Vec<Delivery> {
        let (mut taken, mut bytes) =
            (Vec::with_capacity(room.messages.min(self.deliveries.len())), 0);
        while taken.len() < room.messages
            && bytes < room.bytes
            && let Some((mut delivery, progress)) = self.deliveries.pop_front()
        {
            (delivery.attempts, delivery.wait) = (progress.attempts, progress.wait());
            bytes += delivery.message.body().len();
            taken.push(delivery);
        }
        self.bytes -= bytes;
        self.has_delivered |= !taken.is_empty();
        taken
    }
}
