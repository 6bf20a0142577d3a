//! Writes data to standard output. The writes run off the runtime's thread, since a reader may
//! stall.

use std::{
    fmt, future,
    io::{self, Write},
    os::fd::AsFd,
};

use tokio::{io::Interest, net::unix::pipe, task::spawn_blocking};

use crate::{failure::Failure, signals::Signals};

/// Whether standard output still has a reader. A reader that has closed its pipe is not a failure.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ReaderState {
    Open,
    Closed,
}

/// Writes a command's one line of result. If that fails, the error repeats the line so that it is
/// not lost.
pub(crate) async fn print(line: impl fmt::Display, signals: &mut Signals) -> Result<(), Failure> {
    let written = signals.race(try_write(format!("{line}\n").into())).await;
    match written.unwrap_or_else(|| Err(io::Error::other("interrupted"))) {
        Ok(_) => Ok(()),
        Err(why) => Err(Failure::new(format!("cannot write `{line}` to standard output: {why}"))),
    }
}

pub(crate) async fn write(lines: Vec<u8>) -> Result<ReaderState, Failure> {
    let written = try_write(lines).await;
    written.map_err(|why| Failure::new(format!("cannot write to standard output: {why}")))
}

async fn try_write(lines: Vec<u8>) -> io::Result<ReaderState> {
    match spawn_blocking(move || io::stdout().write_all(&lines)).await? {
        Ok(()) => Ok(ReaderState::Open),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(ReaderState::Closed),
        Err(error) => Err(error),
    }
}

/// Waits until the reader closes the pipe. Never returns if the system reports that only on the
/// next write.
pub(crate) async fn reader_closed() {
    // The checked conversion would make the pipe non-blocking, also for other processes that share
    // it.
    match io::stdout().as_fd().try_clone_to_owned().and_then(pipe::Sender::from_owned_fd_unchecked)
    {
        Ok(pipe) if pipe.ready(Interest::ERROR).await.is_ok() => {}
        _ => future::pending().await,
    }
}
