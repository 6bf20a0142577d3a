//! Redrives or purges dead letters, a batch at a time.

use std::{collections::BTreeSet, time::Duration};

use super::{
    blocking_letters::BlockingLetters,
    destination::{Destination, PendingCopy},
    filter::Filter,
    scan::{BATCH, OpenScan},
};
use crate::{
    error::{Error, ErrorKind, Result},
    message::header,
    outcome::{DeadLetter, Reason},
};

/// A redrive in progress. With no destination it is a purge, which removes without copying.
pub(super) struct Redrive {
    pub(super) scan: OpenScan,
    /// The ids that were asked for, and have not been found yet.
    pub(super) unmatched: BTreeSet<String>,
    pub(super) blocking: BlockingLetters,
    filter: Filter,
    destination: Option<Destination>,
    /// This is an unfiltered purge of a queue that the user named, whose messages may not be dead
    /// letters at all.
    requires_fault_record: bool,
}

impl Redrive {
    /// `is_custom_queue` says that the user named the queue that is scanned.
    pub(super) fn new(
        scan: OpenScan,
        filter: Filter,
        destination: Option<Destination>,
        blocking: BlockingLetters,
        is_custom_queue: bool,
    ) -> Self {
        let requires_fault_record = destination.is_none()
            && is_custom_queue
            && filter.ids.is_empty()
            && filter.reason.is_none();
        let unmatched = filter.ids.clone();
        Self { scan, unmatched, blocking, filter, destination, requires_fault_record }
    }

    /// Fails at a dead letter that must be left unchanged. Skipping it would break its key's order.
    fn check(&self, letter: &DeadLetter) -> Result<()> {
        let is_purged_by_id = self.destination.is_none() && !self.filter.ids.is_empty();
        if let Some(why) =
            DeadLetter::newer_version_error(letter.message()).filter(|_| !is_purged_by_id)
        {
            let id = letter.message().id().unwrap_or_default();
            let text = format!(
                "the dead letter {id:?} stays, as {why}, or pick the others by id or by reason"
            );
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        if self.requires_fault_record && letter.reason() == Reason::Unknown {
            let text = "a message here has no record of a fault, so it may be a live one; \
                to purge such messages, pick them by the reason `unknown`";
            return Err(Error::new(ErrorKind::Config, text));
        }
        Ok(())
    }

    /// Processes one batch, and adds the number of dead letters removed to `count`. Returns false
    /// at the end.
    pub(super) async fn advance(&mut self, count: &mut u64) -> Result<bool> {
        let found = self.scan.next(BATCH).await?;
        let has_more = !found.is_empty();
        let selected =
            found.into_iter().filter_map(|found| Some((found.receipt, self.filter.select(found)?)));
        let selected = selected.inspect(|(_, letter)| {
            letter.message().id().inspect(|id| _ = self.unmatched.remove(*id));
        });
        let mut selected: Vec<_> = selected.collect();
        selected.iter().try_for_each(|(_, letter)| self.check(letter))?;
        let retried = self.blocking.retry_originals(&mut selected).await?;
        let (mut done, result) = match &self.destination {
            None => (selected.into_iter().map(|(receipt, _)| receipt).collect(), Ok(())),
            Some(destination) => {
                let copies = selected.into_iter().map(|(receipt, letter)| {
                    let message = letter.into_message().without_header(header::FAULT);
                    PendingCopy::new(receipt, message, Duration::ZERO)
                });
                destination.store(&mut copies.collect()).await
            }
        };
        done.extend(retried);
        self.scan.remove(&done).await?;
        *count += done.len() as u64;
        result.map(|()| has_more)
    }
}
