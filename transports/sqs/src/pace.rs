//! How many polls to have open, and when to give up on them. No I/O.

use std::time::Duration;

use tokio::time::Instant;

use crate::limits::BATCH;

/// One poll while the queue is idle, and one more for each that comes back well filled.
pub(crate) struct Pace {
    most: usize,
    width: usize,
    open: Vec<Ticket>,
    /// The polls that have failed in a row, and when the first did.
    failures: Option<(u32, Instant)>,
}

/// An open poll.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ticket {
    pub(crate) messages: usize,
    /// When it is sent, which after a failure is not at once.
    pub(crate) start: Instant,
}

impl Pace {
    pub(crate) fn new(most: usize) -> Self {
        Self { most, width: 1, open: Vec::new(), failures: None }
    }

    pub(crate) fn open(&self) -> &[Ticket] {
        &self.open
    }

    /// Opens a poll, if one is called for. All open polls together ask for no more than `room`.
    pub(crate) fn start(&mut self, room: usize, now: Instant) -> Option<Ticket> {
        let asked: usize = self.open.iter().map(|ticket| ticket.messages).sum();
        let messages = room.saturating_sub(asked).min(BATCH);
        let least = if self.open.is_empty() { 1 } else { BATCH };
        let pause = |(failures, _): (u32, _)| Duration::from_millis(50 << failures.min(5));
        let ticket = Ticket { messages, start: now + self.failures.map_or(Duration::ZERO, pause) };
        (self.open.len() < self.width && messages >= least).then(|| *self.open.push_mut(ticket))
    }

    pub(crate) fn answered(&mut self, ticket: Ticket, messages: usize) {
        self.width = match messages {
            0 => 1,
            _ if messages > BATCH / 2 => (self.width + 1).min(self.open.len() + 1).min(self.most),
            _ if messages == ticket.messages => self.width,
            _ => (self.width - 1).max(1),
        };
        self.failures = None;
        self.close(ticket);
    }

    /// Returns how many polls have failed in a row, and for how long.
    pub(crate) fn failed(&mut self, ticket: Ticket, now: Instant) -> (u32, Duration) {
        self.width = 1;
        self.close(ticket);
        let (failures, since) = self.failures.get_or_insert((0, now));
        *failures = failures.saturating_add(1);
        (*failures, now - *since)
    }

    fn close(&mut self, ticket: Ticket) {
        if let Some(place) = self.open.iter().position(|open| *open == ticket) {
            self.open.swap_remove(place);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;

    /// Opens all that it can, has each come back with up to `messages`, and returns what they asked for.
    fn round(pace: &mut Pace, room: usize, messages: usize) -> Vec<usize> {
        let tickets: Vec<_> = iter::from_fn(|| pace.start(room, Instant::now())).collect();
        tickets.iter().for_each(|&ticket| pace.answered(ticket, messages.min(ticket.messages)));
        tickets.iter().map(|ticket| ticket.messages).collect()
    }

    /// Keeps all that it can open, and has the oldest come back full, `count` times.
    fn stream(pace: &mut Pace, room: usize, count: usize) {
        for _ in 0..count {
            pace.answered(pace.open()[0], BATCH);
            while pace.start(room, Instant::now()).is_some() {}
        }
    }

    #[test]
    fn polls_multiply_under_load_within_the_room_and_the_setting() {
        for (room, expected) in [(1000, 8), (35, 3)] {
            let mut pace = Pace::new(8);
            pace.start(room, Instant::now());
            stream(&mut pace, room, 20);
            assert_eq!(pace.open().len(), expected);
        }
    }

    #[test]
    fn an_idle_queue_gets_one_poll() {
        let mut pace = Pace::new(8);
        assert_eq!(round(&mut pace, 1000, BATCH), [10]);
        assert_eq!(round(&mut pace, 1000, 0), [10, 10]);
        assert_eq!(round(&mut pace, 1000, 1), [10]);
        assert_eq!(round(&mut pace, 3, 3), [3]);
    }

    #[test]
    fn a_failed_poll_is_repeated_at_a_falling_pace() {
        let (mut pace, now) = (Pace::new(8), Instant::now());
        let pauses = [(); 8].map(|()| {
            let ticket = pace.start(10, now).unwrap();
            pace.failed(ticket, now);
            (ticket.start - now).as_millis()
        });
        assert_eq!(pauses, [0, 100, 200, 400, 800, 1600, 1600, 1600]);
    }
}
