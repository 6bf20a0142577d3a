use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{
    Listing, Queue, Transfer, in_time,
    outlet::{Outlet, Parcel},
    pass::{BATCH, Pass},
};
use crate::{
    DeadLetter, Error, ErrorKind, Reason, Result,
    target::Target,
    transport::{Found, Search, header},
};

/// Some or all of a queue's dead letters, with those that the broker itself made.
///
/// An operation covers those that are there when it starts. So a redrive ends, even if its messages
/// fail again at once.
#[derive(Debug)]
#[must_use = "this only names the dead letters"]
pub struct DeadLetters<'a> {
    queue: &'a Queue,
    elsewhere: Option<&'a Queue>,
    filter: Filter,
}

#[derive(Debug, Default)]
struct Filter {
    ids: BTreeSet<String>,
    reason: Option<Reason>,
    since: Option<SystemTime>,
    until: Option<SystemTime>,
}

impl Filter {
    fn pick(&self, found: Found) -> Option<DeadLetter> {
        let letter = DeadLetter::of(found.message, found.verdict);
        let is_named = |id| self.ids.contains(id);
        let at = || humantime::parse_rfc3339(letter.at()).ok();
        let wanted = (self.ids.is_empty() || letter.message().id().is_some_and(is_named))
            && self.reason.is_none_or(|reason| reason == letter.reason())
            && self.since.is_none_or(|since| at().is_some_and(|at| at >= since))
            && self.until.is_none_or(|until| at().is_some_and(|at| at < until));
        wanted.then_some(letter)
    }
}

impl<'a> DeadLetters<'a> {
    pub(super) fn new(queue: &'a Queue) -> Self {
        Self { queue, elsewhere: None, filter: Filter::default() }
    }

    /// Only the one with this id. Call it again to add more.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.filter.ids.insert(id.into());
        self
    }

    /// Only those with this reason.
    pub fn reason(mut self, reason: Reason) -> Self {
        self.filter.reason = Some(reason);
        self
    }

    /// Only those that were given up on at `time` or later. One whose time is not known is left out.
    pub fn since(mut self, time: SystemTime) -> Self {
        self.filter.since = Some(time);
        self
    }

    /// Only those that were given up on before `time`. One whose time is not known is left out.
    pub fn until(mut self, time: SystemTime) -> Self {
        self.filter.until = Some(time);
        self
    }

    /// They are all that is in `queue`, as with
    /// [`dead_letter_to`](crate::Endpoint::dead_letter_to), and not in the usual place.
    pub fn kept_in(self, queue: &'a Queue) -> Self {
        Self { elsewhere: Some(queue), ..self }
    }

    /// Shows them, oldest first where the broker keeps an order, and leaves them there.
    pub async fn list(self) -> Result<Listing<DeadLetter>> {
        let (pass, filter) = (self.pass(false).await?, self.filter);
        Ok(Listing::new(pass, usize::MAX, move |found| filter.pick(found)))
    }

    /// Starts sending them to the queue's own workers again, in order, with all their attempts.
    ///
    /// Each is removed only once its copy is stored, so a crash can leave it in both.
    pub async fn redrive(self) -> Result<Transfer> {
        let Queue { target, admin, .. } = self.queue;
        let sender = Arc::from(in_time(&target.address, admin.sender()).await?);
        self.sweep(Some(Outlet { target: target.clone(), sender })).await
    }

    /// As [`redrive`](Self::redrive), but to another address, on any broker.
    pub async fn redrive_to(self, address: impl AsRef<str>) -> Result<Transfer> {
        let outlet = Outlet::connect(Target::resolve(address.as_ref())?).await?;
        self.sweep(Some(outlet)).await
    }

    /// Starts deleting them for good.
    ///
    /// With [`kept_in`](Self::kept_in), it stops at a message with no record of a fault, which may be
    /// a live one, unless that is picked by its id or by [`Reason::Unknown`].
    pub async fn purge(self) -> Result<Transfer> {
        self.sweep(None).await
    }

    async fn sweep(self, outlet: Option<Outlet>) -> Result<Transfer> {
        let (pass, unmatched) = (self.pass(true).await?, self.filter.ids.clone());
        let Filter { ids, reason, .. } = &self.filter;
        let wants_records =
            outlet.is_none() && self.elsewhere.is_some() && ids.is_empty() && reason.is_none();
        Ok(Transfer::sweeping(Sweep {
            wants_records,
            pass,
            unmatched,
            filter: self.filter,
            outlet,
        }))
    }

    async fn pass(&self, removes: bool) -> Result<Pass> {
        let address = &self.queue.target.address;
        // A purge would delete its live messages.
        if self.elsewhere.is_some_and(|other| other.target.is_like(&self.queue.target)) {
            let text = "the dead letters cannot be kept in the queue itself; name another, or none";
            return Err(Error::new(ErrorKind::Config, text).at(address));
        }
        let search =
            Search { dead_letters: self.elsewhere.is_none(), whole: true, removes, force: false };
        self.elsewhere.unwrap_or(self.queue).pass(search).await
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
        if self.wants_records && picked.iter().any(|(_, letter)| letter.reason() == Reason::Unknown)
        {
            let text = "a message here has no record of a fault, so it may be a live one; \
                to purge such messages, pick them by the reason `unknown`";
            return Err(Error::new(ErrorKind::Config, text));
        }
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
