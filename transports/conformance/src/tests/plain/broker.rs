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

/// One queue.
#[derive(Default)]
pub(crate) struct Broker {
    state: Mutex<State>,
    changed: Notify,
}

/// How the broker meets a settlement or a close.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mood {
    #[default]
    Willing,
    Refusing,
    Silent,
}

#[derive(Default)]
pub(super) struct State {
    /// The last place or receipt that was given out.
    counter: u64,
    ready: BTreeMap<u64, Item>,
    timers: BTreeMap<(Instant, u64), Item>,
    pub(super) lent: BTreeMap<Receipt, Item>,
    /// Recalls that no receiver has heard of yet.
    pub(super) recalls: Vec<Receipt>,
    pub(super) mood: Mood,
    pub(super) refusals: usize,
    deliveries: usize,
}

pub(super) struct Item {
    place: u64,
    message: Arc<Message>,
    pub(super) attempts: u32,
    pub(super) due: Instant,
    redelivered: bool,
    pub(super) crashes: u32,
    /// The receiver that had it last.
    pub(super) borrower: u64,
}

impl Broker {
    pub(crate) fn set_mood(&self, mood: Mood) {
        self.update(|state| state.mood = mood);
    }

    /// Asks for a message back.
    pub(crate) fn recall(&self, id: &str) {
        self.update(|state| state.recalls.push(state.receipt_of(id)));
    }

    /// Takes a message back, and tells nobody.
    pub(crate) fn revoke(&self, id: &str) {
        self.update(|state| state.give_back(state.receipt_of(id)));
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

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Tries `take` at each change and each timer, until it gives something.
    pub(super) async fn wait<T>(&self, mut take: impl FnMut(&mut State) -> Option<T>) -> T {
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

impl State {
    /// Only the whole seconds of `wait` are timed here, so the message is delivered early.
    pub(super) fn push(&mut self, message: Arc<Message>, attempts: u32, wait: Duration) {
        let (place, now) = (self.next(), Instant::now());
        let item = Item {
            place,
            message,
            attempts,
            due: now + wait,
            redelivered: false,
            crashes: 0,
            borrower: 0,
        };
        match wait.as_secs() {
            0 => self.ready.insert(place, item),
            whole => self.timers.insert((now + Duration::from_secs(whole), place), item),
        };
    }

    pub(super) fn lend(&mut self, borrower: u64, room: Room) -> Vec<Delivery> {
        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        while deliveries.len() < room.messages
            && bytes < room.bytes
            && let Some((_, item)) = self.ready.pop_first()
        {
            let mut delivery = Delivery::new(Receipt(self.next()), Arc::clone(&item.message));
            (delivery.attempts, delivery.redelivered) = (item.attempts, item.redelivered);
            delivery.crashes = item.crashes.max(item.redelivered.into());
            delivery.wait = item.due - Instant::now();
            bytes += item.message.body().len();
            self.lent.insert(delivery.receipt, Item { borrower, ..item });
            deliveries.push(delivery);
        }
        self.deliveries += deliveries.len();
        deliveries
    }

    pub(super) fn give_back(&mut self, receipt: Receipt) {
        if let Some(item) = self.lent.remove(&receipt) {
            self.ready.insert(item.place, Item { redelivered: true, ..item });
        }
    }

    pub(super) fn next(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    fn fire_timers(&mut self) {
        while let Some(timer) = self.timers.first_entry().filter(|t| t.key().0 <= Instant::now()) {
            let (item, place) = (timer.remove(), self.next());
            self.ready.insert(place, Item { place, ..item });
        }
    }

    fn receipt_of(&self, id: &str) -> Receipt {
        let loan = self.lent.iter().find(|(_, item)| item.message.id() == Some(id));
        *loan.unwrap_or_else(|| panic!("`{id}` is not lent")).0
    }
}
