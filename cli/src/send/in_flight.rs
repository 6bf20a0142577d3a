//! Limits the sends in flight for `--lines`, and counts their results.

use std::collections::VecDeque;

use futures_util::{FutureExt, StreamExt, stream::FuturesOrdered};
use tokio::task::coop::unconstrained;
use wirecall::{Call, CallFuture, ErrorKind};

use crate::{failure::Failure, plural::Count};

/// The most sends in flight.
const MAX_MESSAGES: usize = 4096;
/// No new send starts while this many bytes of bodies are in flight.
const MAX_BYTES: usize = 8 << 20;

/// The first line that was not sent, and why.
pub(super) struct StopReason {
    pub(super) line: u64,
    pub(super) why: Failure,
}

#[derive(Default)]
pub(super) struct InFlightSends {
    calls: FuturesOrdered<CallFuture>,
    /// The line number and the body size of each send in `calls`.
    lines: VecDeque<(u64, usize)>,
    bytes: usize,
    stop: Option<StopReason>,
    sent: u64,
    /// The sends that succeeded although an earlier line had failed.
    sent_past_stop: u64,
    /// The sends that the broker neither confirmed nor refused.
    unknown: usize,
}

impl InFlightSends {
    pub(super) fn has_capacity(&self) -> bool {
        self.lines.len() < MAX_MESSAGES && self.bytes < MAX_BYTES
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.stop.is_some()
    }

    /// Records a reason to stop. The earliest line is kept, since that is where the user must
    /// resume.
    pub(super) fn stop(&mut self, stop: StopReason) {
        if self.stop.as_ref().is_none_or(|known| stop.line < known.line) {
            self.stop = Some(stop);
        }
    }

    pub(super) fn start(&mut self, line: u64, size: usize, call: Call) {
        // The first poll fixes a send's position in the queue, so it happens here, outside tokio's
        // cooperative budget. It also reveals an invalid message before the next line is sent.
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
                self.stop(StopReason { line, why: error.into() });
            }
        }
    }

    /// Abandons the sends still in flight. Returns the count, or a failure that says what was sent.
    pub(super) fn close(mut self) -> Result<Count, Failure> {
        if let Some(&(line, _)) = self.lines.front() {
            self.unknown += self.lines.len();
            self.stop(StopReason { line, why: Failure::interrupted() });
        }
        let sent = Count(self.sent, "message");
        let Some(StopReason { line, why }) = self.stop else { return Ok(sent) };

        let mut summary = format!("sent {sent}");
        if self.sent_past_stop > 0 {
            summary += &format!(", {} of them from later lines", self.sent_past_stop);
        }
        if self.unknown > 0 {
            summary += &format!(", and {} more may or may not be stored", self.unknown);
        }
        Err(why.map_text(|why| format!("stopped at line {line} ({summary}): {why}")))
    }
}
