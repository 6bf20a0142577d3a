//! The sends that are in flight, and the account of those that have ended.

use std::collections::VecDeque;

use futures_util::{FutureExt, StreamExt, stream::FuturesOrdered};
use tokio::task::coop::unconstrained;
use wirecall::{Call, CallFuture, ErrorKind};

use crate::{count::Count, failure::Failure};

/// The most sends in flight.
const MAX_MESSAGES: usize = 4096;
/// The bytes of bodies in flight at which no more is started.
const MAX_BYTES: usize = 8 << 20;

/// The first line that was not sent, and why.
pub(super) struct Stop {
    pub(super) line: u64,
    pub(super) why: Failure,
}

#[derive(Default)]
pub(super) struct Window {
    calls: FuturesOrdered<CallFuture>,
    /// The line and the size of each call.
    lines: VecDeque<(u64, usize)>,
    bytes: usize,
    stop: Option<Stop>,
    sent: u64,
    /// Those that were in flight behind a failed one, and got through.
    sent_past_stop: u64,
    /// Those that the broker neither confirmed nor refused.
    unknown: usize,
}

impl Window {
    pub(super) fn has_room(&self) -> bool {
        self.lines.len() < MAX_MESSAGES && self.bytes < MAX_BYTES
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.stop.is_some()
    }

    /// Notes a reason to stop. The earliest line wins, as that is where to resume.
    pub(super) fn stop(&mut self, stop: Stop) {
        if self.stop.as_ref().is_none_or(|known| stop.line < known.line) {
            self.stop = Some(stop);
        }
    }

    pub(super) fn start(&mut self, line: u64, size: usize, call: Call) {
        // The first poll gives a send its place in the queue, so it is made here, and out of reach
        // of tokio's budget. It also shows an invalid message before the next line can leave.
        let mut call = call.into_future();
        match unconstrained(&mut call).now_or_never() {
            Some(result) => self.record(line, result),
            None => {
                self.calls.push_back(call);
                self.lines.push_back((line, size));
                self.bytes += size;
            }
        }
    }

    /// Waits for the oldest send to end, or returns `None` if there is none. This is cancel-safe.
    pub(super) async fn finish_one(&mut self) -> Option<()> {
        let result = self.calls.next().await?;
        let (line, size) = self.lines.pop_front()?;
        self.bytes -= size;
        self.record(line, result);
        Some(())
    }

    pub(super) async fn finish_all(&mut self) {
        while self.finish_one().await.is_some() {}
    }

    fn record(&mut self, line: u64, result: wirecall::Result<()>) {
        match result {
            Ok(()) => {
                self.sent += 1;
                self.sent_past_stop += u64::from(self.stop.as_ref().is_some_and(|s| s.line < line));
            }
            Err(error) => {
                let is_unknown = matches!(error.kind(), ErrorKind::Connection | ErrorKind::Timeout);
                self.unknown += usize::from(is_unknown);
                self.stop(Stop { line, why: error.into() });
            }
        }
    }

    /// Gives up on what is still in flight, and renders the account.
    pub(super) fn close(mut self) -> Result<Count, Failure> {
        if let Some(&(line, _)) = self.lines.front() {
            self.unknown += self.lines.len();
            self.stop(Stop { line, why: Failure::interrupted() });
        }
        let sent = Count(self.sent, "message");
        let Some(Stop { line, why }) = self.stop else { return Ok(sent) };

        let mut account = format!("sent {sent}");
        if self.sent_past_stop > 0 {
            account += &format!(", {} of them from later lines", self.sent_past_stop);
        }
        if self.unknown > 0 {
            account += &format!(", and {} more may or may not be stored", self.unknown);
        }
        Err(why.reword(|why| format!("stopped at line {line} ({account}): {why}")))
    }
}
