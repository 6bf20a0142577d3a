use std::{fmt, mem};

use super::{moving::Move, redrive::Sweep};
use crate::error::{Error, ErrorKind, Result};

/// A redrive, a purge or a move that has started.
///
/// [`finish`](Self::finish) carries it out. To show progress or stop halfway, call
/// [`advance`](Self::advance) in a loop. Dropping it, or a step of it, ends it. That loses nothing,
/// but can leave the last batch in both places.
#[must_use = "a transfer does nothing until it is advanced or finished"]
pub struct Transfer {
    work: Work,
    count: u64,
    ended: bool,
    /// Whether a step has begun and not returned.
    stepping: bool,
}

enum Work {
    Sweep(Box<Sweep>),
    Move(Box<Move>),
}

impl Transfer {
    pub(super) fn sweeping(sweep: Sweep) -> Self {
        Self { work: Work::Sweep(Box::new(sweep)), count: 0, ended: false, stepping: false }
    }

    pub(super) fn moving(moving: Move) -> Self {
        Self { work: Work::Move(Box::new(moving)), count: 0, ended: false, stepping: false }
    }

    /// Does one batch, or waits a moment for one. Returns false once it has ended, as it also has
    /// after an error.
    pub async fn advance(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        let result = match &mut self.work {
            // The next batch would pass what is left of that one.
            _ if mem::replace(&mut self.stepping, true) => {
                Err(Error::new(ErrorKind::Other, "a step was dropped halfway; start again"))
            }
            Work::Sweep(sweep) => sweep.advance(&mut self.count).await,
            Work::Move(moving) => moving.advance(&mut self.count).await,
        };
        self.stepping = false;
        if let Ok(true) = result {
            return result;
        }
        let closed = self.end().await;
        result.and(closed).map(|()| false)
    }

    /// How many messages it has redriven, purged or moved.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// How many messages it has looked at.
    pub fn seen(&self) -> u64 {
        match &self.work {
            Work::Sweep(sweep) => sweep.pass.seen,
            Work::Move(_) => self.count,
        }
    }

    /// About how many it will have looked at in the end, if that is known.
    pub fn total(&self) -> Option<u64> {
        let total = match &self.work {
            Work::Sweep(sweep) => sweep.pass.total,
            Work::Move(moving) => moving.total,
        };
        total.map(|total| total.max(self.seen()))
    }

    /// The ids that were [asked for](super::DeadLetters::id), and that it has not met.
    pub fn unmatched_ids(&self) -> impl Iterator<Item = &str> {
        let sweep = if let Work::Sweep(sweep) = &self.work { Some(sweep) } else { None };
        sweep.into_iter().flat_map(|sweep| &sweep.unmatched).map(String::as_str)
    }

    /// Does all the rest, and returns the count.
    pub async fn finish(mut self) -> Result<u64> {
        while self.advance().await? {}
        Ok(self.count)
    }

    /// Stops here, leaves the rest where it is, and returns the count.
    pub async fn close(mut self) -> Result<u64> {
        self.end().await.map(|()| self.count)
    }

    async fn end(&mut self) -> Result<()> {
        self.ended = true;
        match &mut self.work {
            Work::Sweep(sweep) => sweep.pass.close().await,
            Work::Move(moving) => moving.close().await,
        }
    }
}

impl fmt::Debug for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transfer").field("count", &self.count).finish_non_exhaustive()
    }
}
