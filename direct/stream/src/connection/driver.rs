//! The I/O loop of a session. It reads and writes until both ends have sent their end records.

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
    inbound::Inbound,
    outbound::{Batch, Outbound, Snapshot},
    timers::{ConnectionStatus, TimerEvent, Timers},
};
use crate::{
    Io,
    handshake::fault,
    io_error,
    wire::{Control, Frame, Malformed, Record},
};

/// The most bytes of one read. The buffer is on the stack, so an idle connection holds none.
const READ_SIZE: usize = 32 << 10;
/// The largest write buffer that is kept for the next batch.
const MAX_REUSED_BUFFER: usize = 64 << 10;
/// How many rounds the loop runs before it yields to other tasks.
const MAX_ROUNDS: usize = 16;
/// How long to wait for a WCF peer's end record, which it sends only when its program closes.
const SOAP_LINGER: Duration = Duration::from_secs(2);

pub(super) struct Driver {
    /// The stream, or `None` once the connection has ended.
    io: Option<Io>,
    pub(super) outbound: Arc<Outbound>,
    read_buffer: BytesMut,
    batch: Batch,
    /// How many bytes of the batch have been written.
    position: usize,
    /// How many callers we have woken since the last write.
    woken: usize,
    has_yielded: bool,
    timers: Timers,
    timer: Pin<Box<Sleep>>,
    received_goodbye: bool,
    received_end: bool,
    sent_end: bool,
    /// Set when a write has failed. Calls that the peer sent before it disconnected are still read.
    write_error: Option<Error>,
}

fn connection_lost(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Connection, format!("the connection is lost: {why}"))
}

impl Driver {
    pub(super) fn new(
        io: Io,
        read_buffer: BytesMut,
        outbound: Arc<Outbound>,
        timers: Timers,
    ) -> Self {
        Self {
            io: Some(io),
            outbound,
            read_buffer,
            batch: Batch::default(),
            position: 0,
            woken: 0,
            has_yielded: false,
            timers,
            timer: Box::pin(sleep(Duration::MAX)),
            received_goodbye: false,
            received_end: false,
            sent_end: false,
            write_error: None,
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>, inbound: &mut Inbound) -> Poll<Result<()>> {
        for _ in 0..MAX_ROUNDS {
            let now = Instant::now();
            let mut made_progress = inbound.poll(cx) | self.read(cx, inbound, now)?;
            let snapshot = self.outbound.snapshot(cx.waker());
            if snapshot.is_evicted {
                return Poll::Ready(Err(connection_lost(
                    "the other end has fallen too far behind",
                )));
            }
            inbound.failure().map_or(Ok(()), Err)?;
            if snapshot.was_used {
                self.timers.record_activity(now);
            }
            made_progress |= snapshot.is_closing && self.try_finish_close(inbound, now);
            made_progress |= ready!(self.write(cx, inbound, &snapshot, now));

            let is_writing = !self.batch.bytes.is_empty();
            match &self.write_error {
                Some(error) if self.received_end => return Poll::Ready(Err(error.clone())),
                _ if made_progress => continue,
                None if self.received_end && self.sent_end && !is_writing => {
                    return Poll::Ready(Ok(()));
                }
                _ => {}
            }
            let is_reading = !self.received_end && inbound.has_capacity();
            let is_in_use =
                snapshot.awaits_answers || self.batch.answer_bytes > 0 || !inbound.is_empty();
            let status = ConnectionStatus {
                is_reading,
                is_writing,
                is_in_use,
                partial_frame_len: self.read_buffer.len(),
            };
            match ready!(self.poll_timers(cx, status, now)) {
                Some(TimerEvent::CloseTimeout) if self.has_sent_end_to_wcf() => {
                    return Poll::Ready(Ok(()));
                }
                Some(event) => self.on_timer(event, inbound, now)?,
                None => {}
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Whether our end record has been written to a WCF peer. Such a peer may then hang up or stay
    /// connected, and never send its own.
    fn has_sent_end_to_wcf(&self) -> bool {
        let is_written = self.batch.bytes.is_empty() && self.write_error.is_none();
        self.sent_end && is_written && !self.outbound.protocol.has_control_frames()
    }

    /// Reads once from the stream, and handles as many records as there is capacity for. Returns
    /// whether it read or handled anything.
    fn read(&mut self, cx: &mut Context<'_>, inbound: &mut Inbound, now: Instant) -> Result<bool> {
        let had_records = self.handle_records(inbound, now)?;
        let Some(io) = self.io.as_mut().filter(|_| !self.received_end && inbound.has_capacity())
        else {
            return Ok(had_records);
        };
        let mut bytes = [MaybeUninit::uninit(); READ_SIZE];
        let mut bytes = ReadBuf::uninit(&mut bytes);
        let Poll::Ready(result) = Pin::new(&mut **io).poll_read(cx, &mut bytes) else {
            return Ok(had_records);
        };
        match result {
            Ok(()) if !bytes.filled().is_empty() => {}
            _ if self.has_sent_end_to_wcf() => self.received_end = true,
            Ok(()) => return Err(connection_lost("the other end has hung up")),
            Err(error) => return Err(connection_lost(error)),
        }
        self.timers.last_read = now;
        self.read_buffer.extend_from_slice(bytes.filled());
        self.handle_records(inbound, now).map(|_| true)
    }

    fn handle_records(&mut self, inbound: &mut Inbound, now: Instant) -> Result<bool> {
        let (mut had_any, limit) = (false, self.outbound.limits.max_message_size);
        while !self.received_end && inbound.has_capacity() {
            match Record::take(&mut self.read_buffer, self.outbound.protocol.max_envelope(limit)) {
                Ok(None) => break,
                Ok(Some(Record::Envelope(payload))) => {
                    self.handle_envelope(&payload, inbound, now)?
                }
                Ok(Some(Record::End)) => {
                    self.received_end = true;
                    self.outbound.stop_sending(None);
                }
                Ok(Some(Record::Fault(fault))) => return Err(fault::read(&fault)),
                Ok(Some(_)) => return Err(connection_lost("a record is out of turn")),
                Err(Malformed::Other(why)) => return Err(connection_lost(why)),
                Err(Malformed::TooLarge(size)) => {
                    let text = format!("a message of {size} bytes came, and the limit is {limit}");
                    return Err(Error::new(ErrorKind::TooLarge, text));
                }
            }
            (had_any, self.timers.frame_started) = (true, None);
        }
        if had_any && self.read_buffer.is_empty() {
            self.read_buffer = BytesMut::new();
        }
        Ok(had_any)
    }

    fn handle_envelope(
        &mut self,
        payload: &Bytes,
        inbound: &mut Inbound,
        now: Instant,
    ) -> Result<()> {
        match self.outbound.protocol.read(payload, inbound.service()).map_err(connection_lost)? {
            // The call crossed our end record, which tells its caller that no answer will come.
            Some(Frame::Call { call_id: Some(_), .. }) if self.sent_end => {}
            Some(Frame::Call { call_id, timeout, operation, message }) => {
                self.timers.record_activity(now);
                inbound
                    .push(call_id, timeout, operation, message, payload.len())
                    .map_err(connection_lost)?;
            }
            Some(Frame::Answer(number, answer)) => {
                self.timers.record_activity(now);
                self.woken += 1;
                self.outbound.on_answer(number, answer);
            }
            Some(Frame::Control(Control::Cancel(number))) => inbound.cancel(number),
            Some(Frame::Control(Control::Credit(credit))) => self.outbound.on_credit(credit),
            Some(Frame::Control(Control::Ping)) => self.outbound.push_keep_alive(Control::Pong),
            Some(Frame::Control(Control::Goodbye { is_restart })) => {
                self.received_goodbye = true;
                self.outbound.begin_close(is_restart);
            }
            Some(Frame::Control(Control::Pong)) | None => {}
        }
        Ok(())
    }

    /// Queues the end record once no call is in flight and no more can arrive. Returns whether it
    /// was queued.
    fn try_finish_close(&mut self, inbound: &mut Inbound, now: Instant) -> bool {
        self.timers.close_by(now + self.outbound.limits.drain);
        let has_control_frames = self.outbound.protocol.has_control_frames();
        // A WCF peer cannot be told to stop calling, and overlapping calls would delay the close.
        inbound.refuses_two_way = !has_control_frames;
        let is_agreed = self.received_goodbye || self.received_end || !has_control_frames;
        if self.sent_end || !is_agreed || !inbound.is_empty() || !self.outbound.try_end() {
            return false;
        }
        if !has_control_frames {
            self.timers.close_by(now + SOAP_LINGER);
        }
        self.sent_end = true;
        true
    }

    /// Writes the current batch, and returns whether it is finished. `Pending` only means that the
    /// task yields, so that other tasks can add to the batch.
    fn write(
        &mut self,
        cx: &mut Context<'_>,
        inbound: &mut Inbound,
        snapshot: &Snapshot,
        now: Instant,
    ) -> Poll<bool> {
        if self.batch.bytes.is_empty() {
            if !snapshot.has_output {
                return Poll::Ready(false);
            }
            // Tokio runs a woken task next, so without a yield each call would get its own write.
            if (self.woken > 1 || inbound.has_tasks()) && !mem::replace(&mut self.has_yielded, true)
            {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            (self.woken, self.has_yielded, self.timers.last_write) = (0, false, now);
            self.outbound.take_batch(&mut self.batch);
        }
        let Poll::Ready(result) = self.write_batch(cx, now) else { return Poll::Ready(false) };
        if let Err(error) = result {
            let error = io_error("the connection is lost")(error);
            self.outbound.stop_sending(Some(self.write_error.get_or_insert(error)));
        }
        self.outbound.on_batch_written(&mut self.batch);
        let Batch { bytes, answer_bytes, waiters, .. } = &mut self.batch;
        inbound.on_answers_written(mem::take(answer_bytes));
        self.woken += waiters.len();
        waiters.drain(..).filter(|_| self.write_error.is_none()).for_each(|it| _ = it.send(None));
        *bytes = if bytes.capacity() > MAX_REUSED_BUFFER { Vec::new() } else { mem::take(bytes) };
        bytes.clear();
        self.position = 0;
        Poll::Ready(true)
    }

    fn write_batch(&mut self, cx: &mut Context<'_>, now: Instant) -> Poll<io::Result<()>> {
        let Some(io) = self.io.as_mut().filter(|_| self.write_error.is_none()) else {
            return Poll::Ready(Ok(()));
        };
        while let rest @ [_, ..] = &self.batch.bytes[self.position..] {
            match ready!(Pin::new(&mut **io).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => (self.position, self.timers.last_write) = (self.position + length, now),
            }
        }
        Pin::new(&mut **io).poll_flush(cx)
    }

    /// Returns the timer event that is due, or waits for the next. A running timer is reset only to
    /// an earlier time, so a busy connection seldom touches it.
    fn poll_timers(
        &mut self,
        cx: &mut Context<'_>,
        status: ConnectionStatus,
        now: Instant,
    ) -> Poll<Option<TimerEvent>> {
        let Some((at, event)) = self.timers.next(status, now) else { return Poll::Pending };
        if at <= now {
            return Poll::Ready(Some(event));
        }
        if at < self.timer.deadline() || self.timer.is_elapsed() {
            self.timer.as_mut().reset(at);
        }
        self.timer.as_mut().poll(cx).map(|()| None)
    }

    fn on_timer(&mut self, event: TimerEvent, inbound: &mut Inbound, now: Instant) -> Result<()> {
        self.timers.on_fired(event, now);
        match event {
            TimerEvent::CloseTimeout => {
                return Err(connection_lost("its calls did not finish in time for its close"));
            }
            TimerEvent::PingTimeout => {
                return Err(connection_lost("the other end has not answered our pings"));
            }
            TimerEvent::WriteTimeout => {
                return Err(connection_lost("the other end has stopped reading"));
            }
            TimerEvent::FrameTimeout => return Err(connection_lost("a message came too slowly")),
            TimerEvent::IdleTimeout => self.outbound.begin_close(false),
            TimerEvent::Ping => self.outbound.push_keep_alive(Control::Ping),
            TimerEvent::Heartbeat => self.outbound.push_keep_alive(Control::Pong),
            TimerEvent::ShrinkBuffers => {
                self.batch.bytes.shrink_to_fit();
                self.batch.waiters.shrink_to_fit();
                self.outbound.shrink();
                inbound.shrink();
            }
        }
        Ok(())
    }

    /// Fails the calls in flight. Returns the stream, unless a batch is only partly written.
    pub(super) fn end(mut self, error: Option<&Error>) -> Option<Io> {
        self.outbound.on_disconnect(error);
        self.io.take().filter(|_| self.position == 0)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.outbound.on_disconnect(Some(&connection_lost("the host has stopped")));
    }
}
