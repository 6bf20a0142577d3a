//! The thread that does all of one process's work on one file.

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Extent, Room, Settlement},
};

use crate::{
    address::Location,
    claim,
    commit::{self, Outcome, Step},
    error::Failure,
    file::File,
    inbox::{Batch, Inbox, Reply, Request},
    lease::{Leases, Owner},
    store,
    topology::{self, QueueId},
};

/// While a receiver waits, the gap between looks for other processes' commits. It doubles with
/// each look that finds none.
const MIN_POLL: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_millis(100);
/// The gap otherwise, for letting go of a file that was deleted.
const IDLE_POLL: Duration = Duration::from_secs(1);

pub(crate) struct Writer {
    file: File,
    inbox: Arc<Inbox>,
    leases: Leases,
    /// The `receive` calls that have got nothing yet, oldest first: at most one for each receiver.
    claims: Vec<Claim>,
    /// The file's data version at the last look, unless that look is known to be out of date.
    seen: Option<i64>,
    poll: Duration,
}

struct Claim {
    owner: Arc<Owner>,
    room: Room,
    reply: Reply<Result<Vec<Delivery>>>,
    /// As of the last look.
    next_chance: Option<i64>,
}

impl Writer {
    pub(crate) fn new(file: File, inbox: Arc<Inbox>) -> Self {
        let leases = Leases::default();
        Self { file, inbox, leases, claims: Vec::new(), seen: None, poll: MIN_POLL }
    }

    /// Runs until the inbox is shut, or the file can no longer be trusted.
    pub(crate) fn run(mut self) {
        loop {
            let deadline = self.next_deadline();
            let Some(batch) = self.inbox.take(deadline) else { return };
            self.leases.excuse(deadline.elapsed(), Instant::now());
            if let Err(error) = self.serve(batch) {
                return self.inbox.close(error);
            }
        }
    }

    fn serve(&mut self, Batch { sends, requests }: Batch) -> Result<()> {
        self.file.check()?;
        let (mut settles, mut marks, mut closes) = (Vec::new(), Vec::new(), Vec::new());
        for request in requests {
            match request {
                Request::Open(location, extent, reply) => {
                    let _ = reply.send(self.open(&location, extent).map_err(Error::from));
                }
                Request::Claim(owner, room, reply) => {
                    self.claims.push(Claim { owner, room, reply, next_chance: None });
                    self.seen = None;
                }
                Request::Settle(owner, batch, reply) => settles.push((owner, batch, reply)),
                Request::Mark(owner, batch, reply) => marks.push((owner, batch, reply)),
                Request::Close(owner, reply) => {
                    self.leases.abandon(&owner);
                    closes.push((owner, reply));
                }
            }
        }
        self.claims.retain(|claim| !claim.reply.is_closed());
        if sends.is_empty() && settles.is_empty() && marks.is_empty() && closes.is_empty() {
            self.look()?;
        }

        let now = Instant::now();
        let (renewals, lapsed) = (self.leases.take_renewals(now), self.leases.lapsed(now));
        let mut steps: Vec<_> = renewals.iter().map(Step::Renew).collect();
        steps.extend(lapsed.iter().copied().map(Step::Expire));
        for (owner, batch, _) in &settles {
            steps.extend(batch.iter().map(|settlement| Step::Settle(owner, settlement)));
        }
        steps.extend(marks.iter().map(|(owner, batch, _)| Step::Mark(owner, batch)));
        steps.extend(closes.iter().map(|(owner, _)| Step::Close(owner)));
        steps.extend(sends.iter().map(|(post, reply)| Step::Send(post, reply)));
        if steps.is_empty() && self.next_chance().is_none_or(|wait| !wait.is_zero()) {
            return Ok(());
        }
        // Last, so that what this commit stores or frees is lent by the same commit.
        steps.extend(self.claims.iter().map(|claim| Step::Claim(&claim.owner, claim.room)));

        let mut outcomes = commit::commit(&mut self.file, &mut self.leases, &steps).into_iter();
        // Nobody may be told that a message is stored if the file was unlinked meanwhile.
        self.file.check()?;
        self.seen = None;

        for error in outcomes.by_ref().take(renewals.len() + lapsed.len()).filter_map(Result::err) {
            tracing::warn!(file = %self.file.path().display(), %error, "cannot update a lease");
        }
        lapsed.into_iter().for_each(|owner| self.leases.forget(owner));
        let mut results = outcomes.by_ref().map(|outcome| outcome.map(drop));
        for (_, batch, reply) in settles {
            let _ = reply.send(results.by_ref().take(batch.len()).collect());
        }
        let replies = marks.into_iter().map(|(.., reply)| reply);
        let replies = replies.chain(closes.into_iter().map(|(_, reply)| reply));
        for (reply, result) in replies.chain(sends.into_iter().map(|(_, reply)| reply)).zip(results)
        {
            let _ = reply.send(result);
        }
        for (claim, outcome) in mem::take(&mut self.claims).into_iter().zip(outcomes) {
            self.answer(claim, outcome);
        }
        self.file.bound_log();
        Ok(())
    }

    fn answer(&mut self, claim: Claim, outcome: Outcome) {
        if outcome.as_ref().is_ok_and(Vec::is_empty) {
            self.claims.push(Claim { next_chance: None, ..claim });
        } else if let Err(Ok(unwanted)) = claim.reply.send(outcome) {
            // Intake has just ended. Other workers need not wait for this one to finish draining.
            let releases = unwanted.iter().map(|delivery| Settlement::Release(delivery.receipt));
            self.inbox.tell(|reply| Request::Settle(claim.owner, releases.collect(), reply));
        }
    }

    /// Takes the write lock only if something is missing, so that it works on a full disk.
    fn open(&mut self, location: &Location, extent: Extent) -> Result<QueueId, Failure> {
        let db = self.file.db();
        topology::has_schema(db)?;
        let dead_letters = (location.provision && extent != Extent::Queue)
            .then(|| topology::dead_letter_queue(&location.queue));
        let complete = match &dead_letters {
            Some(name) => topology::find_queue(db, name)?.is_some(),
            None => true,
        };
        match topology::find_queue(db, &location.queue)? {
            Some(queue) if complete => Ok(queue),
            None if !location.provision => Err(topology::missing_queue(&location.queue).into()),
            _ => self.file.write(|db, _| {
                let queue = topology::ensure_queue(db, &location.queue)?;
                dead_letters.map(|name| topology::ensure_queue(db, &name)).transpose()?;
                Ok(queue)
            }),
        }
    }

    /// Catches up with the file, without writing to it or locking anyone out.
    fn look(&mut self) -> Result<(), Failure> {
        let version = self.file.data_version()?;
        if self.seen.replace(version) == Some(version) {
            self.poll = MAX_POLL.min(self.poll * 2);
            return Ok(());
        }
        self.poll = MIN_POLL;
        let db = self.file.db();
        topology::check_version(db)?;
        self.leases.observe(store::leases(db)?, Instant::now(), store::wall_clock());
        for claim in &mut self.claims {
            claim.next_chance = claim::next_chance(db, claim.owner.queue)?;
        }
        Ok(())
    }

    /// How long until one of the waiting claims will find something.
    fn next_chance(&self) -> Option<Duration> {
        let at = self.claims.iter().filter_map(|claim| claim.next_chance).min()?;
        Some(Duration::from_millis(at.saturating_sub(store::wall_clock()).try_into().unwrap_or(0)))
    }

    fn next_deadline(&self) -> Instant {
        let wait = match self.seen {
            _ if self.claims.is_empty() => IDLE_POLL,
            None => Duration::ZERO,
            Some(_) => self.next_chance().map_or(self.poll, |wait| wait.min(self.poll)),
        };
        let deadline = Instant::now() + wait;
        self.leases.next_deadline().map_or(deadline, |lease| lease.min(deadline))
    }
}

/// However the thread ends, even by a panic, no call is left waiting.
impl Drop for Writer {
    fn drop(&mut self) {
        self.inbox.close(Error::new(ErrorKind::Connection, "the file's writer thread has ended"));
    }
}
