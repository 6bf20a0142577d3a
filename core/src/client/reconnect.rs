//! A producer's connection, which is made anew by the first send that finds it closed.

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

pub(super) struct Link {
    sender: RwLock<Arc<dyn Sender>>,
    /// Sends that wait out a reconnect pass here one at a time, first come first served.
    turnstile: tokio::sync::Mutex<Pace>,
    /// How many wait at the turnstile. While any do, a new send must queue behind them.
    queued: AtomicUsize,
    outage: Mutex<Option<Error>>,
}

struct Pace {
    failures: u32,
    next_try: Instant,
}

impl Link {
    pub(super) fn new(sender: Arc<dyn Sender>) -> Self {
        Self {
            sender: RwLock::new(sender),
            turnstile: Pace { failures: 0, next_try: Instant::now() }.into(),
            queued: AtomicUsize::new(0),
            outage: Mutex::new(None),
        }
    }

    /// The sender, if a send may go straight to it.
    pub(super) fn ready(&self) -> Option<Arc<dyn Sender>> {
        let sender = self.sender.read();
        (self.queued.load(Ordering::SeqCst) == 0 && !sender.is_closed())
            .then(|| Arc::clone(&sender))
    }

    /// Why the last try to reconnect failed, for the sends that time out behind it.
    pub(super) fn outage(&self) -> Option<Error> {
        self.outage.lock().clone()
    }

    pub(super) async fn send_in_turn(
        &self,
        target: &Target,
        message: Message,
        delay: Duration,
    ) -> Result<()> {
        let place = Queued::new(&self.queued);
        // Out of budget, the lock would return without having taken our place in its line.
        let mut pace = unconstrained(self.turnstile.lock()).await;
        let sender = self.reconnect(target, &mut pace).await?;

        // The first poll fixes the send's place in the order, so the next may come only after it.
        let mut sending = sender.send(message, delay);
        let first = std::future::poll_fn(|cx| Poll::Ready(sending.poll_unpin(cx))).await;
        drop((pace, place));
        match first {
            Poll::Ready(result) => result,
            Poll::Pending => sending.await,
        }
    }

    async fn reconnect(&self, target: &Target, pace: &mut Pace) -> Result<Arc<dyn Sender>> {
        loop {
            let sender = Arc::clone(&self.sender.read());
            if !sender.is_closed() {
                return Ok(sender);
            }
            sleep_until(pace.next_try).await;
            pace.failures = pace.failures.saturating_add(1);
            pace.next_try = Instant::now() + pause_after(pace.failures);
            let connected = target.sender().await;
            *self.outage.lock() = connected.as_ref().err().cloned();
            match connected {
                Ok(sender) => (*self.sender.write(), pace.failures) = (sender, 0),
                Err(error) if error.is_temporary() => tracing::warn!(%error, "cannot reconnect"),
                Err(error) => return Err(error),
            }
        }
    }
}

/// Counts one send as queued for as long as it lives.
struct Queued<'a>(&'a AtomicUsize);

impl<'a> Queued<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::SeqCst);
        Self(count)
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}
