//! Passing on what a command writes.
//!
//! Commands do not inherit our streams. If they did, their lines would mingle, and a reader that
//! left would fail every message in the queue with SIGPIPE.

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

/// The most bytes held from one pipe. A longer line is passed on in pieces.
const MAX_PIECE: usize = 64 << 10;

/// Reads one of a command's pipes in whole lines.
pub(super) struct Reader<'a, P> {
    pipe: Take<P>,
    held: Vec<u8>,
    cut_off: Pin<Box<dyn FusedFuture<Output = ()> + Send + 'a>>,
}

impl<'a, P: AsyncRead + AsFd + Unpin> Reader<'a, P> {
    /// Once `cut_off` is ready, the reader ends with what is in the pipe at that moment.
    pub(super) fn new(pipe: P, cut_off: impl Future<Output = ()> + Send + 'a) -> Self {
        Self { pipe: pipe.take(u64::MAX), held: Vec::new(), cut_off: Box::pin(cut_off.fuse()) }
    }

    /// The next lines, or `None` at the end.
    pub(super) async fn next(&mut self) -> Option<Vec<u8>> {
        loop {
            let start = self.held.len();
            let room = MAX_PIECE - start;
            self.held.reserve_exact(room);
            let mut pipe = (&mut self.pipe).take(room as u64);
            let read = tokio::select! {
                biased;
                () = &mut self.cut_off, if !self.cut_off.is_terminated() => {
                    let waiting = rustix::io::ioctl_fionread(self.pipe.get_ref());
                    self.pipe.set_limit(waiting.unwrap_or(0));
                    continue;
                }
                read = pipe.read_buf(&mut self.held) => read.unwrap_or(0),
            };
            if let Some(end) = memchr::memrchr(b'\n', &self.held[start..]) {
                let rest = self.held.split_off(start + end + 1);
                return Some(mem::replace(&mut self.held, rest));
            }
            if read == 0 || read == room {
                return Some(mem::take(&mut self.held)).filter(|piece| !piece.is_empty());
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
    /// Fails if the data is lost, unless that is because the reader wants no more.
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

/// Writes a command's errors among our logs, and so by their rules: whole lines, no control codes.
pub(super) async fn write_stderr(lines: Vec<u8>) {
    let written = spawn_blocking(move || {
        let text = String::from_utf8_lossy(&lines);
        let text: String = text.lines().map(|line| format!("{}\n", Printable(line))).collect();
        io::stderr().write_all(text.as_bytes())
    });
    // As with a log, nothing depends on it.
    _ = written.await;
}
