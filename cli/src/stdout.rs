//! Data, on standard output. It is written off the runtime's thread, since a reader may stall.

use std::{
    fmt, future,
    io::{self, Write},
    os::fd::AsFd,
};

use tokio::{io::Interest, net::unix::pipe, task::spawn_blocking};

use crate::{failure::Failure, signals::Signals};

/// Whether anyone still reads. One who has left is no failure.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reader {
    Reads,
    Left,
}

/// Writes a command's one line of result, which a failure repeats so that it is not lost.
pub(crate) async fn print(line: impl fmt::Display, signals: &mut Signals) -> Result<(), Failure> {
    let written = signals.race(try_write(format!("{line}\n").into())).await;
    match written.unwrap_or_else(|| Err(io::Error::other("interrupted"))) {
        Ok(_) => Ok(()),
        Err(why) => Err(Failure::new(format!("cannot write `{line}` to standard output: {why}"))),
    }
}

pub(crate) async fn write(lines: Vec<u8>) -> Result<Reader, Failure> {
    let written = try_write(lines).await;
    written.map_err(|why| Failure::new(format!("cannot write to standard output: {why}")))
}

async fn try_write(lines: Vec<u8>) -> io::Result<Reader> {
    match spawn_blocking(move || io::stdout().write_all(&lines)).await? {
        Ok(()) => Ok(Reader::Reads),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(Reader::Left),
        Err(error) => Err(error),
    }
}

/// Waits until a pipe's reader leaves, where the system tells that before the next write.
pub(crate) async fn reader_left() {
    // The checked way would make the pipe non-blocking, also for others who share it.
    match io::stdout().as_fd().try_clone_to_owned().and_then(pipe::Sender::from_owned_fd_unchecked)
    {
        Ok(pipe) if pipe.ready(Interest::ERROR).await.is_ok() => {}
        _ => future::pending().await,
    }
}
