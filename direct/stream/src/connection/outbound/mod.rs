//! A session's outgoing side: the bytes that wait for the socket, and the calls that wait for
//! answers.
//!
//! Callers on any task queue calls through [`channel`]. The connection's driver uses the methods in
//! this file to take the bytes and to report what it has read. Both sides share one [`state`].

mod channel;
mod state;

use std::{
    mem,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    task::Waker,
};

use parking_lot::{Mutex, MutexGuard};
pub(super) use state::Batch;
use state::{OutboundState, session_ended};
use tokio::sync::Notify;
use wirecall_core::{
    __private::direct::{Answer, Limits},
    Error,
};

use crate::{
    protocol::Protocol,
    wire::{Control, ReceiveLimits, Record, Volume, put_envelope},
};

pub(super) struct Outbound {
    pub(super) protocol: Protocol,
    pub(super) limits: Limits,
    pub(super) peer_limits: ReceiveLimits,
    /// The number of the latest two-way call.
    last_number: AtomicU64,
    state: Mutex<OutboundState>,
    /// Notified when capacity is freed, and at each step of closing.
    changed: Notify,
    /// Keeps the callers that wait for capacity in first-come order.
    caller_queue: tokio::sync::Mutex<()>,
    /// Whether the application at this end has called `close`.
    is_closed_locally: AtomicBool,
    is_closed: AtomicBool,
}

/// The part of the outbound state that the driver reads in each round.
pub(super) struct Snapshot {
    pub(super) has_output: bool,
    pub(super) is_closing: bool,
    pub(super) is_evicted: bool,
    /// Whether a call was queued since the last snapshot.
    pub(super) was_used: bool,
    pub(super) awaits_answers: bool,
}

impl Outbound {
    pub(super) fn new(protocol: Protocol, limits: Limits, peer_limits: ReceiveLimits) -> Self {
        let (last_number, state, changed, caller_queue, is_closed_locally, is_closed) =
            Default::default();
        Self {
            protocol,
            limits,
            peer_limits,
            last_number,
            state,
            changed,
            caller_queue,
            is_closed_locally,
            is_closed,
        }
    }

    fn unlock_and_wake(mut state: MutexGuard<'_, OutboundState>) {
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Starts an orderly close, and tells the peer with a goodbye frame.
    pub(super) fn begin_close(&self, is_restart: bool) {
        let mut state = self.state.lock();
        state.begin_close(&self.protocol, is_restart);
        Self::unlock_and_wake(state);
        self.changed.notify_waiters();
    }

    /// Whether a quarter of our window has been freed, which is when the peer is sent credit.
    fn is_credit_due(&self, state: &OutboundState) -> bool {
        let [calls, bytes] = [self.limits.calls, self.limits.bytes].map(|it| it.div_ceil(4));
        !state.credit_to_grant.is_below(Volume { calls, bytes }) && state.send_closed.is_none()
    }

    pub(super) fn is_closed_locally(&self) -> bool {
        self.is_closed_locally.load(Relaxed)
    }

    // Only the connection's task calls the methods below, so they do not wake it.

    /// Returns the current state, and registers `waker` for the next change.
    pub(super) fn snapshot(&self, waker: &Waker) -> Snapshot {
        let mut state = self.state.lock();
        if state.waker.as_ref().is_none_or(|known| !known.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        Snapshot {
            has_output: !state.next.bytes.is_empty() || self.is_credit_due(&state),
            is_closing: state.closing.is_some(),
            is_evicted: state.is_evicted,
            was_used: mem::take(&mut state.was_used),
            awaits_answers: !state.pending.is_empty(),
        }
    }

    /// Swaps the next batch with `batch`, which must be empty. Adds a credit frame first if one is
    /// due.
    pub(super) fn take_batch(&self, batch: &mut Batch) {
        let mut state = self.state.lock();
        if self.is_credit_due(&state) {
            let credit = Control::Credit(mem::take(&mut state.credit_to_grant));
            state.push_control(&self.protocol, credit);
        }
        mem::swap(&mut state.next, batch);
    }

    /// Records that an incoming call has ended, so that its envelope's `size` is credited to the
    /// peer.
    pub(super) fn on_call_ended(&self, size: usize) {
        if self.protocol.has_control_frames() {
            self.state.lock().credit_to_grant.add(size);
        }
    }

    pub(super) fn on_credit(&self, credit: Volume) {
        let mut state = self.state.lock();
        state.uncredited.remove(credit);
        if state.send_closed.is_none() {
            state.push_backlog(self.peer_limits.window);
        }
        self.changed.notify_waiters();
    }

    pub(super) fn on_batch_written(&self, batch: &mut Batch) {
        let mut state = self.state.lock();
        state.unwritten -= batch.bytes.len();
        state.posted_bytes -= mem::take(&mut batch.posted_bytes);
        if state.blocked_callers > 0 {
            self.changed.notify_waiters();
        }
    }

    /// Queues an answer, and returns how many bytes that added.
    pub(super) fn push_answer(&self, payload: &[u8]) -> usize {
        let mut state = self.state.lock();
        let size = state.push(|out| put_envelope(out, payload));
        state.next.answer_bytes += size;
        size
    }

    /// Queues a ping or a pong, unless other output is waiting. Any output shows the peer that we
    /// are alive, so keep-alives never pile up.
    pub(super) fn push_keep_alive(&self, control: Control) {
        let mut state = self.state.lock();
        if state.unwritten == 0 || (control == Control::Ping && state.next.bytes.is_empty()) {
            state.push_control(&self.protocol, control);
        }
    }

    pub(super) fn on_answer(&self, number: u64, answer: Answer) {
        let waiter = self.state.lock().pending.remove(&number);
        if let Some(waiter) = waiter {
            _ = waiter.send(Some(answer));
        }
    }

    /// Queues the end record, unless an outgoing call is still in flight. Returns whether it did.
    pub(super) fn try_end(&self) -> bool {
        let mut state = self.state.lock();
        let has_more = state.blocked_callers > 0 || !state.backlog.is_empty();
        let can_end = state.send_closed.is_some() || (state.pending.is_empty() && !has_more);
        if can_end {
            state.send_closed.get_or_insert_with(session_ended);
            state.push(|out| Record::End.put(out));
        }
        can_end
    }

    /// Rejects new calls, and fails those that wait for answers. `error` is `None` for an orderly
    /// close.
    pub(super) fn stop_sending(&self, error: Option<&Error>) {
        let mut state = self.state.lock();
        state.closing.get_or_insert(error.is_some());
        state.send_closed.get_or_insert_with(|| error.cloned().unwrap_or_else(session_ended));
        let pending = mem::take(&mut state.pending);
        drop((state, pending));
        self.changed.notify_waiters();
    }

    /// Records that nothing more will be read or written, and drops the unwritten output.
    pub(super) fn on_disconnect(&self, error: Option<&Error>) {
        let mut state = self.state.lock();
        if !self.is_closed.swap(true, Relaxed) {
            state.close_error = error.cloned();
        }
        state.send_closed.get_or_insert_with(|| error.cloned().unwrap_or_else(session_ended));
        let unwritten = (mem::take(&mut state.next), mem::take(&mut state.backlog));
        drop((state, unwritten));
        self.stop_sending(error);
    }

    /// Frees the spare buffer space of an idle session.
    pub(super) fn shrink(&self) {
        let mut state = self.state.lock();
        state.next.bytes.shrink_to_fit();
        state.next.waiters.shrink_to_fit();
        state.pending.shrink_to_fit();
        state.backlog.shrink_to_fit();
    }
}
