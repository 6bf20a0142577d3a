//! One queue's messages, and the order in which they are delivered. This module does no I/O.

mod blocked_keys;

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque, hash_map},
    sync::Arc,
};

use tokio::time::Instant;
use wirecall_core::{
    Bytes, Message,
    transport::{Intent, Room},
};

/// A message, with its delivery state.
pub(crate) struct QueuedMessage {
    /// The message's position in the order of arrival.
    position: u64,
    pub(crate) message: Arc<Message>,
    pub(crate) attempts: u32,
    /// When the message's retry is or was due. It is `None` until the message fails.
    pub(crate) due: Option<Instant>,
    pub(crate) last_error: Option<Arc<str>>,
    pub(crate) redelivered: bool,
    pub(crate) crashes: u32,
}

/// A message that is not in flight, as a scan sees it.
pub(crate) struct Waiting {
    pub(crate) position: u64,
    pub(crate) message: Arc<Message>,
    pub(crate) attempts: u32,
    pub(crate) due: Option<Instant>,
    pub(crate) last_error: Option<Arc<str>>,
    /// Whether the message is behind the first message of a blocked key.
    pub(crate) is_blocked: bool,
}

impl QueuedMessage {
    fn to_waiting(&self, is_blocked: bool) -> Waiting {
        let Self { position, attempts, due, .. } = *self;
        let (message, last_error) = (Arc::clone(&self.message), self.last_error.clone());
        Waiting { position, message, attempts, due, last_error, is_blocked }
    }
}

/// The messages of one key: those that wait, oldest first, and the number that are in flight.
#[derive(Default)]
struct KeyQueue {
    waiting: VecDeque<QueuedMessage>,
    in_flight: usize,
}

/// An entry in the delivery order.
enum Ready {
    Unkeyed(QueuedMessage),
    /// A key with no message in flight, whose first waiting message is the next to deliver.
    Key(Bytes),
}

/// What becomes deliverable when a due time is reached.
enum Timer {
    /// A delayed message, which gets its position in the queue when it is due.
    DelayedSend(Arc<Message>),
    /// A message with no key that waits for a retry, and keeps its position.
    Retry(QueuedMessage),
}

#[derive(Default)]
pub(crate) struct QueueState {
    last_position: u64,
    len: usize,
    in_flight: usize,
    /// The entries of new messages, with their positions. They are added in order, so they need no
    /// sorting.
    ready_new: VecDeque<(u64, Ready)>,
    /// The entries that became ready later, after a requeue or after their key's earlier messages
    /// were settled, by position.
    ready_again: BTreeMap<u64, Ready>,
    /// The timers, by due time and then by position.
    timers: BTreeMap<(Instant, u64), Timer>,
    /// The keys whose first message waits for a retry, in the same order. They are kept apart from
    /// the other timers, so that a move finds them without a search.
    key_timers: BTreeMap<(Instant, u64), Bytes>,
    key_queues: HashMap<Bytes, KeyQueue>,
    /// Every message that was ever added. It is recorded only for the queues of a harness.
    pub(crate) history: Option<Vec<Arc<Message>>>,
}

impl QueueState {
    /// The number of unfinished messages: ready, waiting or in flight.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The number of messages whose delay or back-off ends after `now`.
    pub(crate) fn delayed(&self, now: Instant) -> usize {
        self.timers.range((now, u64::MAX)..).count()
            + self.key_timers.range((now, u64::MAX)..).count()
    }

    pub(crate) fn push(&mut self, message: Arc<Message>, due: Option<Instant>) {
        // Messages that are due go ahead of the new one. Most queues have no timers, and then the
        // clock is not read.
        if !self.timers.is_empty() {
            self.fire_timers(Instant::now());
        }
        self.len += 1;
        if let Some(history) = &mut self.history {
            history.push(Arc::clone(&message));
        }
        match due {
            None => self.append(message),
            Some(due) => {
                self.last_position += 1;
                self.timers.insert((due, self.last_position), Timer::DelayedSend(message));
            }
        }
    }

    fn append(&mut self, message: Arc<Message>) {
        self.last_position += 1;
        let (position, key) = (self.last_position, message.key_bytes().cloned());
        let item = QueuedMessage {
            position,
            message,
            attempts: 0,
            due: None,
            last_error: None,
            redelivered: false,
            crashes: 0,
        };
        let Some(key) = key else {
            return self.ready_new.push_back((position, Ready::Unkeyed(item)));
        };
        match self.key_queues.entry(key) {
            hash_map::Entry::Occupied(key_queue) => key_queue.into_mut().waiting.push_back(item),
            hash_map::Entry::Vacant(entry) => {
                self.ready_new.push_back((position, Ready::Key(entry.key().clone())));
                entry.insert(KeyQueue::default()).waiting.push_back(item);
            }
        }
    }

    /// Takes the messages that fit in `room`: first the oldest message of as many keys as possible,
    /// and then those keys' later messages. A move also takes keys whose retry is not due.
    pub(crate) fn dequeue(
        &mut self,
        room: Room,
        intent: &Intent,
        now: Instant,
    ) -> Vec<QueuedMessage> {
        self.fire_timers(now);
        let (mut batch, mut keys, mut bytes) = (Vec::new(), VecDeque::new(), 0);
        while batch.len() < room.messages && bytes < room.bytes {
            let ready = match self.pop_ready() {
                None if intent.moves => self.key_timers.pop_first().map(|(_, key)| Ready::Key(key)),
                ready => ready,
            };
            let item = match ready {
                None => break,
                Some(Ready::Unkeyed(item)) => item,
                Some(Ready::Key(key)) => {
                    let Some(item) = self.take_next_of(&key, |_| true) else { continue };
                    keys.push_back(key);
                    item
                }
            };
            bytes += item.message.body().len();
            batch.push(item);
        }

        // A key's messages run one at a time, so slow keys that filled the worker's buffer would
        // stop every key that arrives after them. Later messages therefore leave half of the
        // buffer's bytes free, and take only half of the room that is left.
        let reserved = if intent.moves { 0 } else { intent.buffer_bytes / 2 };
        let mut spare_bytes = room.bytes.saturating_sub(bytes + reserved).div_ceil(2);
        let limit = batch.len() + (room.messages - batch.len()).div_ceil(2);
        while batch.len() < limit
            && let Some(key) = keys.pop_front()
        {
            let may_take = |item: &QueuedMessage| {
                item.message.body().len() <= spare_bytes && item.due.is_none_or(|due| due <= now)
            };
            let Some(item) = self.take_next_of(&key, may_take) else { continue };
            spare_bytes -= item.message.body().len();
            keys.push_back(key);
            batch.push(item);
        }
        self.in_flight += batch.len();
        batch
    }

    fn take_next_of(
        &mut self,
        key: &Bytes,
        may_take: impl FnOnce(&QueuedMessage) -> bool,
    ) -> Option<QueuedMessage> {
        let key_queue = self.key_queues.get_mut(key)?;
        let item = key_queue.waiting.pop_front_if(|item| may_take(item))?;
        key_queue.in_flight += 1;
        Some(item)
    }

    /// Finishes an in-flight message for good.
    pub(crate) fn remove(&mut self, item: &QueuedMessage) {
        self.len -= 1;
        self.in_flight -= 1;
        if let Some(key) = item.message.key_bytes() {
            self.end_delivery(key);
        }
    }

    /// Puts an in-flight message back at its old position.
    pub(crate) fn requeue(&mut self, item: QueuedMessage) {
        self.in_flight -= 1;
        let Some(key) = item.message.key_bytes().cloned() else {
            return self.schedule(item.position, item.due, Ready::Unkeyed(item));
        };
        let waiting = &mut self.key_queues.entry(key.clone()).or_default().waiting;
        waiting.insert(waiting.partition_point(|other| other.position < item.position), item);
        self.end_delivery(&key);
    }

    /// Lists each message that is not in flight, in no particular order.
    pub(crate) fn waiting(&self) -> impl Iterator<Item = Waiting> {
        let timed = self.timers.iter().map(|(&(due, position), timer)| match timer {
            Timer::Retry(item) => item.to_waiting(false),
            Timer::DelayedSend(message) => Waiting {
                position,
                message: Arc::clone(message),
                attempts: 0,
                due: Some(due),
                last_error: None,
                is_blocked: false,
            },
        });
        let ready = self.ready_new.iter().map(|(_, ready)| ready).chain(self.ready_again.values());
        let unkeyed = ready.filter_map(|ready| match ready {
            Ready::Unkeyed(item) => Some(item.to_waiting(false)),
            Ready::Key(_) => None,
        });
        let keyed = self.key_queues.values().flat_map(|key_queue| {
            let is_blocked = key_queue.failed_head().is_some();
            let items = key_queue.waiting.iter().enumerate();
            items.map(move |(index, item)| item.to_waiting(is_blocked && index > 0))
        });
        timed.chain(unkeyed).chain(keyed)
    }

    /// Removes the messages at `positions`, except those that are in flight.
    pub(crate) fn remove_waiting(&mut self, positions: &HashSet<u64>) {
        self.len -= self.waiting().filter(|item| positions.contains(&item.position)).count();
        // A key's entry has the position of the key's first message, so it is removed with that
        // message.
        self.ready_new.retain(|(position, _)| !positions.contains(position));
        self.ready_again.retain(|position, _| !positions.contains(position));
        self.timers.retain(|(_, position), _| !positions.contains(position));
        self.key_timers.retain(|(_, position), _| !positions.contains(position));
        let mut keys_with_new_head = Vec::new();
        for (key, key_queue) in &mut self.key_queues {
            if key_queue.waiting.front().is_some_and(|first| positions.contains(&first.position)) {
                keys_with_new_head.push(key.clone());
            }
            key_queue.waiting.retain(|item| !positions.contains(&item.position));
        }
        keys_with_new_head.iter().for_each(|key| self.schedule_key(key));
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        let firsts = [self.timers.keys().next(), self.key_timers.keys().next()];
        firsts.into_iter().flatten().map(|(due, _)| *due).min()
    }

    fn end_delivery(&mut self, key: &Bytes) {
        let Some(key_queue) = self.key_queues.get_mut(key) else { return };
        key_queue.in_flight -= 1;
        self.schedule_key(key);
    }

    /// Puts a key that has no entry back in the delivery order, unless it has messages in flight. A
    /// key with no messages left is forgotten.
    fn schedule_key(&mut self, key: &Bytes) {
        let Some(key_queue) = self.key_queues.get(key) else { return };
        match key_queue.waiting.front() {
            _ if key_queue.in_flight > 0 => {}
            Some(&QueuedMessage { position, due, .. }) => {
                self.schedule(position, due, Ready::Key(key.clone()))
            }
            None => drop(self.key_queues.remove(key)),
        }
    }

    fn schedule(&mut self, position: u64, due: Option<Instant>, ready: Ready) {
        match (due, ready) {
            (Some(due), Ready::Key(key)) => drop(self.key_timers.insert((due, position), key)),
            (Some(due), Ready::Unkeyed(item)) => {
                self.timers.insert((due, position), Timer::Retry(item));
            }
            (None, ready) => drop(self.ready_again.insert(position, ready)),
        }
    }

    fn fire_timers(&mut self, now: Instant) {
        while let Some(first) = self.timers.first_entry().filter(|first| first.key().0 <= now) {
            match first.remove_entry() {
                (_, Timer::DelayedSend(message)) => self.append(message),
                (_, Timer::Retry(item)) => self.schedule(item.position, None, Ready::Unkeyed(item)),
            }
        }
        while let Some(first) = self.key_timers.first_entry().filter(|first| first.key().0 <= now) {
            let ((_, position), key) = first.remove_entry();
            self.schedule(position, None, Ready::Key(key));
        }
    }

    fn pop_ready(&mut self) -> Option<Ready> {
        let oldest_new = self.ready_new.front().map_or(u64::MAX, |(position, _)| *position);
        match self.ready_again.first_entry() {
            Some(entry) if *entry.key() < oldest_new => Some(entry.remove()),
            _ => self.ready_new.pop_front().map(|(_, ready)| ready),
        }
    }
}
