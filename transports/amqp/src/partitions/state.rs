//! The state of one worker's partitions, and each change to it. It does no I/O.

use std::{collections::HashSet, mem, sync::Arc};

use tokio::time::Instant;
use wirecall_core::{
    Error, ErrorKind,
    transport::{Delivery, Intent, Receipt, Receiver, ReceiverStatus, Room, STALL_AFTER},
};

use super::{
    balance::{Balance, Census},
    in_flight::InFlight,
};
use crate::receiver::AmqpReceiver;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// The partition's own queue has delivered nothing, so another worker may be the active
    /// consumer. A standby can still run parked messages.
    Standby,
    Active,
    /// The deliveries were recalled at this time. The receiver closes once they are settled.
    HandingOver(Instant),
}

pub(super) struct PartitionState {
    pub(super) queue: String,
    /// This is `None` while the receiver is being closed or reopened.
    pub(super) receiver: Option<Arc<AmqpReceiver>>,
    pub(super) phase: Phase,
    pub(super) in_flight: InFlight,
    /// Why the receiver was lost, or cannot be reopened.
    pub(super) error: Option<Error>,
    last_delivery: Instant,
    /// Whether the queue may still have messages that an earlier consumer returned. A quorum queue
    /// would put what this worker returns behind those, out of key order.
    pub(super) may_have_returns: bool,
    /// Whether a keyed message was delivered under at most once. It is settled before it runs, so
    /// nothing tells when its handler has ended, and the next worker could overlap it.
    is_pinned: bool,
}

pub(super) struct State {
    pub(super) partitions: Vec<PartitionState>,
    pub(super) balance: Balance,
    /// The worker's options, with one partition's share of its buffer.
    intent: Intent,
    /// Whether this worker's prefetch is below the address's, which others may have used in full.
    has_small_prefetch: bool,
    /// How many deliveries have been made. It numbers the receipts.
    deliveries: u64,
    /// The partition that is asked first for the next deliveries.
    next_turn: usize,
    /// The receipts that the next call to `recalled` returns.
    recalls: Vec<Receipt>,
    /// Why the workers cannot be counted.
    pub(super) census_error: Option<Error>,
    pub(super) is_draining: bool,
    pub(super) is_closing: bool,
}

impl State {
    pub(super) fn new(
        receivers: impl IntoIterator<Item = (String, Arc<AmqpReceiver>)>,
        intent: Intent,
        has_small_prefetch: bool,
        now: Instant,
    ) -> Self {
        let partition = |(queue, receiver)| PartitionState {
            queue,
            receiver: Some(receiver),
            phase: Phase::Standby,
            in_flight: InFlight::default(),
            error: None,
            last_delivery: now,
            may_have_returns: false,
            is_pinned: false,
        };
        let partitions: Vec<_> = receivers.into_iter().map(partition).collect();
        Self {
            balance: Balance::new(partitions.len()),
            partitions,
            intent,
            has_small_prefetch,
            deliveries: 0,
            next_turn: 0,
            recalls: Vec::new(),
            census_error: None,
            is_draining: false,
            is_closing: false,
        }
    }

    /// Returns the partition that made the delivery with `receipt`.
    pub(super) fn index_of(&self, receipt: Receipt) -> usize {
        (receipt.0 % self.partitions.len() as u64) as usize
    }

    /// The open receivers, each with its partition. They take turns to be the first.
    pub(super) fn receivers(&self) -> impl Iterator<Item = (usize, &Arc<AmqpReceiver>)> {
        let in_turn = (self.next_turn..self.partitions.len()).chain(0..self.next_turn);
        in_turn.filter_map(|index| Some((index, self.partitions[index].receiver.as_ref()?)))
    }

    /// How much of `room` a partition may fill now, if anything.
    ///
    /// Each partition keeps to its share of the worker's buffer, so that slow keys stop only their
    /// own partitions. The shares are fixed, because what a slow key has taken cannot be had back.
    pub(super) fn room_for(&self, index: usize, room: Room) -> Option<Room> {
        let PartitionState { phase, in_flight, .. } = &self.partitions[index];
        let messages =
            room.messages.min(self.intent.buffer_messages.saturating_sub(in_flight.len()));
        let bytes = room.bytes.min(self.intent.buffer_bytes.saturating_sub(in_flight.bytes()));
        let is_open = !matches!(phase, Phase::HandingOver(_)) && messages > 0 && bytes > 0;
        is_open.then(|| Room::new(messages, bytes))
    }

    /// Records deliveries from a partition's receiver, and gives them their receipts for the core.
    /// Returns false if they must be dropped, because the receiver is about to close.
    pub(super) fn accept(
        &mut self,
        index: usize,
        deliveries: &mut [Delivery],
        now: Instant,
    ) -> bool {
        let count = self.partitions.len();
        self.note_if_activated(index, now);
        let partition = &mut self.partitions[index];
        if matches!(partition.phase, Phase::HandingOver(_)) {
            return false;
        }
        for delivery in deliveries {
            self.deliveries += 1;
            let receipt = Receipt(self.deliveries * count as u64 + index as u64);
            partition.may_have_returns &=
                delivery.redelivered || AmqpReceiver::is_parked(delivery.receipt);
            partition.in_flight.add(delivery, receipt, now);
            partition.is_pinned |=
                self.intent.at_most_once && delivery.message.key_bytes().is_some();
        }
        (partition.last_delivery, self.next_turn) = (now, (index + 1) % count);
        true
    }

    /// Counts a partition as this worker's, if the broker has begun to deliver from it.
    fn note_if_activated(&mut self, index: usize, now: Instant) {
        let partition = &mut self.partitions[index];
        let is_active = || partition.receiver.as_ref().is_some_and(|it| it.has_had_deliveries());
        if partition.phase != Phase::Standby || !is_active() {
            return;
        }
        (partition.phase, partition.may_have_returns) = (Phase::Active, self.has_small_prefetch);
        self.balance.gain(index);
        // Under at most once, this is the only safe moment for a hand-over.
        let is_ready = |it| it == index && partition.in_flight.len() == 0 && !partition.is_pinned;
        if self.intent.at_most_once
            && !self.has_small_prefetch
            && self.balance.pick(is_ready).is_some()
        {
            self.start_hand_over(index, now);
        } else {
            tracing::info!(queue = partition.queue, "active on a partition");
        }
    }

    /// Passes on the recall of deliveries by a partition's own receiver.
    pub(super) fn recall(&mut self, index: usize, inner: Vec<Receipt>) {
        let inner: HashSet<_> = inner.into_iter().collect();
        self.recalls.extend(self.partitions[index].in_flight.receipts(|it| inner.contains(it)));
    }

    pub(super) fn take_recalls(&mut self) -> Vec<Receipt> {
        mem::take(&mut self.recalls)
    }

    /// Whether `receiver` is still the partition's, and has not been lost or taken to be closed.
    pub(super) fn is_current(&self, index: usize, receiver: &Arc<AmqpReceiver>) -> bool {
        self.partitions[index].receiver.as_ref().is_some_and(|it| Arc::ptr_eq(it, receiver))
    }

    /// Drops a partition's receiver after its `error`, and recalls its deliveries.
    pub(super) fn lose(&mut self, index: usize, error: Error) {
        let partition = &mut self.partitions[index];
        self.recalls.extend(partition.in_flight.receipts(|_| true));
        partition.in_flight.lose_receiver();
        partition.error = Some(error);
        self.take_receiver(index);
    }

    pub(super) fn take_receiver(&mut self, index: usize) -> Option<Arc<AmqpReceiver>> {
        self.balance.lose(index);
        let partition = &mut self.partitions[index];
        partition.phase = Phase::Standby;
        partition.in_flight.stop_watching();
        partition.receiver.take()
    }

    /// Returns an error if every partition is lost. The core then reconnects, and shows that.
    pub(super) fn outage(&self) -> Option<Error> {
        let is_total = self.partitions.iter().all(|partition| partition.error.is_some());
        self.partitions[0].error.clone().filter(|_| is_total)
    }

    /// Whether a partition's receiver should be closed now.
    ///
    /// A draining worker leaves each partition as soon as it can, so that one slow handler does not
    /// keep all of them from the other workers.
    pub(super) fn should_close(&self, index: usize) -> bool {
        let PartitionState { phase, in_flight, .. } = &self.partitions[index];
        let is_leaving = matches!(phase, Phase::HandingOver(_)) || !self.should_reopen();
        self.is_closing || (is_leaving && in_flight.len() == 0)
    }

    /// Whether the worker still needs receivers. Under at most once a draining worker does, for the
    /// handlers that run and for their dead letters.
    pub(super) fn should_reopen(&self) -> bool {
        !self.is_closing && (!self.is_draining || self.intent.at_most_once)
    }

    /// Starts the hand-overs that `census` calls for, as far as their partitions are ready.
    pub(super) fn rebalance(&mut self, census: Census, now: Instant) {
        self.balance.record_census(census);
        // A worker that is paused or full takes no deliveries, but the broker activates it too.
        (0..self.partitions.len()).for_each(|index| self.note_if_activated(index, now));
        let is_ready = |it: &PartitionState| {
            it.in_flight.has_progressed() && !it.may_have_returns && !it.is_pinned
        };
        while let Some(index) = self.balance.pick(|index| is_ready(&self.partitions[index])) {
            self.start_hand_over(index, now);
        }
        let has_surplus = self.balance.has_surplus();
        for PartitionState { phase, in_flight, .. } in &mut self.partitions {
            if has_surplus && *phase == Phase::Active {
                in_flight.watch(now);
            } else {
                in_flight.stop_watching();
            }
        }
    }

    fn start_hand_over(&mut self, index: usize, now: Instant) {
        let partition = &mut self.partitions[index];
        tracing::info!(queue = partition.queue, "handing a partition over to another worker");
        partition.phase = Phase::HandingOver(now);
        partition.receiver.iter().for_each(|receiver| receiver.stop_intake());
        self.recalls.extend(partition.in_flight.receipts(|_| true));
    }

    /// Adds up the receivers' counts, and picks the first stall and the first error.
    pub(super) fn status(&self, now: Instant) -> ReceiverStatus {
        let mut total = ReceiverStatus::default();
        (total.blocked_keys, total.parked) = (Some(0), Some(0));
        for (index, partition) in self.partitions.iter().enumerate() {
            let own = partition.receiver.as_ref().and_then(|it| it.status()).unwrap_or_default();
            // A standby's blocked keys are another worker's, so it need not know of them.
            let add = |sum: Option<u64>, count: Option<u64>| {
                Some(sum? + count.or((partition.phase == Phase::Standby).then_some(0))?)
            };
            total.blocked_keys = add(total.blocked_keys, own.blocked_keys);
            total.parked = add(total.parked, own.parked);
            let named = |error: &Error| {
                Error::new(error.kind(), format!("in the partition `{}`, {error}", partition.queue))
            };
            let stall = self.stall(index, now).or(own.stall).as_ref().map(named);
            if stall.is_some() && matches!(partition.phase, Phase::HandingOver(_)) {
                (total.stall, total.stalls_when_busy) = (stall, true);
            } else {
                total.stall = total.stall.or(stall);
            }
            total.error =
                total.error.or_else(|| partition.error.as_ref().or(own.error.as_ref()).map(named));
        }
        total.error = total.error.or_else(|| self.census_error.clone());
        total
    }

    fn stall(&self, index: usize, now: Instant) -> Option<Error> {
        let PartitionState { phase, in_flight, last_delivery, .. } = &self.partitions[index];
        let is_full = self.room_for(index, Room::new(1, 1)).is_none();
        let text = match *phase {
            Phase::HandingOver(since) if now - since >= STALL_AFTER => format!(
                "no message can start until the hand-over to another worker ends, which waits for \
                 {} handlers or their settlements. If a handler hangs, set a `timeout`",
                in_flight.len()
            ),
            Phase::Active | Phase::Standby if is_full && now - *last_delivery >= STALL_AFTER => {
                format!(
                    "{} messages fill the partition's share of the buffer, so no other can run. If a \
                 handler is slow or hangs, set a `timeout`; if it fails, see `wirecall keys list`; \
                 or raise `buffer`",
                    in_flight.len()
                )
            }
            _ => return None,
        };
        Some(Error::new(ErrorKind::Other, text))
    }
}
