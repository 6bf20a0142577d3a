//! How much to take from the broker.

use std::time::Duration;

use tokio::time::Instant;

use crate::{endpoint::Limits, transport::Room};

/// The worker aims to have as many messages at hand as it finishes in this long.
pub(super) const HORIZON: Duration = Duration::from_millis(500);
/// But no more than this, with those that are being settled, unless the concurrency calls for it.
/// More would only fall out of the processor's cache.
const DEEPEST: usize = 2000;

/// Counts what the worker holds, and the pace at which it works.
///
/// A fast handler needs a buffer far deeper than its concurrency to hide the broker's round trip.
/// A slow one must not sit on messages that another worker could run.
pub(super) struct Budget {
    limits: Limits,
    /// How many messages the broker hands over for the price of one.
    request_size: usize,
    messages: usize,
    bytes: usize,
    /// A moving average of the messages' size.
    usual_size: usize,
    period_start: Instant,
    finished: usize,
    finished_before: usize,
}

impl Budget {
    pub(super) fn new(limits: Limits, request_size: usize, now: Instant) -> Self {
        Self {
            limits,
            request_size,
            messages: 0,
            bytes: 0,
            usual_size: 0,
            period_start: now,
            finished: 0,
            finished_before: 0,
        }
    }

    pub(super) fn set_concurrency(&mut self, handlers: usize) {
        self.limits.concurrency = handlers;
    }

    pub(super) fn held(&self) -> usize {
        self.messages
    }

    pub(super) fn charge(&mut self, bytes: usize) {
        self.messages += 1;
        self.bytes += bytes;
        // It rises at once and falls slowly, since too low a guess is the costly one.
        self.usual_size = bytes.max(self.usual_size - self.usual_size.div_ceil(16));
    }

    pub(super) fn refund(&mut self, messages: usize, bytes: usize) {
        self.messages -= messages;
        self.bytes -= bytes;
    }

    pub(super) fn count_finished(&mut self) {
        self.finished += 1;
    }

    /// What to ask for, given how many messages are running or could start now, and how many are
    /// being removed. Those that wait behind a key or a timer count only towards the limits, so
    /// other keys get past them.
    pub(super) fn room(&mut self, runnable: usize, settling: usize, now: Instant) -> Option<Room> {
        let age = now - self.period_start;
        if age >= HORIZON {
            self.finished_before = self.finished / (age.div_duration_f64(HORIZON) as usize);
            (self.period_start, self.finished) = (now, 0);
        }
        let Limits { concurrency, messages, bytes } = self.limits;
        let messages = messages.max(concurrency);
        let most = DEEPEST.max(4 * concurrency).saturating_sub(settling).min(messages);
        let wanted = self.finished.max(self.finished_before).max(2 * concurrency).min(most);
        let bytes = bytes.saturating_sub(self.bytes);
        let count = wanted
            .saturating_sub(runnable)
            .min(messages.saturating_sub(self.messages))
            .min(bytes.div_ceil(self.usual_size.max(1)));

        // Wait for room for a good batch, unless the handlers are about to run dry.
        let fills_a_request = count >= self.request_size.min(wanted.saturating_sub(concurrency));
        let is_good = fills_a_request && (count >= wanted / 4 || runnable < 2 * concurrency);
        let worthwhile = is_good || runnable < concurrency;
        (count > 0 && worthwhile).then(|| Room::new(count, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget(now: Instant) -> Budget {
        Budget::new(Limits { concurrency: 4, messages: 100, bytes: 10_000 }, 1, now)
    }

    fn count(room: Option<Room>) -> usize {
        room.map_or(0, |room| room.messages)
    }

    #[test]
    fn the_room_follows_the_handlers_pace_up_and_down() {
        let start = Instant::now();
        let mut budget = budget(start);
        assert_eq!(count(budget.room(0, 0, start)), 8);
        (0..60).for_each(|_| budget.count_finished());
        assert_eq!(count(budget.room(0, 0, start)), 60);
        assert_eq!(count(budget.room(0, 0, start + HORIZON)), 60);
        assert_eq!(count(budget.room(0, 0, start + HORIZON * 2)), 8);
    }

    #[test]
    fn the_quickest_handlers_leave_most_of_the_buffer_to_messages_that_wait() {
        let now = Instant::now();
        let limits = Limits { concurrency: 4, messages: 10_000, bytes: usize::MAX };
        let mut budget = Budget::new(limits, 1, now);
        (0..100_000).for_each(|_| budget.count_finished());
        assert_eq!(count(budget.room(0, 0, now)), DEEPEST);
        assert_eq!(count(budget.room(100, 500, now)), DEEPEST - 600);
        assert_eq!(budget.room(0, DEEPEST, now), None);
    }

    #[test]
    fn blocked_messages_leave_room_for_others_up_to_the_limit() {
        let now = Instant::now();
        let mut budget = budget(now);
        (0..97).for_each(|_| budget.charge(1));
        assert_eq!(count(budget.room(1, 0, now)), 3);
        (0..3).for_each(|_| budget.charge(1));
        assert_eq!(budget.room(1, 0, now), None);
    }

    #[test]
    fn dear_requests_wait_for_room_for_a_full_one_while_every_handler_has_work() {
        let now = Instant::now();
        let mut budget = Budget::new(Limits { concurrency: 16, messages: 100, bytes: 99 }, 10, now);
        assert_eq!(budget.room(23, 0, now), None);
        assert_eq!(count(budget.room(22, 0, now)), 10);
        (0..97).for_each(|_| budget.charge(0));
        assert_eq!(budget.room(16, 0, now), None);
        assert_eq!(count(budget.room(15, 0, now)), 3);
    }

    #[test]
    fn large_messages_shrink_the_room_until_it_closes() {
        let now = Instant::now();
        let mut budget = budget(now);
        budget.charge(4000);
        assert_eq!(budget.room(1, 0, now), Some(Room::new(2, 6000)));
        budget.charge(7000);
        assert_eq!(budget.room(2, 0, now), None);
        budget.refund(2, 11_000);
        assert_eq!(count(budget.room(0, 0, now)), 2);
    }
}
