//! The parking task: it takes the parking queues over, copies and fetches messages, and gives the
//! queues up.

use std::{mem, sync::Arc, time::Duration};

use tokio::{sync::oneshot, time::sleep};
use wirecall_core::{Error, ErrorKind, Result};

use super::{
    listing::Listing,
    neighbours::Neighbours,
    now,
    owner::Owner,
    state::{copies::RETRY_AFTER, passes::Survey},
    table::{HEARTBEAT, Table},
    transfer,
};
use crate::{
    receiver::shared::ReceiverShared,
    topology::parking::{GROUPS, ParkingQueue},
};

pub(super) const CANNOT_PARK: &str =
    "the messages of blocked keys cannot be parked, so they fill the buffer";
const CANNOT_READ: &str = "parked messages cannot be read, so later ones of their keys run first";

// Times are in milliseconds.
const POLL_INTERVAL: u64 = 1_000;
/// How often a worker that waits for the lock looks whether it has it.
const CLAIM_INTERVAL: u64 = 50;
/// How long a worker on a shared queue waits for the lock, which a worker that has just died may
/// still have, before it runs keyed messages.
const SHARED_CLAIM_TIMEOUT: u64 = 500;
/// How many polls pass between two audits of the groups.
const AUDIT_POLLS: u64 = 5;
/// After how many polls a worker removes the entries that earlier workers have left in the table.
const CLEAN_UP_POLLS: u64 = 5 * HEARTBEAT / POLL_INTERVAL;
/// How many polls pass between two searches for parked messages, if no worker has come or gone. The
/// broker logs an error for each search in a queue that does not exist.
const SEARCH_POLLS: u64 = 600;
/// For how many polls the active worker may share the lock, before it reconnects.
const CONTESTED_POLLS: u32 = 5;

pub(crate) struct ParkingTask {
    shared: Arc<ReceiverShared>,
    listing: Listing,
    neighbours: Neighbours,
    /// The subscription of a worker that waits for the owner to leave.
    claim: Option<Owner>,
    owner: Option<Owner>,
    /// When the first keyed message arrived.
    first_key_at: Option<u64>,
    /// Whether there may be parked messages with no owner.
    must_search: bool,
    /// For how many polls in a row the owner has not been the lock's only subscriber.
    contested: u32,
    is_leaving: bool,
    /// Whether the inbox may have messages.
    has_mail: bool,
    /// The groups whose two queues are known to exist.
    created: [bool; GROUPS],
    /// No key is parked before this time.
    park_after: u64,
    polls: u64,
    last_poll: u64,
}

impl ParkingTask {
    pub(crate) async fn start(shared: Arc<ReceiverShared>) -> Result<Self> {
        let mut task = Self {
            listing: Listing::new(Arc::clone(&shared)),
            neighbours: Neighbours::open(Arc::clone(&shared)).await?,
            shared,
            claim: None,
            owner: None,
            first_key_at: None,
            must_search: true,
            contested: 0,
            is_leaving: false,
            has_mail: false,
            created: [false; GROUPS],
            park_after: 0,
            polls: 0,
            last_poll: 0,
        };
        // A move ends when no message comes for a moment, so it must not start with a takeover.
        if task.shared.intent.moves {
            task.poll().await?;
        }
        Ok(task)
    }

    /// Works until an error occurs, or until `closing` asks the task to give up the queues.
    pub(crate) async fn run(mut self, mut closing: oneshot::Receiver<()>) -> Result<()> {
        loop {
            let wait = self.work().await.inspect_err(|error| self.shared.fail(error.clone()))?;
            tokio::select! {
                biased;
                _ = &mut closing => return self.close().await,
                () = async {}, if wait == 0 => {}
                next = self.listing.next() => self.listing.read(next).await,
                () = self.shared.parking.changed.notified() => {}
                () = sleep(Duration::from_millis(wait)) => {}
            }
        }
    }

    /// Does one round of what is due, and returns how long to wait for the next.
    async fn work(&mut self) -> Result<u64> {
        let shared = Arc::clone(&self.shared);
        self.listing.catch_up().await;
        if now().abs_diff(self.last_poll) >= POLL_INTERVAL {
            self.poll().await?;
        }
        if self.is_leaving && shared.with_keys(|keys, _| keys.leave()) {
            self.close().await?;
            shared.with_keys(|keys, _| keys.reset());
            (self.is_leaving, self.must_search) = (false, true);
        }
        let is_awaited =
            self.owner.is_none() && shared.with_keys(|keys, _| keys.has_early_arrivals());
        if is_awaited {
            self.admit_arrivals().await?;
        }
        if shared.with_keys(|keys, _| keys.needs_lookup()) {
            self.listing.with_table(|table| shared.with_keys(|keys, _| keys.look_up(table))).await;
        }
        if self.park_after <= now() && shared.with_keys(|keys, now| keys.needs_parking(now)) {
            self.park().await;
        }
        let has_worked = self.transfer().await? | self.fetch().await?;
        if self.listing.write_at().is_some_and(|time| time <= now()) {
            _ = self.listing.write().await;
        }

        let now = now();
        let times = [
            has_worked.then_some(now),
            (is_awaited || self.claim.is_some()).then_some(now + CLAIM_INTERVAL),
            self.listing.write_at(),
            shared.with_keys(|keys, _| keys.next_wake(now)),
        ];
        let wake = times.into_iter().flatten().fold(self.last_poll + POLL_INTERVAL, u64::min);
        Ok(wake.saturating_sub(now).min(POLL_INTERVAL))
    }

    /// Looks for what the broker does not announce.
    async fn poll(&mut self) -> Result<()> {
        (self.last_poll, self.polls) = (now(), self.polls + 1);
        let has_seen_keys = self.shared.buffer.lock().has_seen_keys;
        self.must_search |=
            self.neighbours.poll(has_seen_keys).await? || self.polls.is_multiple_of(SEARCH_POLLS);
        if self.polls == CLEAN_UP_POLLS && self.shared.has_had_deliveries() {
            self.listing.with_table(|_| ()).await;
        }
        self.listing.sweep(self.owner.is_some()).await;
        if self.owner.is_some() {
            self.check_ownership().await
        } else if self.claim.is_some() {
            self.acquire(true).await.map(drop).or_else(|error| self.tolerate(CANNOT_READ, error))
        } else if self.must_search {
            self.search().await.or_else(|error| self.tolerate(CANNOT_READ, error))
        } else {
            Ok(())
        }
    }

    /// Takes the queues over if they have messages and no owner.
    async fn search(&mut self) -> Result<()> {
        let lock = self.count(ParkingQueue::Lock).await?;
        self.must_search = lock.is_some_and(|(_, consumers)| consumers > 0);
        if lock.is_some() && !self.must_search && self.has_parked_messages().await? {
            self.must_search = true;
            self.acquire(false).await?;
        }
        Ok(())
    }

    async fn has_parked_messages(&self) -> Result<bool> {
        for queue in ParkingQueue::with_messages() {
            if self.count(queue).await?.is_some_and(|(ready, _)| ready > 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A queue's ready messages and consumers, unless it is missing or this user may not see it.
    async fn count(&self, queue: ParkingQueue) -> Result<Option<(u64, usize)>> {
        match queue.count(&self.shared.connection, &self.shared.settings).await {
            Err(error) if error.kind() == ErrorKind::Denied => Ok(None),
            counts => Ok(counts?.map(|counts| (counts.ready, counts.consumers))),
        }
    }

    /// Finds out which keys are parked, so that the first keyed messages can run.
    async fn admit_arrivals(&mut self) -> Result<()> {
        if self.first_key_at.is_none() {
            self.first_key_at = Some(now());
            self.must_search |= self.neighbours.poll(true).await?;
        }
        let insists = self.shared.settings.single_active;
        let is_patient =
            insists || self.first_key_at.is_some_and(|at| now() < at + SHARED_CLAIM_TIMEOUT);
        if self.count(ParkingQueue::Lock).await?.is_some() {
            self.must_search = true;
            match self.acquire(insists).await {
                Ok(false) if is_patient => return Ok(()),
                Ok(_) => {}
                // The next search reports this, if anything is parked.
                Err(error) if is_tolerable(&error) => {}
                Err(error) => return Err(error),
            }
        }
        self.shared.with_keys(|keys, _| keys.admit_arrivals());
        Ok(())
    }

    /// Takes the lock and the parked keys, if the lock is free. A worker that `insists` stays
    /// subscribed, which asks the owner to leave.
    async fn acquire(&mut self, insists: bool) -> Result<bool> {
        let mut owner = match self.claim.take() {
            Some(claim) => claim,
            None if !insists
                && self.count(ParkingQueue::Lock).await?.is_none_or(|(_, n)| n > 0) =>
            {
                return Ok(false);
            }
            None => Owner::subscribe(Arc::clone(&self.shared)).await?,
        };
        if owner.subscribers().await? != 1 {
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
        (self.owner, self.contested, self.has_mail) = (Some(owner), 0, true);
        let take_over = |table: &Table| {
            self.shared.with_keys(|keys, now| keys.take_over(surveys, table, now));
        };
        if surveys.iter().all(|survey| survey.ready == [0, 0]) {
            take_over(&Table::default());
        } else {
            self.listing.close().await;
            self.listing.with_table(take_over).await;
        }
        Ok(true)
    }

    async fn check_ownership(&mut self) -> Result<()> {
        let Some(owner) = &self.owner else { return Ok(()) };
        let subscribers = owner.subscribers().await?;
        self.contested = if subscribers == 1 { 0 } else { self.contested + 1 };
        if subscribers > 1 && self.shared.settings.single_active && !self.is_leaving {
            // No delivery can be admitted between the check and the leaving.
            self.is_leaving = self.shared.with_keys(|keys, _| {
                let is_standby = !self.shared.has_had_deliveries();
                is_standby.then(|| keys.leave()).is_some()
            });
        }
        if self.contested > CONTESTED_POLLS && !self.is_leaving {
            let text = "this worker is no longer the only one that holds the lock on parking";
            return Err(Error::new(ErrorKind::Connection, text));
        }
        self.has_mail |= owner.ready_if_opened(ParkingQueue::Inbox).await? > 0;
        for group in (0..GROUPS).filter(|_| self.polls.is_multiple_of(AUDIT_POLLS)) {
            let [a, b] = ParkingQueue::pair(group);
            let ready = [owner.ready_if_opened(a).await?, owner.ready_if_opened(b).await?];
            self.shared.with_keys(|keys, now| keys.audit(group, ready, now));
        }
        Ok(())
    }

    /// Starts to park keys. If that cannot be done, they stay in the core.
    async fn park(&mut self) {
        match self.prepare_to_park().await {
            Ok(false) => self.park_after = now() + CLAIM_INTERVAL,
            Ok(true) => self.shared.with_keys(|keys, now| keys.park(self.owner.is_some(), now)),
            Err(error) => {
                self.park_after = now() + RETRY_AFTER;
                // If the receiver's own connection is lost, the next poll finds that out.
                self.shared.parking.report(CANNOT_PARK, &error);
            }
        }
    }

    /// Returns whether keys can be parked now, by this worker or by the owner.
    async fn prepare_to_park(&mut self) -> Result<bool> {
        let shared = Arc::clone(&self.shared);
        if !shared.with_keys(|keys, _| keys.has_room_for_keys()) {
            let text = "the table of blocked keys is full; free some with `wirecall keys`";
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        self.listing.write().await?;
        if self.owner.is_some() {
            return Ok(true);
        }
        // The inbox comes first, so that whoever owns the lock finds it.
        for queue in [ParkingQueue::Inbox, ParkingQueue::Lock] {
            queue.role().ensure(&shared.connection, &shared.settings).await?;
        }
        self.must_search = true;
        let insists = shared.settings.single_active;
        let is_owner = self.acquire(insists).await?;
        let is_owned =
            async || Ok(self.count(ParkingQueue::Lock).await?.is_some_and(|(_, n)| n > 0));
        if is_owner || insists { Ok(is_owner) } else { is_owned().await }
    }

    /// Copies and acks one batch. Returns whether there was one.
    async fn transfer(&mut self) -> Result<bool> {
        let shared = Arc::clone(&self.shared);
        let _transfer_lock = shared.parking.transfer_lock.lock().await;
        shared.with_keys(|keys, now| keys.check_turns(now));
        let transfers = shared.with_keys(|keys, now| keys.start_transfers(now));
        if transfers.is_empty() {
            return Ok(false);
        }
        // Without this record, the next owner finds more messages than entries, and counts anew.
        _ = self.listing.write().await;
        let mut created = Ok(());
        for transfer in &transfers {
            if let ParkingQueue::Parked { group, .. } = transfer.queue
                && created.is_ok()
                && !self.created[group]
            {
                created = self.create(group).await;
            }
        }
        let done = match created {
            Ok(()) => transfer::run(&shared, &transfers).await?,
            Err(error) => self.tolerate(CANNOT_PARK, error).map(|()| Default::default())?,
        };
        shared.with_keys(|keys, now| keys.transferred(&transfers, &done, now));
        Ok(true)
    }

    /// Creates both queues of a group, so that no message is parked where it could not be rotated.
    async fn create(&mut self, group: usize) -> Result<()> {
        for queue in ParkingQueue::pair(group) {
            queue.role().ensure(&self.shared.connection, &self.shared.settings).await?;
        }
        self.created[group] = true;
        Ok(())
    }

    /// Fetches once from each group that needs it, and from the inbox. Returns whether any did.
    async fn fetch(&mut self) -> Result<bool> {
        let (Some(owner), shared) = (&mut self.owner, &self.shared) else { return Ok(false) };
        let mut has_fetched = false;
        for group in 0..GROUPS {
            if let Some((queue, most)) = shared.with_keys(|keys, now| keys.start_fetch(group, now))
            {
                let fetched = owner.fetch(queue, most).await?;
                shared.with_keys(|keys, now| keys.end_fetch(group, fetched, now));
                has_fetched = true;
            }
        }
        let room = shared.with_keys(|keys, _| keys.inbox_room());
        if room > 0 && mem::take(&mut self.has_mail) {
            let fetched = owner.fetch(ParkingQueue::Inbox, room).await?;
            self.has_mail = !fetched.is_empty();
            shared.with_keys(|keys, _| fetched.into_iter().for_each(|(slot, _)| keys.arrive(slot)));
            has_fetched = true;
        }
        Ok(has_fetched)
    }

    /// Makes sure that the broker has every ack and the table every change, and releases the lock.
    async fn close(&mut self) -> Result<()> {
        self.shared.with_keys(|keys, _| keys.confirm_acks());
        self.fetch().await?;
        if self.shared.with_keys(|keys, _| keys.has_changes_to_list()) {
            _ = self.listing.write().await;
        }
        *self.shared.parking.channel.lock() = None;
        if let Some(owner) = self.owner.take().or(self.claim.take()) {
            owner.close().await?;
        }
        self.listing.close().await;
        Ok(())
    }

    /// Reports an error that the worker can go on after, and returns any other.
    fn tolerate(&self, what: &str, error: Error) -> Result<()> {
        if !is_tolerable(&error) {
            return Err(error);
        }
        self.shared.parking.report(what, &error);
        Ok(())
    }
}

fn is_tolerable(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Denied | ErrorKind::NotFound | ErrorKind::Refused)
}
