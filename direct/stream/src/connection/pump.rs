//! Moves a session's bytes in both directions, until both ends have said that they are done.

use std::{
    io,
    mem::{self, MaybeUninit},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use tokio::{
    io::ReadBuf,
    time::{Instant, Sleep, sleep},
};
use wirecall_core::{Error, ErrorKind, Result};

use super::{
    calls::Calls,
    line::{Batch, Line, View},
    watch::{Alarm, Facts, Watch},
};
use crate::{
    Io, failed,
    handshake::refusal,
    wire::{Frame, Malformed, Record, Signal},
};

/// The most bytes of one read. They land on the stack, so an idle connection has no buffer.
const READ: usize = 32 << 10;
/// The largest write buffer that is used again.
const KEPT: usize = 64 << 10;
/// How often it goes round before other tasks get a turn.
const ROUNDS: usize = 16;
/// How long to wait for a WCF peer's end record, which it sends only when its program closes.
const SOAP_LINGER: Duration = Duration::from_secs(2);

pub(super) struct Pump {
    /// `None` once it has ended.
    io: Option<Io>,
    pub(super) line: Arc<Line>,
    inbox: BytesMut,
    batch: Batch,
    /// How much of the batch the stream has taken.
    position: usize,
    /// How many callers we have woken since the last write.
    woken: usize,
    has_yielded: bool,
    watch: Watch,
    timer: Pin<Box<Sleep>>,
    heard_goodbye: bool,
    heard_end: bool,
    said_end: bool,
    /// Writing has failed. The calls that the other end sent before it left are still read.
    broken: Option<Error>,
}

fn lost(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Connection, format!("the connection is lost: {why}"))
}

impl Pump {
    pub(super) fn new(io: Io, inbox: BytesMut, line: Arc<Line>, watch: Watch) -> Self {
        Self {
            io: Some(io),
            line,
            inbox,
            batch: Batch::default(),
            position: 0,
            woken: 0,
            has_yielded: false,
            watch,
            timer: Box::pin(sleep(Duration::MAX)),
            heard_goodbye: false,
            heard_end: false,
            said_end: false,
            broken: None,
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>, calls: &mut Calls) -> Poll<Result<()>> {
        for _ in 0..ROUNDS {
            let now = Instant::now();
            let mut has_moved = calls.poll(cx) | self.read(cx, calls, now)?;
            let view = self.line.look(cx.waker());
            if view.is_evicted {
                return Poll::Ready(Err(lost("the other end has fallen too far behind")));
            }
            calls.failure().map_or(Ok(()), Err)?;
            if view.was_used {
                self.watch.note_use(now);
            }
            has_moved |= view.is_retired && self.wind_down(calls, now);
            has_moved |= ready!(self.write(cx, calls, &view, now));

            let is_writing = !self.batch.bytes.is_empty();
            match &self.broken {
                Some(error) if self.heard_end => return Poll::Ready(Err(error.clone())),
                _ if has_moved => continue,
                None if self.heard_end && self.said_end && !is_writing => {
                    return Poll::Ready(Ok(()));
                }
                _ => {}
            }
            let is_reading = !self.heard_end && calls.have_room();
            let is_in_use = view.awaits_answers || self.batch.answers > 0 || !calls.is_empty();
            let facts = Facts { is_reading, is_writing, is_in_use, partial: self.inbox.len() };
            match ready!(self.alarm(cx, facts, now)) {
                Some(Alarm::Overdue) if self.has_said_all_to_wcf() => return Poll::Ready(Ok(())),
                Some(alarm) => self.act(alarm, calls, now)?,
                None => {}
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// WCF may hang up, or stay, in place of its end record.
    fn has_said_all_to_wcf(&self) -> bool {
        let is_written = self.batch.bytes.is_empty() && self.broken.is_none();
        self.said_end && is_written && !self.line.dialect.has_signals()
    }

    /// Takes the records that there is room for, with one read. Returns whether there were any bytes.
    fn read(&mut self, cx: &mut Context<'_>, calls: &mut Calls, now: Instant) -> Result<bool> {
        let had_records = self.take_records(calls, now)?;
        let Some(io) = self.io.as_mut().filter(|_| !self.heard_end && calls.have_room()) else {
            return Ok(had_records);
        };
        let mut bytes = [MaybeUninit::uninit(); READ];
        let mut bytes = ReadBuf::uninit(&mut bytes);
        let Poll::Ready(result) = Pin::new(&mut **io).poll_read(cx, &mut bytes) else {
            return Ok(had_records);
        };
        match result {
            Ok(()) if !bytes.filled().is_empty() => {}
            _ if self.has_said_all_to_wcf() => self.heard_end = true,
            Ok(()) => return Err(lost("the other end has hung up")),
            Err(error) => return Err(lost(error)),
        }
        self.watch.heard = now;
        self.inbox.extend_from_slice(bytes.filled());
        self.take_records(calls, now).map(|_| true)
    }

    fn take_records(&mut self, calls: &mut Calls, now: Instant) -> Result<bool> {
        let (mut had_any, limit) = (false, self.line.limits.max_message_size);
        while !self.heard_end && calls.have_room() {
            match Record::take(&mut self.inbox, self.line.dialect.max_envelope(limit)) {
                Ok(None) => break,
                Ok(Some(Record::Envelope(payload))) => self.take_envelope(&payload, calls, now)?,
                Ok(Some(Record::End)) => {
                    self.heard_end = true;
                    self.line.seal(None);
                }
                Ok(Some(Record::Fault(fault))) => return Err(refusal::read(&fault)),
                Ok(Some(_)) => return Err(lost("a record is out of turn")),
                Err(Malformed::Other(why)) => return Err(lost(why)),
                Err(Malformed::TooLarge(size)) => {
                    let text = format!("a message of {size} bytes came, and the limit is {limit}");
                    return Err(Error::new(ErrorKind::TooLarge, text));
                }
            }
            (had_any, self.watch.frame_began) = (true, None);
        }
        if had_any && self.inbox.is_empty() {
            self.inbox = BytesMut::new();
        }
        Ok(had_any)
    }

    fn take_envelope(&mut self, payload: &Bytes, calls: &mut Calls, now: Instant) -> Result<()> {
        match self.line.dialect.read(payload, calls.service()).map_err(lost)? {
            // It has crossed our end record, from which its caller learns that no answer comes.
            Some(Frame::Call { tag: Some(_), .. }) if self.said_end => {}
            Some(Frame::Call { tag, timeout, operation, message }) => {
                self.watch.note_use(now);
                calls.push(tag, timeout, operation, message, payload.len()).map_err(lost)?;
            }
            Some(Frame::Answer(number, answer)) => {
                self.watch.note_use(now);
                self.woken += 1;
                self.line.answered(number, answer);
            }
            Some(Frame::Signal(Signal::Cancel(number))) => calls.cancel(number),
            Some(Frame::Signal(Signal::Credit(credit))) => self.line.credit(credit),
            Some(Frame::Signal(Signal::Ping)) => self.line.push_sign_of_life(Signal::Pong),
            Some(Frame::Signal(Signal::Goodbye { is_restart })) => {
                self.heard_goodbye = true;
                self.line.retire(is_restart);
            }
            Some(Frame::Signal(Signal::Pong)) | None => {}
        }
        Ok(())
    }

    /// Queues the end record once no call can come or is under way. Returns whether it has.
    fn wind_down(&mut self, calls: &mut Calls, now: Instant) -> bool {
        self.watch.close_by(now + self.line.limits.drain);
        let has_signals = self.line.dialect.has_signals();
        // WCF cannot be asked to call no more, and calls that overlap would hold up the close.
        calls.refuses_two_way = !has_signals;
        let is_agreed = self.heard_goodbye || self.heard_end || !has_signals;
        if self.said_end || !is_agreed || !calls.is_empty() || !self.line.try_end() {
            return false;
        }
        if !has_signals {
            self.watch.close_by(now + SOAP_LINGER);
        }
        self.said_end = true;
        true
    }

    /// Returns whether a batch is done. It is pending only to give other tasks a turn.
    fn write(
        &mut self,
        cx: &mut Context<'_>,
        calls: &mut Calls,
        view: &View,
        now: Instant,
    ) -> Poll<bool> {
        if self.batch.bytes.is_empty() {
            if !view.has_output {
                return Poll::Ready(false);
            }
            // A task that is woken runs next, so without this each call would get a write of its own.
            if (self.woken > 1 || calls.are_running()) && !mem::replace(&mut self.has_yielded, true)
            {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            (self.woken, self.has_yielded, self.watch.wrote) = (0, false, now);
            self.line.take(&mut self.batch);
        }
        let Poll::Ready(result) = self.write_batch(cx, now) else { return Poll::Ready(false) };
        if let Err(error) = result {
            let error = failed("the connection is lost")(error);
            self.line.seal(Some(self.broken.get_or_insert(error)));
        }
        self.line.written(&mut self.batch);
        let Batch { bytes, answers, waiters, .. } = &mut self.batch;
        calls.paid(mem::take(answers));
        self.woken += waiters.len();
        waiters.drain(..).filter(|_| self.broken.is_none()).for_each(|it| _ = it.send(None));
        *bytes = if bytes.capacity() > KEPT { Vec::new() } else { mem::take(bytes) };
        bytes.clear();
        self.position = 0;
        Poll::Ready(true)
    }

    fn write_batch(&mut self, cx: &mut Context<'_>, now: Instant) -> Poll<io::Result<()>> {
        let Some(io) = self.io.as_mut().filter(|_| self.broken.is_none()) else {
            return Poll::Ready(Ok(()));
        };
        while let rest @ [_, ..] = &self.batch.bytes[self.position..] {
            match ready!(Pin::new(&mut **io).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => (self.position, self.watch.wrote) = (self.position + length, now),
            }
        }
        Pin::new(&mut **io).poll_flush(cx)
    }

    /// The timer is moved only to be earlier, so a busy connection seldom touches it.
    fn alarm(&mut self, cx: &mut Context<'_>, facts: Facts, now: Instant) -> Poll<Option<Alarm>> {
        let Some((at, alarm)) = self.watch.next(facts, now) else { return Poll::Pending };
        if at <= now {
            return Poll::Ready(Some(alarm));
        }
        if at < self.timer.deadline() || self.timer.is_elapsed() {
            self.timer.as_mut().reset(at);
        }
        self.timer.as_mut().poll(cx).map(|()| None)
    }

    fn act(&mut self, alarm: Alarm, calls: &mut Calls, now: Instant) -> Result<()> {
        self.watch.sounded(alarm, now);
        match alarm {
            Alarm::Overdue => return Err(lost("its calls did not finish in time for its close")),
            Alarm::Silent => return Err(lost("the other end has not answered our pings")),
            Alarm::Stalled => return Err(lost("the other end has stopped reading")),
            Alarm::Drip => return Err(lost("a message came too slowly")),
            Alarm::Idle => self.line.retire(false),
            Alarm::Ping => self.line.push_sign_of_life(Signal::Ping),
            Alarm::Heartbeat => self.line.push_sign_of_life(Signal::Pong),
            Alarm::Tidy => {
                self.batch.bytes.shrink_to_fit();
                self.batch.waiters.shrink_to_fit();
                self.line.shrink();
                calls.shrink();
            }
        }
        Ok(())
    }

    /// Fails the calls that are under way. Returns the stream, unless it is in the midst of a record.
    pub(super) fn end(mut self, error: Option<&Error>) -> Option<Io> {
        self.line.shut(error);
        self.io.take().filter(|_| self.position == 0)
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.line.shut(Some(&lost("the host has stopped")));
    }
}
