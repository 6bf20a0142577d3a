//! The socket wrapper that [sanitizes](super::sanitize) each frame before lapin reads it.

use std::{
    io::{self, IoSlice, Read, Write},
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use async_compat::Compat;
use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures_util::{AsyncRead, AsyncWrite, Stream};
use lapin::AsyncTcpStream;
use tokio::net::TcpStream;

use super::sanitize::{NextFrame, frame_limit, next_frame, shrink};

const INITIAL_BUFFER_SIZE: usize = 64 << 10;

pub(crate) struct SanitizedStream {
    inner: AsyncTcpStream<Compat<TcpStream>>,
    /// The read buffer, which grows to fit the largest frame. The bytes in `start..sanitized` are
    /// ready for lapin, and those in `sanitized..end` are not yet.
    buffer: Vec<u8>,
    start: usize,
    sanitized: usize,
    end: usize,
    frame_limit: Option<usize>,
}

impl SanitizedStream {
    pub(crate) fn new(inner: AsyncTcpStream<Compat<TcpStream>>) -> Self {
        Self {
            inner,
            buffer: vec![0; INITIAL_BUFFER_SIZE],
            start: 0,
            sanitized: 0,
            end: 0,
            frame_limit: None,
        }
    }

    /// Sanitizes every complete frame in the buffer. Returns the length of the next frame, as far
    /// as it is known.
    fn sanitize_frames(&mut self) -> usize {
        loop {
            match next_frame(&mut self.buffer[self.sanitized..self.end]) {
                NextFrame::Frame(length) => self.release_frame(length),
                NextFrame::NotAmqp => self.sanitized = self.end,
                NextFrame::Incomplete(length) => return length,
            }
        }
    }

    /// Makes the next frame readable, after shrinking it to the broker's frame size limit if
    /// needed.
    fn release_frame(&mut self, length: usize) {
        let (start, next) = (self.sanitized, self.sanitized + length);
        let frame = &mut self.buffer[start..next];
        self.frame_limit = self.frame_limit.or_else(|| frame_limit(frame));
        self.sanitized = next;
        if let Some(shrunk) = self.frame_limit.and_then(|limit| shrink(frame, limit)) {
            frame[..shrunk.len()].copy_from_slice(&shrunk);
            self.sanitized = start + shrunk.len();
            self.buffer.copy_within(next..self.end, self.sanitized);
            self.end -= next - self.sanitized;
        }
    }
}

impl AsyncRead for SanitizedStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        while this.start == this.sanitized {
            this.buffer.copy_within(this.start..this.end, 0);
            (this.start, this.sanitized, this.end) = (0, 0, this.end - this.start);
            let read =
                ready!(Pin::new(&mut this.inner).poll_read(cx, &mut this.buffer[this.end..]))?;
            if read == 0 {
                return Poll::Ready(Ok(0));
            }
            this.end += read;
            let needed = this.sanitize_frames();
            this.buffer.resize(needed.max(this.buffer.len()), 0);
        }
        let count = out.len().min(this.sanitized - this.start);
        out[..count].copy_from_slice(&this.buffer[this.start..][..count]);
        this.start += count;
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for SanitizedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(cx, slices)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}

/// Wraps the current tokio runtime for lapin.
pub(crate) fn runtime() -> Runtime<RuntimeParts<Tokio, TimerReactor>> {
    Runtime::new(RuntimeParts::new(Tokio::current(), TimerReactor(Tokio::current())))
}

/// A reactor that provides tokio's timers and opens no sockets. It exists because lapin takes its
/// stream type from its reactor. The stream itself is given to lapin already connected.
#[derive(Clone, Debug)]
pub(crate) struct TimerReactor(Tokio);

impl Reactor for TimerReactor {
    type TcpStream = SanitizedStream;
    type Sleep = tokio::time::Sleep;

    fn register<H: Read + Write + Send + 'static>(
        &self,
        _: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        Err::<SanitizedStream, _>(io::ErrorKind::Unsupported.into())
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, period: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<SanitizedStream>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
