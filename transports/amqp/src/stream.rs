//! The byte stream that lapin reads, with each frame [mended](crate::mend) on its way.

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

use crate::mend::{Next, frame_limit, next_frame, shrink};

const BUFFER: usize = 64 << 10;

pub(crate) struct Mended {
    inner: AsyncTcpStream<Compat<TcpStream>>,
    /// It grows to the largest frame. `start..checked` is mended, and `checked..end` is not yet.
    buffer: Vec<u8>,
    start: usize,
    checked: usize,
    end: usize,
    frame_limit: Option<usize>,
}

impl Mended {
    pub(crate) fn new(inner: AsyncTcpStream<Compat<TcpStream>>) -> Self {
        Self { inner, buffer: vec![0; BUFFER], start: 0, checked: 0, end: 0, frame_limit: None }
    }

    /// Mends every whole frame. Returns how long the next one is, as far as is known.
    fn check(&mut self) -> usize {
        loop {
            match next_frame(&mut self.buffer[self.checked..self.end]) {
                Next::Frame(length) => self.pass(length),
                Next::Foreign => self.checked = self.end,
                Next::Incomplete(length) => return length,
            }
        }
    }

    /// Lets the next frame through, within the broker's own limit.
    fn pass(&mut self, length: usize) {
        let (start, next) = (self.checked, self.checked + length);
        let frame = &mut self.buffer[start..next];
        self.frame_limit = self.frame_limit.or_else(|| frame_limit(frame));
        self.checked = next;
        if let Some(shrunk) = self.frame_limit.and_then(|limit| shrink(frame, limit)) {
            frame[..shrunk.len()].copy_from_slice(&shrunk);
            self.checked = start + shrunk.len();
            self.buffer.copy_within(next..self.end, self.checked);
            self.end -= next - self.checked;
        }
    }
}

impl AsyncRead for Mended {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        while this.start == this.checked {
            this.buffer.copy_within(this.start..this.end, 0);
            (this.start, this.checked, this.end) = (0, 0, this.end - this.start);
            let read =
                ready!(Pin::new(&mut this.inner).poll_read(cx, &mut this.buffer[this.end..]))?;
            if read == 0 {
                return Poll::Ready(Ok(0));
            }
            this.end += read;
            let needed = this.check();
            this.buffer.resize(needed.max(this.buffer.len()), 0);
        }
        let count = out.len().min(this.checked - this.start);
        out[..count].copy_from_slice(&this.buffer[this.start..][..count]);
        this.start += count;
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for Mended {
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

/// The current tokio runtime, as lapin needs it.
pub(crate) fn runtime() -> Runtime<RuntimeParts<Tokio, Timers>> {
    Runtime::new(RuntimeParts::new(Tokio::current(), Timers(Tokio::current())))
}

/// lapin takes its stream's type from its reactor. This one has tokio's timers and opens nothing,
/// as the stream is handed over ready-made.
#[derive(Clone, Debug)]
pub(crate) struct Timers(Tokio);

impl Reactor for Timers {
    type TcpStream = Mended;
    type Sleep = tokio::time::Sleep;

    fn register<H: Read + Write + Send + 'static>(
        &self,
        _: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        Err::<Mended, _>(io::ErrorKind::Unsupported.into())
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
    ) -> impl Future<Output = io::Result<Mended>> + Send + 'static {
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }
}
