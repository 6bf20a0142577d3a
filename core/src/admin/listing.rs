//! Reads the results of a peek or of a list of dead letters, a batch at a time.

use std::{collections::VecDeque, fmt};

use super::scan::OpenScan;
use crate::{error::Result, transport::Found};

/// Messages or dead letters that are read a few at a time, and left where they are.
///
/// Some brokers hide the messages that a listing has read from other clients, until the listing
/// ends or is closed. Dropping a listing loses nothing, but can leave those messages hidden for
/// some seconds.
#[must_use = "a listing reads nothing until it is asked"]
pub struct Listing<T> {
    scan: OpenScan,
    /// How many more messages to read.
    limit: usize,
    select: Box<dyn Fn(Found) -> Option<T> + Send + Sync>,
    buffered: VecDeque<T>,
}

impl<T> Listing<T> {
    pub(super) fn new(
        scan: OpenScan,
        limit: usize,
        select: impl Fn(Found) -> Option<T> + Send + Sync + 'static,
    ) -> Self {
        Self { scan, limit, select: Box::new(select), buffered: VecDeque::new() }
    }

    /// Returns the next item, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<T>> {
        while self.buffered.is_empty() && self.limit > 0 {
            let found = self.scan.next(self.limit).await?;
            self.limit = if found.is_empty() { 0 } else { self.limit.saturating_sub(found.len()) };
            self.buffered.extend(found.into_iter().filter_map(&self.select));
        }
        if self.limit == 0 {
            self.scan.close().await?;
        }
        Ok(self.buffered.pop_front())
    }

    /// Reads all remaining items into memory.
    pub async fn collect(mut self) -> Result<Vec<T>> {
        let mut all = Vec::new();
        while let Some(one) = self.next().await? {
            all.push(one);
        }
        Ok(all)
    }

    /// Ends the listing early.
    pub async fn close(mut self) -> Result<()> {
        self.scan.close().await
    }
}

impl<T> fmt::Debug for Listing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing").field("seen", &self.scan.seen).finish_non_exhaustive()
    }
}
