//! Decides how many polls to have open, and backs off when they fail. It does no I/O.

use std::time::Duration;

use tokio::time::Instant;

use crate::limits::BATCH;

/// Keeps one poll open while the queue is idle, and adds one for each poll that returns more than
/// half a batch.
pub(crate) struct PollScaler {
    max_polls: usize,
    /// How many polls should be open now.
    target: usize,
    open: Vec<OpenPoll>,
    /// How many polls have failed in a row, and when the first of them did.
    failures: Option<(u32, Instant)>,
}

/// A poll that has been opened and has not ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct OpenPoll {
    /// How many messages the poll asks for.
    pub(crate) messages: usize,
    /// When the poll is sent. After a failure, this includes a back-off.
    pub(crate) start: Instant,
}

impl PollScaler {
    pub(crate) fn new(max_polls: usize) -> Self {
        Self { max_polls, target: 1, open: Vec::new(), failures: None }
    }

    pub(crate) fn open(&self) -> &[OpenPoll] {
        &self.open
    }

    /// Opens another poll, if one is needed. All open polls together ask for no more than `room`
    /// messages.
    pub(crate) fn start(&mut self, room: usize, now: Instant) -> Option<OpenPoll> {
        let asked: usize = self.open.iter().map(|open_poll| open_poll.messages).sum();
        let messages = room.saturating_sub(asked).min(BATCH);
        let least = if self.open.is_empty() { 1 } else { BATCH };
        let pause = |(failures, _): (u32, _)| Duration::from_millis(50 << failures.min(5));
        let open_poll =
            OpenPoll { messages, start: now + self.failures.map_or(Duration::ZERO, pause) };
        (self.open.len() < self.target && messages >= least).then(|| *self.open.push_mut(open_poll))
    }

    pub(crate) fn answered(&mut self, open_poll: OpenPoll, messages: usize) {
        self.target = match messages {
            0 => 1,
            _ if messages > BATCH / 2 => {
                (self.target + 1).min(self.open.len() + 1).min(self.max_polls)
            }
            _ if messages == open_poll.messages => self.target,
            _ => (self.target - 1).max(1),
        };
        self.failures = None;
        self.close(open_poll);
    }

    /// Records a failed poll. Returns how many polls have failed in a row, and for how long.
    pub(crate) fn failed(&mut self, open_poll: OpenPoll, now: Instant) -> (u32, Duration) {
        self.target = 1;
        self.close(open_poll);
        let (failures, since) = self.failures.get_or_insert((0, now));
        *failures = failures.saturating_add(1);
        (*failures, now - *since)
    }

    fn close(&mut self, open_poll: OpenPoll) {
        if let Some(index) = self.open.iter().position(|open| *open == open_poll) {
            self.open.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;

    /// Opens as many polls as possible, and answers each with up to `messages`. Returns how many
    /// messages each asked for.
    fn round(scaler: &mut PollScaler, room: usize, messages: usize) -> Vec<usize> {
        let open_polls: Vec<_> = iter::from_fn(|| scaler.start(room, Instant::now())).collect();
        open_polls
            .iter()
            .for_each(|&open_poll| scaler.answered(open_poll, messages.min(open_poll.messages)));
        open_polls.iter().map(|open_poll| open_poll.messages).collect()
    }

    /// Answers the oldest poll with a full batch and opens as many as possible, `count` times.
    fn stream(scaler: &mut PollScaler, room: usize, count: usize) {
        for _ in 0..count {
            scaler.answered(scaler.open()[0], BATCH);
            while scaler.start(room, Instant::now()).is_some() {}
        }
    }

    #[test]
    fn polls_multiply_under_load_within_the_room_and_the_setting() {
        for (room, expected) in [(1000, 8), (35, 3)] {
            let mut scaler = PollScaler::new(8);
            scaler.start(room, Instant::now());
            stream(&mut scaler, room, 20);
            assert_eq!(scaler.open().len(), expected);
        }
    }

    #[test]
    fn an_idle_queue_gets_one_poll() {
        let mut scaler = PollScaler::new(8);
        assert_eq!(round(&mut scaler, 1000, BATCH), [10]);
        assert_eq!(round(&mut scaler, 1000, 0), [10, 10]);
        assert_eq!(round(&mut scaler, 1000, 1), [10]);
        assert_eq!(round(&mut scaler, 3, 3), [3]);
    }

    #[test]
    fn a_failed_poll_is_repeated_with_a_growing_back_off() {
        let (mut scaler, now) = (PollScaler::new(8), Instant::now());
        let pauses = [(); 8].map(|()| {
            let open_poll = scaler.start(10, now).unwrap();
            scaler.failed(open_poll, now);
            (open_poll.start - now).as_millis()
        });
        assert_eq!(pauses, [0, 100, 200, 400, 800, 1600, 1600, 1600]);
    }
}
