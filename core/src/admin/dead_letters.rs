use std::{sync::Arc, time::SystemTime};

use super::{
    Listing, Queue, Transfer,
    destination::Outlet,
    redrive::{Filter, Sweep},
    scan::{Pass, in_time},
};
use crate::{
    error::{Error, ErrorKind, Result},
    outcome::{DeadLetter, Reason},
    transport::{Search, Target},
};

/// Some or all of a queue's dead letters, with those that the broker itself made.
///
/// An operation covers those that are there when it starts. So a redrive ends, even if its messages
/// fail again at once. A redrive or a purge stops at a dead letter whose record has a newer version,
/// and leaves it as it is. Only a purge by id removes such a one.
#[derive(Debug)]
#[must_use = "this only names the dead letters"]
pub struct DeadLetters<'a> {
    queue: &'a Queue,
    elsewhere: Option<&'a Queue>,
    filter: Filter,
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
        let pass = self.pass(true).await?;
        Ok(Transfer::sweeping(Sweep::new(pass, self.filter, outlet, self.elsewhere.is_some())))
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
