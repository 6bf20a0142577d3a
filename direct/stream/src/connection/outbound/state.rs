//! The outbound queues and flow-control counters, which one lock guards.

use std::{
    collections::{HashMap, VecDeque},
    task::Waker,
};

use tokio::sync::oneshot;
use wirecall_core::{
    __private::direct::{Answer, Request},
    Error, ErrorKind,
};

use crate::{
    protocol::Protocol,
    wire::{Control, Volume, put_envelope},
};

/// Completes a caller's wait: with the answer of a two-way call, or with `None` once a one-way call
/// is written.
type Waiter = oneshot::Sender<Option<Answer>>;

#[derive(Default)]
pub(super) struct OutboundState {
    /// The batch that is being filled.
    pub(super) next: Batch,
    /// The bytes in `next`, plus those in the batch that is being written.
    pub(super) unwritten: usize,
    /// The calls that are queued or sent, and for which the peer has not yet returned credit.
    pub(super) uncredited: Volume,
    /// Posted calls (from `Group::send`) that do not yet fit in the peer's window.
    pub(super) backlog: VecDeque<Vec<u8>>,
    /// The size of the posted calls that are not yet written.
    pub(super) posted_bytes: usize,
    /// The incoming calls that have ended since we last sent credit.
    pub(super) credit_to_grant: Volume,
    /// The two-way calls that wait for answers, by call number.
    pub(super) pending: HashMap<u64, Waiter>,
    /// How many callers are waiting for capacity.
    pub(super) blocked_callers: usize,
    /// Wakes the connection's task when there is something to write.
    pub(super) waker: Option<Waker>,
    /// Set once the session is closing. The flag says whether the client should reconnect at once.
    pub(super) closing: Option<bool>,
    /// Set once no more calls can be sent, to the error that new calls get.
    pub(super) send_closed: Option<Error>,
    /// Why the connection ended, if the close was not orderly.
    pub(super) close_error: Option<Error>,
    /// Whether the peer fell too far behind on posted calls, and must be disconnected.
    pub(super) is_evicted: bool,
    pub(super) has_called: bool,
    pub(super) was_used: bool,
}

/// The bytes that are written to the socket together.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) bytes: Vec<u8>,
    /// How many of the bytes are answers, and how many are posted calls.
    pub(crate) answer_bytes: usize,
    pub(super) posted_bytes: usize,
    /// The callers of the one-way calls in this batch, who wait until it is written.
    pub(crate) waiters: Vec<Waiter>,
}

impl OutboundState {
    /// Appends to the next batch, and returns how many bytes were added.
    pub(super) fn push(&mut self, put: impl FnOnce(&mut Vec<u8>)) -> usize {
        let before = self.next.bytes.len();
        put(&mut self.next.bytes);
        let added = self.next.bytes.len() - before;
        self.unwritten += added;
        added
    }

    pub(super) fn push_call(&mut self, payload: &[u8]) {
        self.push(|out| put_envelope(out, payload));
        self.uncredited.add(payload.len());
        self.was_used = true;
    }

    /// Moves posted calls into the next batch while they fit in the peer's window.
    pub(super) fn push_backlog(&mut self, window: Volume) {
        while self.uncredited.is_below(window)
            && let Some(payload) = self.backlog.pop_front()
        {
            self.push_call(&payload);
            self.next.posted_bytes += payload.len();
        }
    }

    pub(super) fn push_control(&mut self, protocol: &Protocol, control: Control) {
        if let Some(payload) = protocol.control(control).filter(|_| self.send_closed.is_none()) {
            self.push(|out| put_envelope(out, &payload));
        }
    }

    pub(super) fn begin_close(&mut self, protocol: &Protocol, is_restart: bool) {
        if self.closing.is_none() {
            self.closing = Some(is_restart);
            self.push_control(protocol, Control::Goodbye { is_restart });
        }
    }

    /// Returns why `request` cannot be sent on this session, if it cannot.
    pub(super) fn send_error(&self, request: &Request<'_>) -> Option<Error> {
        let must_move = request.can_move && self.closing.is_some();
        self.send_closed.clone().or_else(|| must_move.then(session_ended))
    }
}

pub(super) fn session_ended() -> Error {
    Error::new(ErrorKind::Connection, "the session has ended")
}
