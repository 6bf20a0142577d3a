//! The callers' side of a session: waits for capacity, queues a call, and waits for its answer.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use parking_lot::MutexGuard;
use tokio::sync::oneshot;
use wirecall_core::{
    __private::direct::{Answer, Channel, Missed, Request},
    Error, ErrorKind, Message, Result,
    transport::async_trait,
};

use super::{
    Outbound,
    state::{OutboundState, session_ended},
};
use crate::wire::Control;

/// A new call waits while this many bytes are unwritten. A larger buffer would only add latency.
const HIGH_WATER_MARK: usize = 256 << 10;

impl Outbound {
    fn encode(&self, answer: Option<(u64, Duration)>, message: &Message) -> Result<Vec<u8>> {
        let (size, limit) = (message.body().len(), self.peer_limits.max_body);
        if size > limit {
            let text = format!("the body has {size} bytes, and the other end's limit is {limit}");
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let invalid =
            |why| Error::new(ErrorKind::InvalidMessage, format!("cannot send the call: {why}"));
        self.protocol.call(answer, message).map_err(invalid)
    }

    fn has_capacity(&self, state: &OutboundState) -> bool {
        state.unwritten < HIGH_WATER_MARK.min(self.limits.bytes.div_ceil(2))
            && state.uncredited.is_below(self.peer_limits.window)
    }

    /// Waits until there is capacity and earlier callers have been served, and then runs `queue`
    /// under the lock.
    async fn with_capacity<T>(
        &self,
        request: &Request<'_>,
        queue: impl FnOnce(MutexGuard<'_, OutboundState>) -> T,
    ) -> Result<T> {
        {
            let mut state = self.state.lock();
            state.send_error(request).map_or(Ok(()), Err)?;
            if state.blocked_callers == 0 && self.has_capacity(&state) {
                return Ok(queue(state));
            }
            state.blocked_callers += 1;
        }
        let _waiting = BlockedCaller(self);
        let _turn = self.caller_queue.lock().await;
        loop {
            let changed = self.changed.notified();
            {
                let state = self.state.lock();
                state.send_error(request).map_or(Ok(()), Err)?;
                if self.has_capacity(&state) {
                    return Ok(queue(state));
                }
            }
            changed.await;
        }
    }

    async fn wait_for<T>(&self, condition: impl Fn(&OutboundState) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = condition(&self.state.lock()) {
                return value;
            }
            changed.await;
        }
    }
}

/// Counts a caller in `blocked_callers` until it is dropped.
struct BlockedCaller<'a>(&'a Outbound);

impl Drop for BlockedCaller<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.blocked_callers -= 1;
        Outbound::unlock_and_wake(state);
    }
}

/// Sends a cancel frame for a two-way call if its caller stops waiting.
struct CancelOnDrop<'a>(&'a Outbound, Option<u64>);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        let Some(number) = self.1 else { return };
        let mut state = self.0.state.lock();
        if state.pending.remove(&number).is_some() {
            state.push_control(&self.0.protocol, Control::Cancel(number));
            Outbound::unlock_and_wake(state);
        }
    }
}

#[async_trait]
impl Channel for Outbound {
    async fn call(&self, request: Request<'_>) -> Result<Option<Answer>, Missed> {
        let number = request.answer_within.map(|_| self.last_number.fetch_add(1, Relaxed) + 1);
        let payload = self.encode(number.zip(request.answer_within), request.message);
        let payload = payload.map_err(Missed::Failed)?;
        let (waiter, outcome) = oneshot::channel();
        let queueing = self.with_capacity(&request, move |mut state| {
            state.push_call(&payload);
            match number {
                Some(number) => _ = state.pending.insert(number, waiter),
                None => state.next.waiters.push(waiter),
            }
            state.has_called |= request.can_move;
            if request.is_last {
                state.begin_close(&self.protocol, false);
                self.changed.notify_waiters();
            }
            Self::unlock_and_wake(state);
        });
        queueing.await.map_err(Missed::Unsent)?;

        let mut cancel = CancelOnDrop(self, number);
        let outcome = outcome.await;
        cancel.1 = None;
        outcome.map_err(|_| {
            let why = self.state.lock().send_closed.clone().unwrap_or_else(session_ended);
            let op = request.message.op().unwrap_or_default();
            let text = format!("`{op}` may or may not have run: {why}");
            Missed::Failed(Error::new(ErrorKind::Connection, text))
        })
    }

    fn post(&self, message: &Message) -> Result<()> {
        let payload = self.encode(None, message)?;
        let mut state = self.state.lock();
        if state.send_closed.is_some() || state.is_evicted {
            return Err(session_ended());
        }
        state.is_evicted = state.posted_bytes >= self.limits.bytes;
        let is_evicted = state.is_evicted;
        if !is_evicted {
            state.posted_bytes += payload.len();
            state.backlog.push_back(payload);
            state.push_backlog(self.peer_limits.window);
        }
        Self::unlock_and_wake(state);
        if is_evicted { Err(session_ended()) } else { Ok(()) }
    }

    fn close(&self) {
        self.is_closed_locally.store(true, Relaxed);
        self.begin_close(false);
    }

    async fn retired(&self) -> bool {
        self.wait_for(|state| state.closing).await
    }

    fn has_called(&self) -> bool {
        self.state.lock().has_called
    }

    async fn closed(&self) -> Result<()> {
        self.wait_for(|state| {
            self.is_closed().then(|| state.close_error.clone().map_or(Ok(()), Err))
        })
        .await
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }
}
