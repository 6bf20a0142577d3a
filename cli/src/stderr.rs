//! Our own writes to standard error, which must never hold up the runtime's thread.
//!
//! A reader that stalls would otherwise stop timers, settlements and signals with the next log line.

use std::{
    io::{self, Write},
    sync::{
        LazyLock,
        mpsc::{self, SyncSender},
    },
    thread,
    time::Duration,
};

/// The most lines that wait. Any more are dropped.
const BACKLOG: usize = 4096;
/// How long the exit waits for them.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

enum Order {
    Write(Vec<u8>),
    Flush(SyncSender<()>),
}

static WRITER: LazyLock<SyncSender<Order>> = LazyLock::new(|| {
    let (orders, inbox) = mpsc::sync_channel(BACKLOG);
    thread::spawn(move || {
        for order in inbox {
            match order {
                // If it is closed, there is nobody left to tell.
                Order::Write(line) => _ = io::stderr().write_all(&line),
                Order::Flush(done) => _ = done.send(()),
            }
        }
    });
    orders
});

/// Takes whole lines.
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        _ = WRITER.try_send(Order::Write(line.into()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let (done, flushed) = mpsc::sync_channel(1);
        // From a thread of its own, since even joining the line may block.
        thread::spawn(|| _ = WRITER.send(Order::Flush(done)));
        flushed.recv_timeout(FLUSH_TIMEOUT).map_err(io::Error::other)
    }
}
