//! Writes logs, notes and the progress bar to standard error, on a thread of its own.
//!
//! If the runtime's thread wrote them, a stalled reader would stop timers, settlements and signal
//! handling at the next log line.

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

/// The most lines that can wait to be written. Further lines are dropped.
const BACKLOG: usize = 4096;
/// How long the process waits at exit for queued lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

const BAR: &str = "{wide_bar} {human_pos}/{human_len}, {eta} left";
const SPINNER: &str = "{spinner} {human_pos} so far, in {elapsed}";

enum Request {
    Write(Vec<u8>),
    Progress(u64, Option<u64>),
    /// Replies once all earlier lines are written, and removes the progress bar.
    Flush(SyncSender<()>),
}

static WRITER: LazyLock<SyncSender<Request>> = LazyLock::new(|| {
    let (sender, requests) = mpsc::sync_channel(BACKLOG);
    thread::spawn(|| run_writer(requests));
    sender
});

fn run_writer(requests: Receiver<Request>) {
    let mut bar = None::<ProgressBar>;
    for request in requests {
        match request {
            Request::Write(line) => {
                // If standard error is closed, there is nowhere to report that.
                let write = || _ = io::stderr().write_all(&line);
                bar.as_ref().map_or_else(write, |bar| bar.suspend(write));
            }
            Request::Progress(done, total) => {
                let bar = bar.get_or_insert_with(|| new_bar(total));
                total.inspect(|&total| bar.set_length(total));
                bar.set_position(done);
            }
            Request::Flush(done) => {
                bar.take().inspect(ProgressBar::finish_and_clear);
                _ = done.send(());
            }
        }
    }
}

/// Creates a progress bar, which draws itself only on a terminal.
fn new_bar(total: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(if total.is_some() { BAR } else { SPINNER });
    ProgressBar::no_length().with_style(style.expect("the templates are valid"))
}

/// Tells the user something that is neither data nor a failure.
pub(crate) fn note(text: impl fmt::Display) {
    _ = Stderr.write_all(format!("note: {}\n", Printable(&text.to_string())).as_bytes());
}

/// Shows a progress bar below the logs, until the next flush.
pub(crate) fn progress(done: u64, total: Option<u64>) {
    _ = WRITER.try_send(Request::Progress(done, total));
}

/// A writer that queues its input for standard error. Each write must be whole lines.
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        _ = WRITER.try_send(Request::Write(line.into()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let (done, flushed) = mpsc::sync_channel(1);
        // The request is sent from another thread, since sending blocks while the queue is full.
        thread::spawn(|| _ = WRITER.send(Request::Flush(done)));
        flushed.recv_timeout(FLUSH_TIMEOUT).map_err(io::Error::other)
    }
}
