//! One queue's messages, and the order in which they are delivered. This module does no I/O.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque, hash_map},
    sync::Arc,
};

use tokio::time::Instant;
use wirecall_core::{Bytes, Message, transport::Room};

/// A message, with its delivery state.
pub(crate) struct QueuedMessage {
    /// The message's position in the order of arrival.
    position: u64,
    pub(crate) message: Arc<Message>,
    pub(crate) attempts: u32,
    pub(crate) due: Option<Instant>,
    pub(crate) redelivered: bool,
    pub(crate) crashes: u32,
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
    /// A message or a key that waits for a retry, and keeps its position.
    Retry(Ready),
}

#[derive(Default)]
pub(crate) struct QueueState {
    last_position: u64,
    len: usize,
    /// The entries of new messages, with their positions. They are added in order, so they need no
    /// sorting.
    ready_new: VecDeque<(u64, Ready)>,
    /// The entries that became ready later, after a requeue or after their key's earlier messages
    /// were settled, by position.
    ready_again: BTreeMap<u64, Ready>,
    /// The timers, by due time and then by position.
    timers: BTreeMap<(Instant, u64), Timer>,
    key_queues: HashMap<Bytes, KeyQueue>,
    /// Every message that was ever added. It is recorded only for the queues of a harness.
    pub(crate) history: Option<Vec<Arc<Message>>>,
}

impl QueueState {
    /// The number of unfinished messages: ready, waiting or in flight.
    pub(crate) fn len(&self) -> usize {
        self.len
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
    /// and then those keys' later messages.
    pub(crate) fn dequeue(&mut self, room: Room, now: Instant) -> Vec<QueuedMessage> {
        self.fire_timers(now);
        let (mut batch, mut keys, mut bytes) = (Vec::new(), VecDeque::new(), 0);
        while batch.len() < room.messages && bytes < room.bytes {
            let item = match self.pop_ready().or_else(|| keys.pop_front().map(Ready::Key)) {
                None => break,
                Some(Ready::Unkeyed(item)) => item,
                Some(Ready::Key(key)) => {
                    let Some(key_queue) = self.key_queues.get_mut(&key) else { continue };
                    let is_due = |item: &mut QueuedMessage| item.due.is_none_or(|due| due <= now);
                    let Some(item) = key_queue.waiting.pop_front_if(is_due) else { continue };
                    key_queue.in_flight += 1;
                    keys.push_back(key);
                    item
                }
            };
            bytes += item.message.body().len();
            batch.push(item);
        }
        batch
    }

    /// Finishes an in-flight message for good.
    pub(crate) fn remove(&mut self, item: &QueuedMessage) {
        self.len -= 1;
        if let Some(key) = item.message.key_bytes() {
            self.end_delivery(key);
        }
    }

    /// Puts an in-flight message back at its old position.
    pub(crate) fn requeue(&mut self, item: QueuedMessage) {
        let Some(key) = item.message.key_bytes().cloned() else {
            return self.schedule(item.position, item.due, Ready::Unkeyed(item));
        };
        let waiting = &mut self.key_queues.entry(key.clone()).or_default().waiting;
        waiting.insert(waiting.partition_point(|other| other.position < item.position), item);
        self.end_delivery(&key);
    }

    /// Lists each message that is not in flight, with its position and its due time, in no
    /// particular order.
    pub(crate) fn waiting(&self) -> impl Iterator<Item = (u64, &Arc<Message>, Option<Instant>)> {
        let (mut ready_entries, mut delayed) = (Vec::new(), Vec::new());
        for (&(due, position), timer) in &self.timers {
            match timer {
                Timer::DelayedSend(message) => delayed.push((position, message, Some(due))),
                Timer::Retry(ready) => ready_entries.push(ready),
            }
        }
        let ready_entries = self
            .ready_new
            .iter()
            .map(|(_, ready)| ready)
            .chain(self.ready_again.values())
            .chain(ready_entries);
        let unkeyed = ready_entries
            .filter_map(|ready| if let Ready::Unkeyed(item) = ready { Some(item) } else { None });
        let items =
            unkeyed.chain(self.key_queues.values().flat_map(|key_queue| &key_queue.waiting));
        items.map(|item| (item.position, &item.message, item.due)).chain(delayed)
    }

    /// Removes the messages at `positions`, except those that are in flight.
    pub(crate) fn remove_waiting(&mut self, positions: &HashSet<u64>) {
        self.len -= self.waiting().filter(|(position, ..)| positions.contains(position)).count();
        // A key's entry has the position of the key's first message, so it is removed with that
        // message.
        self.ready_new.retain(|(position, _)| !positions.contains(position));
        self.ready_again.retain(|position, _| !positions.contains(position));
        self.timers.retain(|(_, position), _| !positions.contains(position));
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
        self.timers.first_key_value().map(|((due, _), _)| *due)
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
        match due {
            Some(due) => drop(self.timers.insert((due, position), Timer::Retry(ready))),
            None => drop(self.ready_again.insert(position, ready)),
        }
    }

    fn fire_timers(&mut self, now: Instant) {
        while let Some(first) = self.timers.first_entry().filter(|first| first.key().0 <= now) {
            match first.remove_entry() {
                (_, Timer::DelayedSend(message)) => self.append(message),
                ((_, position), Timer::Retry(ready)) => self.schedule(position, None, ready),
            }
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
