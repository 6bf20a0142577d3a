//! Forwards what a command writes.
//!
//! Commands do not inherit the worker's streams. If they did, their lines would interleave, and a
//! reader that closed its pipe would fail every message in the queue with SIGPIPE.

use std::{
    io::{self, Write},
    mem,
    os::fd::AsFd,
    pin::Pin,
};

use futures_util::future::{FusedFuture, FutureExt};
use tokio::{
    io::{AsyncRead, AsyncReadExt, Take},
    sync::SetOnce,
    task::spawn_blocking,
};

use crate::terminal::Printable;

/// The most bytes buffered from one pipe. A longer line is forwarded in chunks.
const MAX_CHUNK: usize = 64 << 10;

/// Reads one of a command's pipes in whole lines.
pub(super) struct LineReader<'a, P> {
    pipe: Take<P>,
    buffer: Vec<u8>,
    cutoff: Pin<Box<dyn FusedFuture<Output = ()> + Send + 'a>>,
}

impl<'a, P: AsyncRead + AsFd + Unpin> LineReader<'a, P> {
    /// Once `cutoff` completes, the reader returns what is in the pipe at that moment, and then
    /// ends.
    pub(super) fn new(pipe: P, cutoff: impl Future<Output = ()> + Send + 'a) -> Self {
        Self { pipe: pipe.take(u64::MAX), buffer: Vec::new(), cutoff: Box::pin(cutoff.fuse()) }
    }

    /// The next lines, or `None` at the end.
    pub(super) async fn next(&mut self) -> Option<Vec<u8>> {
        loop {
            let start = self.buffer.len();
            let capacity = MAX_CHUNK - start;
            self.buffer.reserve_exact(capacity);
            let mut pipe = (&mut self.pipe).take(capacity as u64);
            let read = tokio::select! {
                biased;
                () = &mut self.cutoff, if !self.cutoff.is_terminated() => {
                    let waiting = rustix::io::ioctl_fionread(self.pipe.get_ref());
                    self.pipe.set_limit(waiting.unwrap_or(0));
                    continue;
                }
                read = pipe.read_buf(&mut self.buffer) => read.unwrap_or(0),
            };
            if let Some(end) = memchr::memrchr(b'\n', &self.buffer[start..]) {
                let rest = self.buffer.split_off(start + end + 1);
                return Some(mem::replace(&mut self.buffer, rest));
            }
            if read == 0 || read == capacity {
                return Some(mem::take(&mut self.buffer)).filter(|chunk| !chunk.is_empty());
            }
        }
    }
}

/// Our standard output, which carries the commands' data byte for byte.
#[derive(Default)]
pub(super) struct Stdout {
    error: SetOnce<io::Error>,
}

impl Stdout {
    /// Fails if the data could not be written, unless the reader has closed the pipe.
    pub(super) async fn write(&self, data: Vec<u8>) -> Result<(), String> {
        let written = spawn_blocking(move || {
            let mut stdout = io::stdout().lock();
            stdout.write_all(&data).and_then(|()| stdout.flush())
        });
        if let Err(error) = written.await.map_err(io::Error::from).flatten() {
            _ = self.error.set(error);
        }
        self.check()
    }

    /// Waits until a write has failed.
    pub(super) async fn broken(&self) {
        self.error.wait().await;
    }

    pub(super) fn check(&self) -> Result<(), String> {
        match self.error.get().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
            Some(error) => Err(format!("cannot write to standard output: {error}")),
            None => Ok(()),
        }
    }
}

/// Writes a command's standard error among the worker's logs, and so by the same rules: whole
/// lines, with control codes escaped.
pub(super) async fn write_stderr(lines: Vec<u8>) {
    let written = spawn_blocking(move || {
        let text = String::from_utf8_lossy(&lines);
        let text: String = text.lines().map(|line| format!("{}\n", Printable(line))).collect();
        io::stderr().write_all(text.as_bytes())
    });
    // As with a log line, a failed write is ignored.
    _ = written.await;
}
