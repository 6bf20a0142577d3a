//! Finds the keys whose first message waits for a retry, and retries or removes that message.

use tokio::time::Instant;
use wirecall_core::{__private::DEAD_LETTERED, Bytes, transport::KeyOutcome};

use super::{KeyQueue, QueueState, QueuedMessage};

impl KeyQueue {
    /// The key's first message, if it waits for a retry.
    pub(super) fn failed_head(&self) -> Option<&QueuedMessage> {
        self.waiting.front().filter(|head| self.in_flight == 0 && head.due.is_some())
    }
}

impl QueueState {
    /// Lists each blocked key with its first message and its number of messages.
    pub(crate) fn blocked_keys(&self) -> impl Iterator<Item = (&Bytes, &QueuedMessage, usize)> {
        self.key_queues.iter().filter_map(|(key, key_queue)| {
            Some((key, key_queue.failed_head()?, key_queue.waiting.len()))
        })
    }

    /// Whether nothing more will run unless an operator acts: the queue is empty, except for keys
    /// that a dead-lettered message blocks.
    pub(crate) fn is_idle(&self, now: Instant) -> bool {
        let waits_for_redrive = |(&(due, _), key): (&(Instant, u64), &Bytes)| {
            let head = self.key_queues.get(key).and_then(KeyQueue::failed_head);
            due > now && head.is_some_and(|head| head.attempts & DEAD_LETTERED != 0)
        };
        self.in_flight == 0
            && self.ready_new.is_empty()
            && self.ready_again.is_empty()
            && self.timers.is_empty()
            && self.key_timers.iter().all(waits_for_redrive)
    }

    /// Makes the first message of a blocked key due at `now`, or says why it cannot.
    pub(crate) fn retry_key(&mut self, key: &Bytes, now: Instant) -> Result<(), KeyOutcome> {
        let head = self.take_failed_head(key)?;
        let waiting = &mut self.key_queues.entry(key.clone()).or_default().waiting;
        waiting.push_front(QueuedMessage { due: Some(now), ..head });
        self.schedule_key(key);
        Ok(())
    }

    /// Removes and returns the first message of a blocked key, or says why it cannot.
    pub(crate) fn skip_key(&mut self, key: &Bytes) -> Result<QueuedMessage, KeyOutcome> {
        let head = self.take_failed_head(key)?;
        self.len -= 1;
        self.schedule_key(key);
        Ok(head)
    }

    /// Takes the first message of a blocked key, and the key's entry in the delivery order. The
    /// caller must schedule the key again.
    fn take_failed_head(&mut self, key: &Bytes) -> Result<QueuedMessage, KeyOutcome> {
        let key_queue = self.key_queues.get_mut(key).ok_or(KeyOutcome::NotBlocked)?;
        if key_queue.in_flight > 0 {
            return Err(KeyOutcome::InFlight);
        }
        let due =
            key_queue.failed_head().and_then(|head| head.due).ok_or(KeyOutcome::NotBlocked)?;
        let head = key_queue.waiting.pop_front().ok_or(KeyOutcome::NotBlocked)?;
        self.key_timers.remove(&(due, head.position));
        self.ready_again.remove(&head.position);
        Ok(head)
    }
}
