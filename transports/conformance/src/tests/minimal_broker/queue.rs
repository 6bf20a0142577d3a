//! One queue of the minimal broker, and the controls that make it misbehave.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use wirecall_core::{
    Message,
    transport::{Delivery, Receipt, Room},
};

#[derive(Default)]
pub(crate) struct BrokerQueue {
    state: Mutex<QueueState>,
    changed: Notify,
}

/// How the broker responds to a settlement. `Hang` also blocks `mark` and `close`.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum SettleMode {
    #[default]
    Accept,
    Refuse,
    Hang,
}

#[derive(Default)]
pub(super) struct QueueState {
    /// The last position, receipt or receiver id that was given out.
    counter: u64,
    ready: BTreeMap<u64, QueuedMessage>,
    timers: BTreeMap<(Instant, u64), QueuedMessage>,
    pub(super) in_flight: BTreeMap<Receipt, QueuedMessage>,
    /// The recalls that have not yet been passed to a receiver.
    pub(super) recalls: Vec<Receipt>,
    pub(super) settle_mode: SettleMode,
    pub(super) refusals: usize,
    deliveries: usize,
}

pub(super) struct QueuedMessage {
    position: u64,
    message: Arc<Message>,
    pub(super) attempts: u32,
    pub(super) due: Instant,
    redelivered: bool,
    pub(super) crashes: u32,
    /// The receiver to which the message was last delivered.
    pub(super) receiver_id: u64,
}

impl BrokerQueue {
    pub(crate) fn set_settle_mode(&self, settle_mode: SettleMode) {
        self.update(|state| state.settle_mode = settle_mode);
    }

    /// Asks the receiver to release an in-flight message, as Kafka does when it revokes a
    /// partition.
    pub(crate) fn recall(&self, id: &str) {
        self.update(|state| state.recalls.push(state.receipt_of(id)));
    }

    /// Requeues an in-flight message without telling its receiver, as when a lease expires.
    pub(crate) fn revoke(&self, id: &str) {
        self.update(|state| state.requeue(state.receipt_of(id)));
    }

    /// Loses every message that is ready.
    pub(crate) fn lose_all(&self) {
        self.update(|state| state.ready.clear());
    }

    pub(crate) fn refusals(&self) -> usize {
        self.state.lock().refusals
    }

    pub(crate) fn deliveries(&self) -> usize {
        self.state.lock().deliveries
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut QueueState) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Calls `take` after each change and each timer, until it returns a value.
    pub(super) async fn wait<T>(&self, mut take: impl FnMut(&mut QueueState) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            let timer = {
                let mut state = self.state.lock();
                state.fire_timers();
                if let Some(taken) = take(&mut state) {
                    return taken;
                }
                state.timers.first_key_value().map(|((at, _), _)| *at)
            };
            match timer {
                Some(at) => _ = timeout_at(at, changed).await,
                None => changed.await,
            }
        }
    }
}

impl QueueState {
    /// Only the whole seconds of `wait` are timed here, so the message is delivered early.
    pub(super) fn push(&mut self, message: Arc<Message>, attempts: u32, wait: Duration) {
        let (position, now) = (self.next_number(), Instant::now());
        let item = QueuedMessage {
            position,
            message,
            attempts,
            due: now + wait,
            redelivered: false,
            crashes: 0,
            receiver_id: 0,
        };
        match wait.as_secs() {
            0 => self.ready.insert(position, item),
            whole_seconds => {
                self.timers.insert((now + Duration::from_secs(whole_seconds), position), item)
            }
        };
    }

    pub(super) fn dequeue(&mut self, receiver_id: u64, room: Room) -> Vec<Delivery> {
        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        while deliveries.len() < room.messages
            && bytes < room.bytes
            && let Some((_, item)) = self.ready.pop_first()
        {
            let mut delivery =
                Delivery::new(Receipt(self.next_number()), Arc::clone(&item.message));
            (delivery.attempts, delivery.redelivered) = (item.attempts, item.redelivered);
            delivery.crashes = item.crashes.max(item.redelivered.into());
            delivery.wait = item.due - Instant::now();
            bytes += item.message.body().len();
            self.in_flight.insert(delivery.receipt, QueuedMessage { receiver_id, ..item });
            deliveries.push(delivery);
        }
        self.deliveries += deliveries.len();
        deliveries
    }

    pub(super) fn requeue(&mut self, receipt: Receipt) {
        if let Some(item) = self.in_flight.remove(&receipt) {
            self.ready.insert(item.position, QueuedMessage { redelivered: true, ..item });
        }
    }

    pub(super) fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn fire_timers(&mut self) {
        while let Some(timer) = self.timers.first_entry().filter(|t| t.key().0 <= Instant::now()) {
            let (item, position) = (timer.remove(), self.next_number());
            self.ready.insert(position, QueuedMessage { position, ..item });
        }
    }

    fn receipt_of(&self, id: &str) -> Receipt {
        let found = self.in_flight.iter().find(|(_, item)| item.message.id() == Some(id));
        *found.unwrap_or_else(|| panic!("`{id}` is not in flight")).0
    }
}
