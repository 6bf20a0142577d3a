//! Remembers the attempts and due times that a message's receive count would get wrong.

use std::{collections::HashMap, mem};

use parking_lot::Mutex;

use super::AttemptState;

/// The cache keeps at least this many entries, and at most twice as many.
const CAPACITY: usize = 8192;

/// The state of messages that went back to the queue, and may be redelivered too soon or with the
/// wrong count, as when a lease is lost. The cache outlives a receiver, so that an outage costs no
/// attempts.
#[derive(Default)]
pub(crate) struct AttemptCache(Mutex<[HashMap<String, CacheEntry>; 2]>);

struct CacheEntry {
    receives: u32,
    attempt_state: AttemptState,
    /// Whether the crash guard still suspected the message.
    is_suspect: bool,
}

impl AttemptCache {
    /// Records the state that the message with this SQS id must be redelivered with. `receives` is
    /// its current receive count.
    pub(crate) fn insert(
        &self,
        id: &str,
        receives: u32,
        attempt_state: AttemptState,
        is_suspect: bool,
    ) {
        let [recent, older] = &mut *self.0.lock();
        if recent.len() >= CAPACITY {
            *older = mem::take(recent);
        }
        recent.insert(id.to_owned(), CacheEntry { receives, attempt_state, is_suspect });
    }

    /// Whether this process made the previous receive, and returned the message with no suspicion
    /// of a crash.
    pub(crate) fn was_returned_cleanly(&self, id: &str, receives: u32) -> bool {
        let entries = self.0.lock();
        let entry = entries.iter().find_map(|entries| entries.get(id));
        entry.is_some_and(|entry| !entry.is_suspect && entry.receives.saturating_add(1) == receives)
    }

    /// Removes and returns a message's cached state. Receives by other workers since then count as
    /// attempts.
    pub(crate) fn take(&self, id: &str, receives: u32) -> Option<AttemptState> {
        let [recent, older] = &mut *self.0.lock();
        let entry = [recent.remove(id), older.remove(id)].into_iter().flatten().next()?;
        let elsewhere = receives.saturating_sub(entry.receives.saturating_add(1));
        Some(AttemptState {
            attempts: entry.attempt_state.attempts.saturating_add(elsewhere),
            ..entry.attempt_state
        })
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[test]
    fn the_oldest_entries_are_evicted_and_other_workers_receives_count() {
        let cache = AttemptCache::default();
        let attempt_state = AttemptState { attempts: 1, due: Instant::now() };
        (0..=2 * CAPACITY).for_each(|id| cache.insert(&id.to_string(), 3, attempt_state, false));
        let attempts = |id: usize, receives| Some(cache.take(&id.to_string(), receives)?.attempts);
        assert_eq!(attempts(0, 4), None);
        assert_eq!((attempts(CAPACITY, 4), attempts(2 * CAPACITY, 6)), (Some(1), Some(3)));
    }
}
