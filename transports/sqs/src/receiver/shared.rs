//! The state that a receiver shares with its tasks.

use std::{pin::pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};
use wirecall_core::Error;

use super::{
    lease::{attempt_cache::AttemptCache, table::LeaseTable},
    poll::scaler::{OpenPoll, PollScaler},
    stall::StallDetector,
};
use crate::{
    address::Settings,
    client::{Client, ReceiveRequest},
    sender::publisher::Publisher,
    topology::QueueInfo,
};

/// The most requests in flight at once for the visibility extender, or for one call to `settle`.
pub(crate) const MAX_REQUESTS: usize = 32;
/// How long a poll takes to return once it has a message, or once its wait is over.
pub(crate) const POLL_LATENCY: Duration = Duration::from_millis(250);
/// A shutdown waits for a poll that will end within this time, because an abandoned poll can still
/// receive messages.
pub(crate) const SHUTDOWN_POLL_WAIT: Duration = Duration::from_millis(1250);

/// How the endpoint uses the queue.
#[derive(Clone, Copy)]
pub(crate) struct ReceiverConfig {
    pub(crate) fifo: bool,
    pub(crate) at_most_once: bool,
    /// How many times the endpoint runs a message before it gives up.
    pub(crate) attempts: u32,
    /// Whether the endpoint has a crash guard.
    pub(crate) has_crash_guard: bool,
    /// How long a receive or an extension keeps a message invisible.
    pub(crate) visibility: Duration,
}

pub(crate) struct ReceiverShared {
    pub(crate) client: Client,
    pub(crate) settings: Settings,
    pub(crate) queue: QueueInfo,
    pub(crate) config: ReceiverConfig,
    pub(crate) started_at: Instant,
    pub(crate) attempt_cache: Arc<AttemptCache>,
    /// Sends copies to the receiver's own queue.
    pub(crate) publisher: Publisher,
    pub(crate) dead_letters: Option<Publisher>,
    pub(crate) state: Mutex<ReceiverState>,
    /// Notified by [`update`](Self::update) when `state` has changed.
    pub(crate) changed: Notify,
}

pub(crate) struct ReceiverState {
    pub(crate) leases: LeaseTable,
    pub(crate) scaler: PollScaler,
    /// Polls of a FIFO queue whose responses may have been lost. They are repeated with the same
    /// attempt id.
    pub(crate) unanswered: Vec<ReceiveRequest>,
    /// After a copy was denied, no copy is tried until this time.
    pub(crate) no_copies_until: Instant,
    /// After reading the queue's tags was denied, they are not read until this time.
    pub(crate) no_tags_until: Instant,
    pub(crate) stall_detector: StallDetector,
    /// Whether the core has stopped receiving, as it does at shutdown.
    pub(crate) stopped: bool,
    pub(crate) failure: Option<Error>,
}

impl ReceiverState {
    /// Fails the receiver. Its leases will be lost, so their attempts are cached for the next
    /// receiver.
    pub(crate) fn fail(&mut self, error: Error) {
        self.leases.receipts().for_each(|receipt| self.leases.cache_attempts(receipt));
        self.failure.get_or_insert(error);
    }
}

impl ReceiverShared {
    /// Returns the time by which `poll` will have ended.
    pub(crate) fn end_of(&self, poll: &OpenPoll) -> Instant {
        poll.start + self.settings.wait + POLL_LATENCY
    }

    /// Changes the state, and wakes every task that waits on it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut ReceiverState) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `check` returns `Some`. It is cancel-safe.
    pub(crate) async fn wait_until<T>(
        &self,
        mut check: impl FnMut(&mut ReceiverState) -> Option<T>,
    ) -> T {
        loop {
            let changed = pin!(self.changed.notified());
            if let Some(found) = check(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
