//! Selects dead letters, to list, redrive or purge them.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;

use super::{
    Listing, Queue, Transfer,
    blocking_letters::BlockingLetters,
    destination::Destination,
    filter::Filter,
    redrive::Redrive,
    scan::{OpenScan, with_timeout},
};
use crate::{
    error::{Error, ErrorKind, Result},
    outcome::{DeadLetter, Reason},
    transport::{Search, Target},
};

/// Some or all of a queue's dead letters, including those that the broker itself made.
///
/// An operation covers the dead letters that exist when it starts. So a redrive ends, even if its
/// messages fail again at once.
///
/// A redrive or a purge stops at a dead letter whose record was written by a newer version, and
/// leaves it unchanged. Only a purge by id removes such a dead letter.
///
/// A dead letter that [blocks its key](DeadLetter::blocks_key) is a copy of a message that is still
/// in the queue. A redrive to that queue retries the original in its place, and sends nothing. A
/// purge, or a redrive to another queue, takes only the copy, so the key
/// [stays blocked](Transfer::still_blocked_keys).
#[derive(Debug)]
#[must_use = "this only names the dead letters"]
pub struct DeadLetters<'a> {
    queue: &'a Queue,
    dead_letter_queue: Option<&'a Queue>,
    filter: Filter,
}

impl<'a> DeadLetters<'a> {
    pub(super) fn new(queue: &'a Queue) -> Self {
        Self { queue, dead_letter_queue: None, filter: Filter::default() }
    }

    /// Selects only the dead letter with this id. Call it again to add more ids.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.filter.ids.insert(id.into());
        self
    }

    /// Selects only dead letters with this key. Call it again to add more keys.
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.filter.keys.insert(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Selects only dead letters of this operation, such as `Orders.place`.
    pub fn op(self, op: impl Into<String>) -> Self {
        let op = op.into();
        self.matching(move |letter| letter.message().op() == Some(&op))
    }

    /// Selects only dead letters whose [error](DeadLetter::error) contains `text`, in the same
    /// case.
    pub fn error(self, text: impl Into<String>) -> Self {
        let text = text.into();
        self.matching(move |letter| letter.error().contains(&text))
    }

    /// Selects only dead letters for which `predicate` is true.
    pub fn matching(
        mut self,
        predicate: impl Fn(&DeadLetter) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.filter.predicates.push(Box::new(predicate));
        self
    }

    /// Selects only dead letters with this reason.
    pub fn reason(mut self, reason: Reason) -> Self {
        self.filter.reason = Some(reason);
        self
    }

    /// Selects only dead letters from `time` or later. Those whose time is not known are left out.
    pub fn since(mut self, time: SystemTime) -> Self {
        self.filter.since = Some(time);
        self
    }

    /// Selects only dead letters from before `time`. Those whose time is not known are left out.
    pub fn until(mut self, time: SystemTime) -> Self {
        self.filter.until = Some(time);
        self
    }

    /// Treats every message in `queue` as a dead letter, in place of the usual dead-letter queue.
    /// Use this if the endpoint has [`dead_letter_to`](crate::Endpoint::dead_letter_to).
    pub fn kept_in(self, queue: &'a Queue) -> Self {
        Self { dead_letter_queue: Some(queue), ..self }
    }

    /// Lists the dead letters, oldest first if the broker keeps an order, and leaves them there.
    pub async fn list(self) -> Result<Listing<DeadLetter>> {
        let (scan, filter) = (self.scan(false).await?, self.filter);
        Ok(Listing::new(scan, usize::MAX, move |found| filter.select(found)))
    }

    /// Starts sending the dead letters back to the queue's own workers, in order, with their counts
    /// of attempts reset.
    ///
    /// A dead letter is removed only once its copy is stored, so a crash can leave it in both
    /// queues.
    pub async fn redrive(self) -> Result<Transfer> {
        let Queue { target, admin, .. } = self.queue;
        let sender = Arc::from(with_timeout(&target.address, admin.sender()).await?);
        self.transfer(Some(Destination { target: target.clone(), sender })).await
    }

    /// Like [`redrive`](Self::redrive), but sends to another address, on any broker.
    pub async fn redrive_to(self, address: impl AsRef<str>) -> Result<Transfer> {
        let destination = Destination::connect(Target::resolve(address.as_ref())?).await?;
        self.transfer(Some(destination)).await
    }

    /// Starts deleting the dead letters permanently.
    ///
    /// With [`kept_in`](Self::kept_in), the purge stops at a message that has no record of a fault,
    /// because that may be a live message. To purge such a message, select it by its id or by
    /// [`Reason::Unknown`].
    pub async fn purge(self) -> Result<Transfer> {
        self.transfer(None).await
    }

    async fn transfer(self, destination: Option<Destination>) -> Result<Transfer> {
        let scan = self.scan(true).await?;
        let is_custom_queue = self.dead_letter_queue.is_some();
        let blocking = BlockingLetters::new(self.queue, destination.as_ref().map(|to| &to.target));
        let redrive = Redrive::new(scan, self.filter, destination, blocking, is_custom_queue);
        Ok(Transfer::from_redrive(redrive))
    }

    async fn scan(&self, removes: bool) -> Result<OpenScan> {
        let address = &self.queue.target.address;
        // Otherwise a purge would delete the queue's live messages.
        if self
            .dead_letter_queue
            .is_some_and(|other| other.target.is_same_queue(&self.queue.target))
        {
            let text = "the dead letters cannot be kept in the queue itself; name another, or none";
            return Err(Error::new(ErrorKind::Config, text).at(address));
        }
        let search = Search {
            dead_letters: self.dead_letter_queue.is_none(),
            whole: true,
            removes,
            force: false,
        };
        self.dead_letter_queue.unwrap_or(self.queue).scan(search).await
    }
}
