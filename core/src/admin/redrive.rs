//! Filters dead letters, and redrives or purges them.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use super::{
    destination::{Destination, PendingCopy},
    scan::{BATCH, OpenScan},
};
use crate::{
    error::{Error, ErrorKind, Result},
    message::header,
    outcome::{DeadLetter, Reason},
    transport::Found,
};

#[derive(Debug, Default)]
pub(super) struct Filter {
    pub(super) ids: BTreeSet<String>,
    pub(super) reason: Option<Reason>,
    pub(super) since: Option<SystemTime>,
    pub(super) until: Option<SystemTime>,
}

impl Filter {
    pub(super) fn select(&self, found: Found) -> Option<DeadLetter> {
        let letter = DeadLetter::of(found.message, found.verdict);
        let is_named = |id| self.ids.contains(id);
        let wanted = (self.ids.is_empty() || letter.message().id().is_some_and(is_named))
            && self.reason.is_none_or(|reason| reason == letter.reason())
            && self.since.is_none_or(|since| letter.at().is_some_and(|at| at >= since))
            && self.until.is_none_or(|until| letter.at().is_some_and(|at| at < until));
        wanted.then_some(letter)
    }
}

/// A redrive in progress. With no destination it is a purge, which removes without copying.
pub(super) struct Redrive {
    pub(super) scan: OpenScan,
    /// The ids that were asked for, and have not been found yet.
    pub(super) unmatched: BTreeSet<String>,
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
        is_custom_queue: bool,
    ) -> Self {
        let requires_fault_record = destination.is_none()
            && is_custom_queue
            && filter.ids.is_empty()
            && filter.reason.is_none();
        Self { scan, unmatched: filter.ids.clone(), filter, destination, requires_fault_record }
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
        let selected: Vec<_> = selected.collect();
        selected.iter().try_for_each(|(_, letter)| self.check(letter))?;
        let (done, result) = match &self.destination {
            None => (selected.into_iter().map(|(receipt, _)| receipt).collect(), Ok(())),
            Some(destination) => {
                let copies = selected.into_iter().map(|(receipt, letter)| {
                    let message = letter.into_message().without_header(header::FAULT);
                    PendingCopy::new(receipt, message, Duration::ZERO)
                });
                destination.store(&mut copies.collect()).await
            }
        };
        self.scan.remove(&done).await?;
        *count += done.len() as u64;
        result.map(|()| has_more)
    }
}
