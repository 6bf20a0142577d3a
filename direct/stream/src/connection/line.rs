//! The way out of a session: the bytes that wait for the socket, and the calls that wait for answers.

use std::{
    collections::{HashMap, VecDeque},
    mem,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    task::Waker,
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};
use wirecall_core::{
    __private::direct::{Answer, Channel, Limits, Missed, Request},
    Error, ErrorKind, Message, Result,
    transport::async_trait,
};

use crate::{
    dialect::Dialect,
    wire::{Load, Record, Room, Signal, put_envelope},
};

/// A call that is awaited waits while so many bytes are unwritten. More would only add latency.
const HIGH_WATER: usize = 256 << 10;

type Waiter = oneshot::Sender<Option<Answer>>;

pub(super) struct Line {
    pub(super) dialect: Dialect,
    pub(super) limits: Limits,
    pub(super) peers_room: Room,
    last_number: AtomicU64,
    state: Mutex<State>,
    /// There is room, or the session has moved towards its end.
    changed: Notify,
    /// Keeps the calls that wait for room in order.
    turn: tokio::sync::Mutex<()>,
    /// The program at this end has closed it.
    is_dismissed: AtomicBool,
    is_closed: AtomicBool,
}

#[derive(Default)]
struct State {
    next: Batch,
    /// The bytes of that, and of the batch that is being written.
    unwritten: usize,
    /// The calls that are in a batch or beyond, and have no credit yet.
    sent: Load,
    /// Posted calls that the other end has no room for yet.
    backlog: VecDeque<Vec<u8>>,
    /// The bytes of posted calls that are not written yet.
    posted: usize,
    /// The calls that have ended here since our last credit.
    ended: Load,
    unanswered: HashMap<u64, Waiter>,
    waiting_for_room: usize,
    /// The connection's task, while it has nothing to write.
    waker: Option<Waker>,
    /// Once it is closing, whether the other end is worth seeking again.
    retired: Option<bool>,
    /// Why it takes no more calls of any kind.
    sealed: Option<Error>,
    /// Why it has ended, if that was not orderly.
    loss: Option<Error>,
    is_evicted: bool,
    has_called: bool,
    was_used: bool,
}

/// What is written in one go.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) bytes: Vec<u8>,
    /// How many of them are answers, and how many are posted calls.
    pub(super) answers: usize,
    posted: usize,
    /// The one-way calls among them.
    pub(super) waiters: Vec<Waiter>,
}

/// What the connection's task must know.
pub(super) struct View {
    pub(super) has_output: bool,
    pub(super) is_retired: bool,
    pub(super) is_evicted: bool,
    /// A call has been made since the last look.
    pub(super) was_used: bool,
    pub(super) awaits_answers: bool,
}

impl State {
    fn push(&mut self, put: impl FnOnce(&mut Vec<u8>)) -> usize {
        let before = self.next.bytes.len();
        put(&mut self.next.bytes);
        let added = self.next.bytes.len() - before;
        self.unwritten += added;
        added
    }

    fn push_call(&mut self, payload: &[u8]) {
        self.push(|out| put_envelope(out, payload));
        self.sent.add(payload.len());
        self.was_used = true;
    }

    fn push_backlog(&mut self, window: Load) {
        while self.sent.is_below(window)
            && let Some(payload) = self.backlog.pop_front()
        {
            self.push_call(&payload);
            self.next.posted += payload.len();
        }
    }

    fn signal(&mut self, dialect: &Dialect, signal: Signal) {
        if let Some(payload) = dialect.signal(signal).filter(|_| self.sealed.is_none()) {
            self.push(|out| put_envelope(out, &payload));
        }
    }

    fn retire(&mut self, dialect: &Dialect, is_restart: bool) {
        if self.retired.is_none() {
            self.retired = Some(is_restart);
            self.signal(dialect, Signal::Goodbye { is_restart });
        }
    }

    fn refusal(&self, request: &Request<'_>) -> Option<Error> {
        let is_moved = request.can_move && self.retired.is_some();
        self.sealed.clone().or_else(|| is_moved.then(ended))
    }
}

fn ended() -> Error {
    Error::new(ErrorKind::Connection, "the session has ended")
}

impl Line {
    pub(super) fn new(dialect: Dialect, limits: Limits, peers_room: Room) -> Self {
        let (last_number, state, changed, turn, is_dismissed, is_closed) = Default::default();
        Self {
            dialect,
            limits,
            peers_room,
            last_number,
            state,
            changed,
            turn,
            is_dismissed,
            is_closed,
        }
    }

    fn unlock_and_wake(mut state: MutexGuard<'_, State>) {
        let waker = state.waker.take();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }

    fn encode(&self, answer: Option<(u64, Duration)>, message: &Message) -> Result<Vec<u8>> {
        let (size, limit) = (message.body().len(), self.peers_room.max_body);
        if size > limit {
            let text = format!("the body has {size} bytes, and the other end's limit is {limit}");
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let wrong =
            |why| Error::new(ErrorKind::InvalidMessage, format!("cannot send the call: {why}"));
        self.dialect.call(answer, message).map_err(wrong)
    }

    fn has_room(&self, state: &State) -> bool {
        state.unwritten < HIGH_WATER.min(self.limits.bytes.div_ceil(2))
            && state.sent.is_below(self.peers_room.window)
    }

    /// Runs `queue` under the lock, once there is room and earlier calls have had theirs.
    async fn when_room<T>(
        &self,
        request: &Request<'_>,
        queue: impl FnOnce(MutexGuard<'_, State>) -> T,
    ) -> Result<T> {
        {
            let mut state = self.state.lock();
            state.refusal(request).map_or(Ok(()), Err)?;
            if state.waiting_for_room == 0 && self.has_room(&state) {
                return Ok(queue(state));
            }
            state.waiting_for_room += 1;
        }
        let _waiting = WaitingForRoom(self);
        let _turn = self.turn.lock().await;
        loop {
            let changed = self.changed.notified();
            {
                let state = self.state.lock();
                state.refusal(request).map_or(Ok(()), Err)?;
                if self.has_room(&state) {
                    return Ok(queue(state));
                }
            }
            changed.await;
        }
    }

    async fn until<T>(&self, holds: impl Fn(&State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(value) = holds(&self.state.lock()) {
                return value;
            }
            changed.await;
        }
    }

    /// Begins to close.
    pub(super) fn retire(&self, is_restart: bool) {
        let mut state = self.state.lock();
        state.retire(&self.dialect, is_restart);
        Self::unlock_and_wake(state);
        self.changed.notify_waiters();
    }

    /// Whether a quarter of the window is free again, and the other end should be told.
    fn owes_credit(&self, state: &State) -> bool {
        let [calls, bytes] = [self.limits.calls, self.limits.bytes].map(|it| it.div_ceil(4));
        !state.ended.is_below(Load { calls, bytes }) && state.sealed.is_none()
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Relaxed)
    }

    // The rest is for the connection's task, which needs no waking.

    pub(super) fn look(&self, waker: &Waker) -> View {
        let mut state = self.state.lock();
        if state.waker.as_ref().is_none_or(|known| !known.will_wake(waker)) {
            state.waker = Some(waker.clone());
        }
        View {
            has_output: !state.next.bytes.is_empty() || self.owes_credit(&state),
            is_retired: state.retired.is_some(),
            is_evicted: state.is_evicted,
            was_used: mem::take(&mut state.was_used),
            awaits_answers: !state.unanswered.is_empty(),
        }
    }

    /// Swaps what is to be written for `batch`, which is empty.
    pub(super) fn take(&self, batch: &mut Batch) {
        let mut state = self.state.lock();
        if self.owes_credit(&state) {
            let credit = Signal::Credit(mem::take(&mut state.ended));
            state.signal(&self.dialect, credit);
        }
        mem::swap(&mut state.next, batch);
    }

    /// Notes that a call which came in an envelope of this size has ended.
    pub(super) fn make_room(&self, size: usize) {
        if self.dialect.has_signals() {
            self.state.lock().ended.add(size);
        }
    }

    pub(super) fn credit(&self, credit: Load) {
        let mut state = self.state.lock();
        state.sent.remove(credit);
        if state.sealed.is_none() {
            state.push_backlog(self.peers_room.window);
        }
        self.changed.notify_waiters();
    }

    pub(super) fn written(&self, batch: &mut Batch) {
        let mut state = self.state.lock();
        state.unwritten -= batch.bytes.len();
        state.posted -= mem::take(&mut batch.posted);
        if state.waiting_for_room > 0 {
            self.changed.notify_waiters();
        }
    }

    /// Returns its size.
    pub(super) fn push_answer(&self, payload: &[u8]) -> usize {
        let mut state = self.state.lock();
        let size = state.push(|out| put_envelope(out, payload));
        state.next.answers += size;
        size
    }

    /// Anything else that waits is as good a sign of life, so these do not pile up.
    pub(super) fn push_sign_of_life(&self, signal: Signal) {
        let mut state = self.state.lock();
        if state.unwritten == 0 || (signal == Signal::Ping && state.next.bytes.is_empty()) {
            state.signal(&self.dialect, signal);
        }
    }

    pub(super) fn answered(&self, number: u64, answer: Answer) {
        let waiter = self.state.lock().unanswered.remove(&number);
        if let Some(waiter) = waiter {
            _ = waiter.send(Some(answer));
        }
    }

    /// Queues the end record, unless a call of ours is still under way.
    pub(super) fn try_end(&self) -> bool {
        let mut state = self.state.lock();
        let has_more = state.waiting_for_room > 0 || !state.backlog.is_empty();
        let is_quiet = state.sealed.is_some() || (state.unanswered.is_empty() && !has_more);
        if is_quiet {
            state.sealed.get_or_insert_with(ended);
            state.push(|out| Record::End.put(out));
        }
        is_quiet
    }

    /// Takes no more calls, and fails those that wait for answers. With no error, the end is orderly.
    pub(super) fn seal(&self, error: Option<&Error>) {
        let mut state = self.state.lock();
        state.retired.get_or_insert(error.is_some());
        state.sealed.get_or_insert_with(|| error.cloned().unwrap_or_else(ended));
        let unanswered = mem::take(&mut state.unanswered);
        drop((state, unanswered));
        self.changed.notify_waiters();
    }

    /// Nothing more will be written or read.
    pub(super) fn shut(&self, error: Option<&Error>) {
        let mut state = self.state.lock();
        if !self.is_closed.swap(true, Relaxed) {
            state.loss = error.cloned();
        }
        state.sealed.get_or_insert_with(|| error.cloned().unwrap_or_else(ended));
        let unwritten = (mem::take(&mut state.next), mem::take(&mut state.backlog));
        drop((state, unwritten));
        self.seal(error);
    }

    /// Frees the buffer of a session that has gone quiet.
    pub(super) fn shrink(&self) {
        let mut state = self.state.lock();
        state.next.bytes.shrink_to_fit();
        state.next.waiters.shrink_to_fit();
        state.unanswered.shrink_to_fit();
        state.backlog.shrink_to_fit();
    }
}

struct WaitingForRoom<'a>(&'a Line);

impl Drop for WaitingForRoom<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.waiting_for_room -= 1;
        Line::unlock_and_wake(state);
    }
}

/// Cancels a two-way call whose caller has left.
struct Unanswered<'a>(&'a Line, Option<u64>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        let Some(number) = self.1 else { return };
        let mut state = self.0.state.lock();
        if state.unanswered.remove(&number).is_some() {
            state.signal(&self.0.dialect, Signal::Cancel(number));
            Line::unlock_and_wake(state);
        }
    }
}

#[async_trait]
impl Channel for Line {
    async fn call(&self, request: Request<'_>) -> Result<Option<Answer>, Missed> {
        let number = request.answer_within.map(|_| self.last_number.fetch_add(1, Relaxed) + 1);
        let payload = self.encode(number.zip(request.answer_within), request.message);
        let payload = payload.map_err(Missed::Failed)?;
        let (waiter, outcome) = oneshot::channel();
        let queueing = self.when_room(&request, move |mut state| {
            state.push_call(&payload);
            match number {
                Some(number) => _ = state.unanswered.insert(number, waiter),
                None => state.next.waiters.push(waiter),
            }
            state.has_called |= request.can_move;
            if request.is_last {
                state.retire(&self.dialect, false);
                self.changed.notify_waiters();
            }
            Self::unlock_and_wake(state);
        });
        queueing.await.map_err(Missed::Unsent)?;

        let mut unanswered = Unanswered(self, number);
        let outcome = outcome.await;
        unanswered.1 = None;
        outcome.map_err(|_| {
            let why = self.state.lock().sealed.clone().unwrap_or_else(ended);
            let op = request.message.op().unwrap_or_default();
            let text = format!("`{op}` may or may not have run: {why}");
            Missed::Failed(Error::new(ErrorKind::Connection, text))
        })
    }

    fn post(&self, message: &Message) -> Result<()> {
        let payload = self.encode(None, message)?;
        let mut state = self.state.lock();
        if state.sealed.is_some() || state.is_evicted {
            return Err(ended());
        }
        state.is_evicted = state.posted >= self.limits.bytes;
        let is_evicted = state.is_evicted;
        if !is_evicted {
            state.posted += payload.len();
            state.backlog.push_back(payload);
            state.push_backlog(self.peers_room.window);
        }
        Self::unlock_and_wake(state);
        if is_evicted { Err(ended()) } else { Ok(()) }
    }

    fn close(&self) {
        self.is_dismissed.store(true, Relaxed);
        self.retire(false);
    }

    async fn retired(&self) -> bool {
        self.until(|state| state.retired).await
    }

    fn has_called(&self) -> bool {
        self.state.lock().has_called
    }

    async fn closed(&self) -> Result<()> {
        self.until(|state| self.is_closed().then(|| state.loss.clone().map_or(Ok(()), Err))).await
    }

    fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }
}
