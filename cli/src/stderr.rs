//! Our own writes to standard error, which must never hold up the runtime's thread.
//!
//! A reader that stalls would otherwise stop timers, settlements and signals with the next log line.

use std::{
    fmt,
    io::{self, Write},
    sync::{
        LazyLock,
        mpsc::{self, Receiver, SyncSender},
    },
    thread,
    time::Duration,
};

use indicatif::{ProgressBar, ProgressStyle};

use crate::terminal::Printable;

/// The most lines that wait. Any more are dropped.
const BACKLOG: usize = 4096;
/// How long the exit waits for them.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

const BAR: &str = "{wide_bar} {human_pos}/{human_len}, {eta} left";
const SPINNER: &str = "{spinner} {human_pos} so far, in {elapsed}";

enum Order {
    Write(Vec<u8>),
    Progress(u64, Option<u64>),
    /// This also takes the progress bar away.
    Flush(SyncSender<()>),
}

static WRITER: LazyLock<SyncSender<Order>> = LazyLock::new(|| {
    let (orders, inbox) = mpsc::sync_channel(BACKLOG);
    thread::spawn(|| serve(inbox));
    orders
});

fn serve(inbox: Receiver<Order>) {
    let mut bar = None::<ProgressBar>;
    for order in inbox {
        match order {
            Order::Write(line) => {
                // If it is closed, there is nobody left to tell.
                let write = || _ = io::stderr().write_all(&line);
                bar.as_ref().map_or_else(write, |bar| bar.suspend(write));
            }
            Order::Progress(done, total) => {
                let bar = bar.get_or_insert_with(|| new_bar(total));
                total.inspect(|&total| bar.set_length(total));
                bar.set_position(done);
            }
            Order::Flush(done) => {
                bar.take().inspect(ProgressBar::finish_and_clear);
                _ = done.send(());
            }
        }
    }
}

/// It draws itself only on a terminal.
fn new_bar(total: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(if total.is_some() { BAR } else { SPINNER });
    ProgressBar::no_length().with_style(style.expect("the templates are valid"))
}

/// Tells the user something that is neither data nor a failure.
pub(crate) fn note(text: impl fmt::Display) {
    _ = Stderr.write_all(format!("note: {}\n", Printable(&text.to_string())).as_bytes());
}

/// Shows how far the work is, below the logs, until the next flush.
pub(crate) fn progress(done: u64, total: Option<u64>) {
    _ = WRITER.try_send(Order::Progress(done, total));
}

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
