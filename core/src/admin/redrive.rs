//! Picking dead letters, and removing them.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use super::{
    destination::{Outlet, Parcel},
    scan::{BATCH, Pass},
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
    pub(super) fn pick(&self, found: Found) -> Option<DeadLetter> {
        let letter = DeadLetter::of(found.message, found.verdict);
        let is_named = |id| self.ids.contains(id);
        let wanted = (self.ids.is_empty() || letter.message().id().is_some_and(is_named))
            && self.reason.is_none_or(|reason| reason == letter.reason())
            && self.since.is_none_or(|since| letter.at().is_some_and(|at| at >= since))
            && self.until.is_none_or(|until| letter.at().is_some_and(|at| at < until));
        wanted.then_some(letter)
    }
}

/// A redrive or, with no outlet, a purge.
pub(super) struct Sweep {
    pub(super) pass: Pass,
    /// The ids that were asked for, and have not been met.
    pub(super) unmatched: BTreeSet<String>,
    filter: Filter,
    outlet: Option<Outlet>,
    /// It is a purge of any queue that the user has named, whose messages may not be dead at all.
    wants_records: bool,
}

impl Sweep {
    /// `is_elsewhere` says that the user has named the queue that is swept.
    pub(super) fn new(
        pass: Pass,
        filter: Filter,
        outlet: Option<Outlet>,
        is_elsewhere: bool,
    ) -> Self {
        let wants_records =
            outlet.is_none() && is_elsewhere && filter.ids.is_empty() && filter.reason.is_none();
        Self { pass, unmatched: filter.ids.clone(), filter, outlet, wants_records }
    }

    /// Fails at a dead letter that must stay as it is. To skip it would break its key's order.
    fn check(&self, letter: &DeadLetter) -> Result<()> {
        let is_purged_by_id = self.outlet.is_none() && !self.filter.ids.is_empty();
        if let Some(why) = DeadLetter::too_new(letter.message()).filter(|_| !is_purged_by_id) {
            let id = letter.message().id().unwrap_or_default();
            let text = format!(
                "the dead letter {id:?} stays, as {why}, or pick the others by id or by reason"
            );
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        if self.wants_records && letter.reason() == Reason::Unknown {
            let text = "a message here has no record of a fault, so it may be a live one; \
                to purge such messages, pick them by the reason `unknown`";
            return Err(Error::new(ErrorKind::Config, text));
        }
        Ok(())
    }

    /// Does one batch, and adds those that it has removed to `count`. Returns false at the end.
    pub(super) async fn advance(&mut self, count: &mut u64) -> Result<bool> {
        let found = self.pass.next(BATCH).await?;
        let goes_on = !found.is_empty();
        let picked =
            found.into_iter().filter_map(|found| Some((found.receipt, self.filter.pick(found)?)));
        let picked = picked.inspect(|(_, letter)| {
            letter.message().id().inspect(|id| _ = self.unmatched.remove(*id));
        });
        let picked: Vec<_> = picked.collect();
        picked.iter().try_for_each(|(_, letter)| self.check(letter))?;
        let (done, result) = match &self.outlet {
            None => (picked.into_iter().map(|(receipt, _)| receipt).collect(), Ok(())),
            Some(outlet) => {
                let parcels = picked.into_iter().map(|(receipt, letter)| {
                    let message = letter.into_message().without_header(header::FAULT);
                    Parcel::new(receipt, message, Duration::ZERO)
                });
                outlet.store(&mut parcels.collect()).await
            }
        };
        self.pass.remove(&done).await?;
        *count += done.len() as u64;
        result.map(|()| goes_on)
    }
}
