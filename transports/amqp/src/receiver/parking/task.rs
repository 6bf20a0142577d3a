//! The parking task: it copies and fetches messages, keeps the table, and polls the broker.

use std::{collections::HashSet, mem, sync::Arc, time::Duration};

use tokio::{sync::oneshot, time::sleep};
use wirecall_core::{Error, ErrorKind, Result};

use super::{
    CANNOT_PARK,
    listing::Listing,
    neighbours::Neighbours,
    now,
    state::copies::{RETRY_AFTER, Transfer},
    table::HEARTBEAT,
    takeover::Takeover,
    transfer,
};
use crate::{
    receiver::shared::ReceiverShared,
    topology::parking::{GROUPS, ParkingQueue},
};

// Times are in milliseconds.
const POLL_INTERVAL: u64 = 1_000;
/// How often a worker that waits for the lock looks whether it has it.
const CLAIM_INTERVAL: u64 = 50;
/// How many polls pass between two checks of the table and the groups.
const AUDIT_POLLS: u64 = 5;
/// After how many polls a worker reads the table, to remove the entries of workers that are gone.
const CLEAN_UP_POLLS: u64 = AUDIT_POLLS * HEARTBEAT / POLL_INTERVAL;
/// How many polls pass between two searches for parked messages, in case a worker has come, parked
/// and gone between two polls. A search for a lock that does not exist logs an error, so it is
/// rare.
const SEARCH_POLLS: u64 = 300;
const BLIND_SEARCH_POLLS: u64 = 3600;

pub(crate) struct ParkingTask {
    shared: Arc<ReceiverShared>,
    listing: Listing,
    neighbours: Neighbours,
    takeover: Takeover,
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
            takeover: Takeover::new(Arc::clone(&shared)),
            shared,
            has_mail: true,
            created: [false; GROUPS],
            park_after: 0,
            polls: 0,
            last_poll: 0,
        };
        // A move ends when no message comes for a moment, so it must not start with a takeover.
        if task.shared.intent.moves {
            task.takeover.poll(&mut task.listing).await?;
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
        if self.takeover.is_leaving && shared.with_keys(|keys, _| keys.leave()) {
            self.close().await?;
            shared.with_keys(|keys, _| keys.reset());
        }
        let is_awaited =
            self.takeover.owner.is_none() && shared.with_keys(|keys, _| keys.has_early_arrivals());
        if is_awaited {
            self.takeover.must_search |= self.neighbours.poll().await?;
            self.takeover.admit_arrivals(self.neighbours.is_alone, &mut self.listing).await?;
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
            (is_awaited || self.takeover.is_claiming()).then_some(now + CLAIM_INTERVAL),
            Some(self.park_after).filter(|&time| time > now),
            self.listing.write_at(),
            shared.with_keys(|keys, _| keys.next_wake(now)),
        ];
        let wake = times.into_iter().flatten().fold(self.last_poll + POLL_INTERVAL, u64::min);
        Ok(wake.saturating_sub(now).min(POLL_INTERVAL))
    }

    /// Looks for what the broker does not announce.
    async fn poll(&mut self) -> Result<()> {
        (self.last_poll, self.polls) = (now(), self.polls + 1);
        let may_share_keys =
            self.shared.buffer.lock().has_seen_keys && !self.shared.settings.single_active;
        self.takeover.must_search |= self.neighbours.poll().await?
            || (self.takeover.has_lock_queue() && self.polls.is_multiple_of(SEARCH_POLLS))
            || (may_share_keys && self.polls.is_multiple_of(BLIND_SEARCH_POLLS));
        self.takeover.poll(&mut self.listing).await?;
        if let Some(owner) = &mut self.takeover.owner {
            self.has_mail |= owner.ready_if_opened(ParkingQueue::Inbox).await? > 0;
            for group in 0..GROUPS {
                if let Some(queue) = self.shared.with_keys(|keys, _| keys.stranded(group))
                    && owner.has_requeued(queue).await?
                {
                    self.shared.with_keys(|keys, _| keys.requeued(group));
                }
            }
        }
        if self.polls.is_multiple_of(AUDIT_POLLS) { self.audit().await } else { Ok(()) }
    }

    /// Checks the table and the groups' queues against the keys.
    async fn audit(&mut self) -> Result<()> {
        if self.polls == CLEAN_UP_POLLS && self.shared.buffer.lock().has_seen_keys {
            self.listing.with_table(|_| ()).await;
        }
        self.listing.sweep(self.takeover.owner.is_some()).await;
        let Some(owner) = &self.takeover.owner else { return Ok(()) };
        for group in 0..GROUPS {
            let [a, b] = ParkingQueue::pair(group);
            let ready = [owner.ready_if_opened(a).await?, owner.ready_if_opened(b).await?];
            self.shared.with_keys(|keys, now| keys.audit(group, ready, now));
        }
        Ok(())
    }

    /// Starts to park keys. If that cannot be done, they stay in the core.
    async fn park(&mut self) {
        let preparing = async {
            if !self.shared.with_keys(|keys, _| keys.has_room_for_keys()) {
                let text = "the table of blocked keys is full; free some with `wirecall keys`";
                return Err(Error::new(ErrorKind::TooLarge, text));
            }
            self.listing.write().await?;
            self.takeover.prepare_to_park(&mut self.listing).await
        };
        match preparing.await {
            Ok(true) => {
                self.shared.with_keys(|keys, now| keys.park(self.takeover.owner.is_some(), now))
            }
            Ok(false) => self.park_after = now() + CLAIM_INTERVAL,
            // If the receiver's own connection is lost, the next poll finds that out.
            Err(error) => {
                self.park_after = now() + RETRY_AFTER;
                self.shared.parking.report(CANNOT_PARK, &error);
            }
        }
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
        let listed = self.listing.write().await;
        let done = match self.create_groups(&transfers).await {
            Ok(()) => transfer::run(&shared, &transfers, &listed).await?,
            Err(error) => {
                shared.parking.report(CANNOT_PARK, &error);
                HashSet::new()
            }
        };
        shared.with_keys(|keys, now| keys.transferred(&transfers, &done, now));
        Ok(true)
    }

    /// Creates both queues of each group that `transfers` use, so that no message is parked where
    /// it could not be rotated.
    async fn create_groups(&mut self, transfers: &[Transfer]) -> Result<()> {
        for transfer in transfers {
            let ParkingQueue::Parked { group, .. } = transfer.queue else { continue };
            for queue in ParkingQueue::pair(group).into_iter().filter(|_| !self.created[group]) {
                self.shared.republisher.ensure(queue.role()).await?;
            }
            self.created[group] = true;
        }
        Ok(())
    }

    /// Fetches once from each group that needs it, and from the inbox. Returns whether any did.
    async fn fetch(&mut self) -> Result<bool> {
        let (Some(owner), shared) = (&mut self.takeover.owner, &self.shared) else {
            return Ok(false);
        };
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
        self.takeover.release().await?;
        self.has_mail = true;
        self.listing.close().await;
        Ok(())
    }
}
