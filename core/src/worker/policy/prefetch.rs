//! How many messages to take from the broker.

use std::time::Duration;

use tokio::time::Instant;

use crate::{endpoint::Limits, transport::Room};

/// The worker aims to have as many messages ready as it finishes in this long.
pub(super) const PREFETCH_WINDOW: Duration = Duration::from_millis(500);
/// The most messages that are ready, running or being acked, unless the concurrency calls for more.
/// More would only fall out of the processor's cache.
const MAX_PREFETCH: usize = 2000;

/// Counts what the worker holds, and how fast it finishes messages.
///
/// A fast handler needs a buffer far deeper than its concurrency to hide the broker's round trip.
/// A slow one must not keep messages that another worker could run.
pub(in crate::worker) struct Prefetch {
    limits: Limits,
    /// How many messages one request to the broker can carry.
    request_size: usize,
    /// How many messages the worker holds, and their size in all.
    messages: usize,
    bytes: usize,
    /// Since when the buffer has been full, if it is.
    full_since: Option<Instant>,
    /// A moving average of the messages' size.
    typical_size: usize,
    /// When the present window began.
    window_start: Instant,
    /// How many attempts have finished in the present window, and in the one before.
    finished: usize,
    finished_before: usize,
}

impl Prefetch {
    pub(in crate::worker) fn new(limits: Limits, request_size: usize, now: Instant) -> Self {
        Self {
            limits,
            request_size,
            messages: 0,
            bytes: 0,
            full_since: None,
            typical_size: 0,
            window_start: now,
            finished: 0,
            finished_before: 0,
        }
    }

    pub(in crate::worker) fn set_concurrency(&mut self, handlers: usize) {
        self.limits.concurrency = handlers;
    }

    pub(in crate::worker) fn held(&self) -> usize {
        self.messages
    }

    /// Since when every call to [`room`](Self::room) has found the buffer full.
    pub(in crate::worker) fn full_since(&self) -> Option<Instant> {
        self.full_since
    }

    /// Whether half of the buffer is in use, not counting the `moving` messages that are about to
    /// leave it. Their bytes do count, since they are not known.
    pub(in crate::worker) fn is_half_full(&self, moving: usize) -> bool {
        self.messages.saturating_sub(moving) > self.limits.messages / 2
            || self.bytes > self.limits.bytes / 2
    }

    pub(in crate::worker) fn add(&mut self, bytes: usize) {
        self.messages += 1;
        self.bytes += bytes;
        // The average rises at once and falls slowly, since too low a guess overfills the buffer.
        self.typical_size = bytes.max(self.typical_size - self.typical_size.div_ceil(16));
    }

    pub(in crate::worker) fn remove(&mut self, messages: usize, bytes: usize) {
        self.messages -= messages;
        self.bytes -= bytes;
    }

    pub(in crate::worker) fn count_finished(&mut self) {
        self.finished += 1;
    }

    /// What to ask for, given how many messages are running or could start now, and how many are
    /// being acked. Messages that wait behind a key or a timer count only towards the buffer's
    /// limits, so that other keys get past them.
    pub(in crate::worker) fn room(
        &mut self,
        runnable: usize,
        settling: usize,
        now: Instant,
    ) -> Option<Room> {
        let age = now - self.window_start;
        if age >= PREFETCH_WINDOW {
            self.finished_before = self.finished / (age.div_duration_f64(PREFETCH_WINDOW) as usize);
            (self.window_start, self.finished) = (now, 0);
        }
        let Limits { concurrency, messages, bytes } = self.limits;
        let messages = messages.max(concurrency);
        let most = MAX_PREFETCH.max(4 * concurrency).saturating_sub(settling).min(messages);
        let wanted = self.finished.max(self.finished_before).max(2 * concurrency).min(most);
        let bytes = bytes.saturating_sub(self.bytes);
        let is_full = self.messages >= messages || bytes == 0;
        self.full_since = is_full.then(|| self.full_since.unwrap_or(now));
        let count = wanted
            .saturating_sub(runnable)
            .min(messages.saturating_sub(self.messages))
            .min(bytes.div_ceil(self.typical_size.max(1)));

        // Wait for room for a good batch, unless the handlers are about to be idle.
        let fills_a_request = count >= self.request_size.min(wanted.saturating_sub(concurrency));
        let is_good = fills_a_request && (count >= wanted / 4 || runnable < 2 * concurrency);
        let worthwhile = is_good || runnable < concurrency;
        (count > 0 && worthwhile).then(|| Room::new(count, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn prefetch(now: Instant) -> Prefetch {
        Prefetch::new(Limits { concurrency: 4, messages: 100, bytes: 10_000 }, 1, now)
    }

    fn count(room: Option<Room>) -> usize {
        room.map_or(0, |room| room.messages)
    }

    #[test]
    fn the_room_follows_the_handlers_pace_up_and_down() {
        let start = Instant::now();
        let mut prefetch = prefetch(start);
        assert_eq!(count(prefetch.room(0, 0, start)), 8);
        (0..60).for_each(|_| prefetch.count_finished());
        assert_eq!(count(prefetch.room(0, 0, start)), 60);
        assert_eq!(count(prefetch.room(0, 0, start + PREFETCH_WINDOW)), 60);
        assert_eq!(count(prefetch.room(0, 0, start + PREFETCH_WINDOW * 2)), 8);
    }

    #[test]
    fn the_quickest_handlers_leave_most_of_the_buffer_to_messages_that_wait() {
        let now = Instant::now();
        let limits = Limits { concurrency: 4, messages: 10_000, bytes: usize::MAX };
        let mut prefetch = Prefetch::new(limits, 1, now);
        (0..100_000).for_each(|_| prefetch.count_finished());
        assert_eq!(count(prefetch.room(0, 0, now)), MAX_PREFETCH);
        assert_eq!(count(prefetch.room(100, 500, now)), MAX_PREFETCH - 600);
        assert_eq!(prefetch.room(0, MAX_PREFETCH, now), None);
    }

    #[test]
    fn blocked_messages_leave_room_for_others_up_to_the_limit() {
        let now = Instant::now();
        let mut prefetch = prefetch(now);
        (0..97).for_each(|_| prefetch.add(1));
        assert_eq!(count(prefetch.room(1, 0, now)), 3);
        (0..3).for_each(|_| prefetch.add(1));
        assert_eq!(prefetch.room(1, 0, now), None);
    }

    #[test]
    fn paid_requests_wait_for_room_for_a_full_one_while_every_handler_has_work() {
        let now = Instant::now();
        let mut prefetch =
            Prefetch::new(Limits { concurrency: 16, messages: 100, bytes: 99 }, 10, now);
        assert_eq!(prefetch.room(23, 0, now), None);
        assert_eq!(count(prefetch.room(22, 0, now)), 10);
        (0..97).for_each(|_| prefetch.add(0));
        assert_eq!(prefetch.room(16, 0, now), None);
        assert_eq!(count(prefetch.room(15, 0, now)), 3);
    }

    #[test]
    fn large_messages_shrink_the_room_until_it_closes() {
        let now = Instant::now();
        let mut prefetch = prefetch(now);
        prefetch.add(4000);
        assert_eq!(prefetch.room(1, 0, now), Some(Room::new(2, 6000)));
        prefetch.add(7000);
        assert_eq!(prefetch.room(2, 0, now), None);
        prefetch.remove(2, 11_000);
        assert_eq!(count(prefetch.room(0, 0, now)), 2);
    }
}
