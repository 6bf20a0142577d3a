//! What a receiver and its tasks share.

use std::{pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};
use wirecall_core::Error;

use crate::{
    address::Settings,
    book::{Book, Terms},
    client::{Client, Poll},
    memory::Memory,
    pace::{Pace, Ticket},
    publisher::Publisher,
    topology::Queue,
};

/// The most requests that renewals, or one call to settle, have under way.
pub(crate) const REQUESTS: usize = 32;
/// How long a poll takes to end once it has a message, or its wait is over.
pub(crate) const BUSY_POLL: Duration = Duration::from_millis(250);
/// A shutdown waits for a poll that ends within this long. An abandoned one can still take messages.
pub(crate) const LAST_POLLS: Duration = Duration::from_millis(1250);

pub(crate) struct Session {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) queue: Queue,
    pub(crate) terms: Terms,
    pub(crate) began: Instant,
    pub(crate) memory: Arc<Memory>,
    /// Sends to the queue itself.
    pub(crate) copies: Publisher,
    pub(crate) dead_letters: Option<Publisher>,
    pub(crate) state: Mutex<State>,
    pub(crate) changed: Notify,
}

pub(crate) struct State {
    pub(crate) book: Book,
    pub(crate) pace: Pace,
    /// Polls of a FIFO queue whose answers may have been lost.
    pub(crate) unanswered: Vec<Poll>,
    /// Copies are not tried for a while after one is denied.
    pub(crate) no_copies_until: Instant,
    /// Likewise for tags.
    pub(crate) no_tags_until: Instant,
    pub(crate) stopped: bool,
    pub(crate) failure: Option<Error>,
}

impl State {
    /// Gives up on this receiver, and so on all of its leases.
    pub(crate) fn fail(&mut self, error: Error) {
        self.book.receipts().for_each(|receipt| self.book.remember(receipt));
        self.failure.get_or_insert(error);
    }
}

impl Session {
    /// When a poll will have ended.
    pub(crate) fn end_of(&self, poll: &Ticket) -> Instant {
        poll.start + self.settings.wait + BUSY_POLL
    }

    /// Changes the state, and wakes whoever waits on it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `check` finds something. Cancel-safe.
    pub(crate) async fn until<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = pin!(self.changed.notified());
            if let Some(found) = check(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
