//! The handle that drives a redrive, a purge or a move.

use std::{fmt, mem};

use bytes::Bytes;

use super::{moving::Move, redrive::Redrive};
use crate::error::{Error, ErrorKind, Result};

/// A redrive, a purge or a move that has started.
///
/// [`finish`](Self::finish) runs it to its end. To show progress or to stop halfway, call
/// [`advance`](Self::advance) in a loop. Dropping the transfer, or the future of one step, ends it.
/// That loses nothing, but can leave the last batch in both queues.
#[must_use = "a transfer does nothing until it is advanced or finished"]
pub struct Transfer {
    kind: Kind,
    count: u64,
    ended: bool,
    /// Whether a step has begun and not returned.
    in_step: bool,
}

enum Kind {
    Redrive(Box<Redrive>),
    Move(Box<Move>),
}

impl Transfer {
    pub(super) fn from_redrive(redrive: Redrive) -> Self {
        Self { kind: Kind::Redrive(Box::new(redrive)), count: 0, ended: false, in_step: false }
    }

    pub(super) fn from_move(moving: Move) -> Self {
        Self { kind: Kind::Move(Box::new(moving)), count: 0, ended: false, in_step: false }
    }

    /// Processes one batch, or waits a moment for one. Returns false once the transfer has ended.
    /// An error ends it too.
    pub async fn advance(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        let result = match &mut self.kind {
            // The last step was dropped, and the next batch would overtake the rest of that step's
            // batch.
            _ if mem::replace(&mut self.in_step, true) => {
                Err(Error::new(ErrorKind::Other, "a step was dropped halfway; start again"))
            }
            Kind::Redrive(redrive) => redrive.advance(&mut self.count).await,
            Kind::Move(moving) => moving.advance(&mut self.count).await,
        };
        self.in_step = false;
        if let Ok(true) = result {
            return result;
        }
        let closed = self.end().await;
        result.and(closed).map(|()| false)
    }

    /// How many messages have been redriven, purged or moved.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// How many messages have been read, including those that were not selected.
    pub fn seen(&self) -> u64 {
        match &self.kind {
            Kind::Redrive(redrive) => redrive.scan.seen,
            Kind::Move(_) => self.count,
        }
    }

    /// About how many messages will have been read in the end, if that is known.
    pub fn total(&self) -> Option<u64> {
        let total = match &self.kind {
            Kind::Redrive(redrive) => redrive.scan.total,
            Kind::Move(moving) => moving.total,
        };
        total.map(|total| total.max(self.seen()))
    }

    /// The ids that were [asked for](super::DeadLetters::id), and have not been found.
    pub fn unmatched_ids(&self) -> impl Iterator<Item = &str> {
        self.redrive().into_iter().flat_map(|redrive| &redrive.unmatched).map(String::as_str)
    }

    /// The keys that stay [blocked by a dead-lettered
    /// message](crate::Endpoint::block_key_on_dead_letter), although this transfer has selected a
    /// dead letter of theirs. [`retry_keys`](super::Queue::retry_keys) or
    /// [`skip_keys`](super::Queue::skip_keys) frees them.
    pub fn still_blocked_keys(&self) -> impl Iterator<Item = &Bytes> {
        self.redrive().into_iter().flat_map(|redrive| &redrive.blocking.still_blocked)
    }

    /// Runs the transfer to its end, and returns the count. It logs a warning if any keys
    /// [stay blocked](Self::still_blocked_keys).
    pub async fn finish(mut self) -> Result<u64> {
        while self.advance().await? {}
        if let keys @ 1.. = self.still_blocked_keys().count() {
            tracing::warn!(
                keys,
                "keys stay blocked without their dead letters; retry or skip them"
            );
        }
        Ok(self.count)
    }

    /// Stops the transfer, leaves the remaining messages where they are, and returns the count.
    pub async fn close(mut self) -> Result<u64> {
        self.end().await.map(|()| self.count)
    }

    fn redrive(&self) -> Option<&Redrive> {
        if let Kind::Redrive(redrive) = &self.kind { Some(redrive) } else { None }
    }

    async fn end(&mut self) -> Result<()> {
        self.ended = true;
        match &mut self.kind {
            Kind::Redrive(redrive) => redrive.scan.close().await,
            Kind::Move(moving) => moving.close().await,
        }
    }
}

impl fmt::Debug for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transfer").field("count", &self.count).finish_non_exhaustive()
    }
}
