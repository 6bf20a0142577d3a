//! A producer's connection to a broker. The first send that finds it closed reconnects, and sends
//! keep their order meanwhile.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::Poll,
    time::Duration,
};

use futures_util::FutureExt;
use parking_lot::{Mutex, RwLock};
use tokio::{
    task::unconstrained,
    time::{Instant, sleep_until},
};

use crate::{
    error::{Error, Result},
    message::Message,
    transport::{Sender, Target, pause_after},
};

pub(super) struct ReconnectingSender {
    sender: RwLock<Arc<dyn Sender>>,
    /// Sends that wait for a reconnect take this lock one at a time, in their order of arrival.
    reconnect_lock: tokio::sync::Mutex<Backoff>,
    /// How many sends are waiting for the lock. While any are, a new send must queue behind them.
    queued: AtomicUsize,
    last_error: Mutex<Option<Error>>,
}

struct Backoff {
    failures: u32,
    next_try: Instant,
}

impl ReconnectingSender {
    pub(super) fn new(sender: Arc<dyn Sender>) -> Self {
        Self {
            sender: RwLock::new(sender),
            reconnect_lock: Backoff { failures: 0, next_try: Instant::now() }.into(),
            queued: AtomicUsize::new(0),
            last_error: Mutex::new(None),
        }
    }

    /// Returns the sender, if it is open and no send is queued for it.
    pub(super) fn ready(&self) -> Option<Arc<dyn Sender>> {
        let sender = self.sender.read();
        (self.queued.load(Ordering::SeqCst) == 0 && !sender.is_closed())
            .then(|| Arc::clone(&sender))
    }

    /// Why the last attempt to reconnect failed, for the errors of sends that time out meanwhile.
    pub(super) fn last_error(&self) -> Option<Error> {
        self.last_error.lock().clone()
    }

    pub(super) async fn reconnect_and_send(
        &self,
        target: &Target,
        message: Message,
        delay: Duration,
    ) -> Result<()> {
        let queued = QueuedSend::new(&self.queued);
        // If the task has used up tokio's budget, `lock` would yield without joining the lock's
        // queue, and a later send could get ahead.
        let mut backoff = unconstrained(self.reconnect_lock.lock()).await;
        let sender = self.reconnect(target, &mut backoff).await?;

        // The first poll fixes the send's place in the order, so the lock is held until after it.
        let mut sending = sender.send(message, delay);
        let first = std::future::poll_fn(|cx| Poll::Ready(sending.poll_unpin(cx))).await;
        drop((backoff, queued));
        match first {
            Poll::Ready(result) => result,
            Poll::Pending => sending.await,
        }
    }

    async fn reconnect(&self, target: &Target, backoff: &mut Backoff) -> Result<Arc<dyn Sender>> {
        loop {
            let sender = Arc::clone(&self.sender.read());
            if !sender.is_closed() {
                return Ok(sender);
            }
            sleep_until(backoff.next_try).await;
            backoff.failures = backoff.failures.saturating_add(1);
            backoff.next_try = Instant::now() + pause_after(backoff.failures);
            let connected = target.sender().await;
            *self.last_error.lock() = connected.as_ref().err().cloned();
            match connected {
                Ok(sender) => (*self.sender.write(), backoff.failures) = (sender, 0),
                Err(error) if error.is_temporary() => tracing::warn!(%error, "cannot reconnect"),
                Err(error) => return Err(error),
            }
        }
    }
}

/// Counts one send as queued for as long as it lives.
struct QueuedSend<'a>(&'a AtomicUsize);

impl<'a> QueuedSend<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::SeqCst);
        Self(count)
    }
}

impl Drop for QueuedSend<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}
