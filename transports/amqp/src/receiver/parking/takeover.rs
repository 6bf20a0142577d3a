//! When a worker takes the parking queues over, and when it gives them up.

use std::sync::Arc;

use wirecall_core::{Error, ErrorKind, Result};

use super::{
    CANNOT_READ,
    listing::Listing,
    now,
    owner::Owner,
    state::passes::Survey,
    table::{HEARTBEAT, Table},
};
use crate::{
    receiver::shared::ReceiverShared,
    topology::{
        QueueCounts,
        parking::{GROUPS, ParkingQueue},
    },
};

/// How long a worker on a shared queue waits for the lock, which a worker that has just died may
/// still have, before it runs keyed messages. It is in milliseconds.
const SHARED_CLAIM_TIMEOUT: u64 = 500;
/// For how many polls an owner that cannot leave may share the lock, before it reconnects.
const CONTESTED_POLLS: u32 = 5;
/// For how many milliseconds a claim must last, with no record added to the table, before the
/// lock's other subscribers are taken to be on a lost node. A live owner would have left by then,
/// or reconnected, or written a heartbeat while it waits for a handler.
const LOST_AFTER: u64 = 3 * HEARTBEAT;

/// What a worker that is not the owner last saw of the lock.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lock {
    /// Nothing has ever been parked.
    Missing,
    /// It had no owner, and nothing was parked.
    Unused,
    /// It had an owner, or may have had one.
    Used,
}

pub(super) struct Takeover {
    shared: Arc<ReceiverShared>,
    pub(super) owner: Option<Owner>,
    /// The subscription of a worker that waits for the owner to leave.
    claim: Option<Owner>,
    /// Where the table ended during the claim, and since when it has.
    silence: Option<(u64, u64)>,
    /// How many of the lock's subscribers are on a lost node. A quorum queue counts them until that
    /// node is back.
    lost: usize,
    lock: Lock,
    /// Whether another worker may have changed the lock since it was last seen.
    pub(super) must_search: bool,
    /// When the first keyed message arrived.
    first_key_at: Option<u64>,
    /// For how many polls in a row the owner has not been the lock's only subscriber.
    contested: u32,
    /// Whether the owner is a standby that makes way for the active worker.
    pub(super) is_leaving: bool,
}

impl Takeover {
    pub(super) fn new(shared: Arc<ReceiverShared>) -> Self {
        Self {
            shared,
            owner: None,
            claim: None,
            silence: None,
            lost: 0,
            lock: Lock::Missing,
            must_search: true,
            first_key_at: None,
            contested: 0,
            is_leaving: false,
        }
    }

    pub(super) fn is_claiming(&self) -> bool {
        self.claim.is_some()
    }

    /// Whether anything has ever been parked, as far as this worker knows.
    pub(super) fn has_lock_queue(&self) -> bool {
        self.lock != Lock::Missing
    }

    /// Checks that the owner still is one, or else looks for parked messages that have none.
    pub(super) async fn poll(&mut self, listing: &mut Listing) -> Result<()> {
        let polled = match &self.owner {
            Some(owner) => return self.check_lock(owner.subscribers().await?),
            None if self.claim.is_some() => self.acquire(true, listing).await.map(drop),
            None if self.must_search || self.lock == Lock::Used => self.search(listing).await,
            None => Ok(()),
        };
        let Err(error) = polled else { return Ok(()) };
        if !is_tolerable(&error) {
            return Err(error);
        }
        match self.has_parked_messages().await? {
            true => self.shared.parking.report(CANNOT_READ, &error),
            false => self.lock = Lock::Unused,
        }
        Ok(())
    }

    fn check_lock(&mut self, subscribers: usize) -> Result<()> {
        self.lost = subscribers.checked_sub(1).map_or(self.lost, |others| others.min(self.lost));
        let subscribers = subscribers.saturating_sub(self.lost);
        self.contested = if subscribers == 1 { 0 } else { self.contested + 1 };
        if subscribers > 1 && self.shared.settings.single_active {
            // Under this lock, no delivery can be admitted between the check and the stop.
            self.shared.with_keys(|keys, _| {
                if !self.shared.has_had_deliveries() {
                    keys.stop();
                    self.is_leaving = true;
                }
            });
        }
        if self.contested > CONTESTED_POLLS && !self.is_leaving {
            let text = "this worker is no longer the only one that holds the lock on parking";
            return Err(Error::new(ErrorKind::Connection, text));
        }
        Ok(())
    }

    /// Takes the queues over if they have no owner, and may have messages.
    async fn search(&mut self, listing: &mut Listing) -> Result<()> {
        self.must_search = false;
        let lock = self.count(ParkingQueue::Lock).await?;
        self.lock = match lock {
            None => Lock::Missing,
            // The counts can miss the messages that an owner has only just given back.
            Some(lock) if lock.consumers > 0 || self.lock == Lock::Used => Lock::Used,
            Some(_) if self.has_parked_messages().await? => Lock::Used,
            Some(_) => Lock::Unused,
        };
        if self.lock == Lock::Used && lock.is_some_and(|lock| lock.consumers == 0) {
            self.acquire(false, listing).await?;
        }
        Ok(())
    }

    async fn has_parked_messages(&self) -> Result<bool> {
        for queue in ParkingQueue::with_messages() {
            if self.count(queue).await?.is_some_and(|it| it.ready > 0 || it.consumers > 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Counts a queue, unless it is missing or this user may not see it.
    async fn count(&self, queue: ParkingQueue) -> Result<Option<QueueCounts>> {
        match queue.count(&self.shared.connection, &self.shared.settings).await {
            Err(error) if error.kind() == ErrorKind::Denied => Ok(None),
            counts => counts,
        }
    }

    /// Finds out which keys are parked, so that the first keyed messages can run. It must be called
    /// again if they still wait. `is_alone` says that the queue has had no other consumer.
    pub(super) async fn admit_arrivals(
        &mut self,
        is_alone: bool,
        listing: &mut Listing,
    ) -> Result<()> {
        let insists = self.shared.settings.single_active;
        let deadline = *self.first_key_at.get_or_insert_with(now) + SHARED_CLAIM_TIMEOUT;
        let is_missing = is_alone && self.lock == Lock::Missing;
        if !is_missing && self.count(ParkingQueue::Lock).await?.is_some() {
            match self.acquire(insists, listing).await {
                Ok(false) if insists || now() < deadline => return Ok(()),
                // The next poll reports a tolerable error, if anything is parked.
                Err(error) if !is_tolerable(&error) => return Err(error),
                _ => {}
            }
        }
        self.shared.with_keys(|keys, _| keys.admit_arrivals());
        Ok(())
    }

    /// Returns whether keys can be parked now, by this worker or by an owner that it hands them to.
    pub(super) async fn prepare_to_park(&mut self, listing: &mut Listing) -> Result<bool> {
        if self.owner.is_some() {
            return Ok(true);
        }
        // The inbox comes first, so that whoever owns the lock finds it.
        for queue in [ParkingQueue::Inbox, ParkingQueue::Lock] {
            self.shared.republisher.ensure(queue.role()).await?;
        }
        let insists = self.shared.settings.single_active;
        let is_owner = self.acquire(insists, listing).await?;
        Ok(is_owner || (!insists && !self.is_free().await?))
    }

    async fn is_free(&self) -> Result<bool> {
        Ok(self.count(ParkingQueue::Lock).await?.is_some_and(|lock| lock.consumers == 0))
    }

    /// Takes the lock and the parked keys, if the lock is free. A worker that `insists` stays
    /// subscribed, which asks the owner to leave.
    async fn acquire(&mut self, insists: bool, listing: &mut Listing) -> Result<bool> {
        self.lock = Lock::Used;
        let mut owner = match self.claim.take() {
            Some(claim) => claim,
            None if !insists && !self.is_free().await? => return Ok(false),
            None => Owner::subscribe(Arc::clone(&self.shared)).await?,
        };
        let subscribers = owner.subscribers().await?;
        if subscribers != 1 && !(insists && subscribers > 1 && self.is_owner_lost(listing).await) {
            match insists {
                true => self.claim = Some(owner),
                false => owner.close().await?,
            }
            return Ok(false);
        }

        let mut surveys = [Survey::default(); GROUPS];
        for (group, survey) in surveys.iter_mut().enumerate() {
            *survey = owner.survey(group).await?;
        }
        *self.shared.parking.channel.lock() = Some(Arc::clone(&owner.channel));
        (self.owner, self.contested) = (Some(owner), 0);
        (self.silence, self.lost) = (None, subscribers - 1);
        let take_over = |table: &Table| {
            self.shared.with_keys(|keys, now| keys.take_over(surveys, table, now));
        };
        if surveys.iter().all(|survey| survey.ready == [0, 0]) {
            take_over(&Table::default());
        } else {
            listing.close().await;
            listing.with_table(take_over).await;
        }
        Ok(true)
    }

    /// Whether the owner has shown no sign of life for [`LOST_AFTER`] of this worker's claim.
    async fn is_owner_lost(&mut self, listing: &mut Listing) -> bool {
        let end = listing.with_table(Table::end).await;
        self.silence.take_if(|(last_end, _)| *last_end != end);
        let (_, since) = *self.silence.get_or_insert((end, now()));
        since + LOST_AFTER <= now()
    }

    /// Releases the lock.
    pub(super) async fn release(&mut self) -> Result<()> {
        *self.shared.parking.channel.lock() = None;
        (self.is_leaving, self.silence) = (false, None);
        match self.owner.take().or(self.claim.take()) {
            Some(owner) => owner.close().await,
            None => Ok(()),
        }
    }
}

/// Whether the worker goes on without the parking queues after `error`.
fn is_tolerable(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Denied | ErrorKind::NotFound | ErrorKind::Refused)
}
