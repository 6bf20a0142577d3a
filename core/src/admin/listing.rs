use std::{collections::VecDeque, fmt};

use super::scan::Pass;
use crate::{error::Result, transport::Found};

/// Messages or dead letters that are read a few at a time, and left where they are.
///
/// Some brokers hide from others what it has shown, until it ends or is closed. Dropping it loses
/// nothing, but can leave them hidden for some seconds.
#[must_use = "a listing reads nothing until it is asked"]
pub struct Listing<T> {
    pass: Pass,
    /// How many more to read.
    limit: usize,
    pick: Box<dyn Fn(Found) -> Option<T> + Send + Sync>,
    at_hand: VecDeque<T>,
}

impl<T> Listing<T> {
    pub(super) fn new(
        pass: Pass,
        limit: usize,
        pick: impl Fn(Found) -> Option<T> + Send + Sync + 'static,
    ) -> Self {
        Self { pass, limit, pick: Box::new(pick), at_hand: VecDeque::new() }
    }

    /// The next one, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<T>> {
        while self.at_hand.is_empty() && self.limit > 0 {
            let found = self.pass.next(self.limit).await?;
            self.limit = if found.is_empty() { 0 } else { self.limit.saturating_sub(found.len()) };
            self.at_hand.extend(found.into_iter().filter_map(&self.pick));
        }
        if self.limit == 0 {
            self.pass.close().await?;
        }
        Ok(self.at_hand.pop_front())
    }

    /// Reads all the rest into memory.
    pub async fn collect(mut self) -> Result<Vec<T>> {
        let mut all = Vec::new();
        while let Some(one) = self.next().await? {
            all.push(one);
        }
        Ok(all)
    }

    /// Ends it early.
    pub async fn close(mut self) -> Result<()> {
        self.pass.close().await
    }
}

impl<T> fmt::Debug for Listing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listing").field("seen", &self.pass.seen).finish_non_exhaustive()
    }
}
