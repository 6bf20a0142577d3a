//! What a receiver and its tasks share.

use std::{pin::pin, sync::atomic::AtomicBool};

use parking_lot::Mutex;
use tokio::sync::Notify;
use wirecall_core::Error;

use crate::{
    address::Settings,
    book::{Book, Terms},
    client::{Client, Poll},
    pace::Pace,
    publisher::Publisher,
    topology::Queue,
};

/// The most requests that renewals, or one call to settle, have under way.
pub(crate) const REQUESTS: usize = 32;

pub(crate) struct Session {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) queue: Queue,
    pub(crate) terms: Terms,
    /// Sends to the queue itself.
    pub(crate) copies: Publisher,
    /// Set once that is denied, as it is with only the permissions to receive.
    pub(crate) may_not_copy: AtomicBool,
    pub(crate) dead_letters: Option<Publisher>,
    pub(crate) state: Mutex<State>,
    pub(crate) changed: Notify,
}

pub(crate) struct State {
    pub(crate) book: Book,
    pub(crate) pace: Pace,
    /// Polls of a FIFO queue whose answers may have been lost.
    pub(crate) unanswered: Vec<Poll>,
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
