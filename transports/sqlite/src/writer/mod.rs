//! The writer thread, which serves all of one process's senders and receivers on one file.
//!
//! The thread takes a batch of calls from its `write_queue`, runs them in one transaction with
//! `group_commit`, and replies to each. It also renews and expires leases, and polls the file for
//! other processes' messages. `handle` starts and shares the thread.
//!
//! The thread owns its connection and its leases, so they need no lock. It never holds the write
//! queue's mutex while it uses the file.

mod group_commit;
mod handle;
mod write_queue;

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Extent, Room, Settlement},
};

use self::{
    group_commit::{Step, StepResult},
    write_queue::{Batch, Reply, WriteQueue},
};
pub(crate) use self::{
    handle::{WriterHandle, open_queue},
    write_queue::{MAX_BATCH_COUNT, Request, SendRequest},
};
use crate::{
    address::Settings,
    database::Database,
    error::StoreError,
    store::{self, Consumer, LeaseTable, dequeue},
    topology::{self, QueueId},
};

/// While a receiver waits, the thread polls the file for other processes' commits at an interval
/// between these two. The interval doubles after each poll that finds no commit.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The interval while no receiver waits. These polls only notice a deleted file, so that it is
/// closed.
const IDLE_POLL_INTERVAL: Duration = Duration::from_secs(1);

struct Writer {
    file: Database,
    write_queue: Arc<WriteQueue>,
    leases: LeaseTable,
    /// The `receive` calls that are waiting for messages, oldest first. Each receiver has at most
    /// one.
    receives: Vec<PendingReceive>,
    /// The file's data version at the last poll, or `None` if that poll is known to be out of date.
    seen_version: Option<i64>,
    poll_interval: Duration,
}

/// A `receive` call that is waiting for messages.
struct PendingReceive {
    consumer: Arc<Consumer>,
    room: Room,
    reply: Reply<Result<Vec<Delivery>>>,
    /// When the consumer's queue will next have a message, in Unix milliseconds, as of the last
    /// poll.
    next_available_at: Option<i64>,
}

impl Writer {
    fn new(file: Database, write_queue: Arc<WriteQueue>) -> Self {
        let leases = LeaseTable::default();
        Self {
            file,
            write_queue,
            leases,
            receives: Vec::new(),
            seen_version: None,
            poll_interval: MIN_POLL_INTERVAL,
        }
    }

    /// Serves calls until the last handle is dropped, or until the file is replaced or cannot be
    /// read.
    fn run(mut self) {
        loop {
            let deadline = self.next_deadline();
            let Some(batch) = self.write_queue.take_batch(deadline) else { return };
            self.leases.extend_after_stall(deadline.elapsed(), Instant::now());
            if let Err(error) = self.serve(batch) {
                return self.write_queue.fail_all(error);
            }
        }
    }

    /// Commits one batch together with the lease updates that are due, and replies to its calls.
    fn serve(&mut self, Batch { sends, requests }: Batch) -> Result<()> {
        self.file.check_not_replaced()?;
        let (mut settles, mut marks, mut closes) = (Vec::new(), Vec::new(), Vec::new());
        for request in requests {
            match request {
                Request::Open(settings, extent, reply) => {
                    let _ = reply.send(self.open_queue(&settings, extent).map_err(Error::from));
                }
                Request::Receive(consumer, room, reply) => {
                    self.receives.push(PendingReceive {
                        consumer,
                        room,
                        reply,
                        next_available_at: None,
                    });
                    self.seen_version = None;
                }
                Request::Settle(consumer, batch, reply) => settles.push((consumer, batch, reply)),
                Request::Mark(consumer, batch, reply) => marks.push((consumer, batch, reply)),
                Request::Close(consumer, reply) => {
                    self.leases.stop_renewing(&consumer);
                    closes.push((consumer, reply));
                }
            }
        }
        self.receives.retain(|receive| !receive.reply.is_closed());
        if sends.is_empty() && settles.is_empty() && marks.is_empty() && closes.is_empty() {
            self.poll_file()?;
        }

        let now = Instant::now();
        let (renewals, expired) = (self.leases.take_due_renewals(now), self.leases.expired(now));
        let mut steps: Vec<_> = renewals.iter().map(Step::Renew).collect();
        steps.extend(expired.iter().copied().map(Step::Expire));
        for (consumer, batch, _) in &settles {
            steps.extend(batch.iter().map(|settlement| Step::Settle(consumer, settlement)));
        }
        steps.extend(marks.iter().map(|(consumer, batch, _)| Step::Mark(consumer, batch)));
        steps.extend(closes.iter().map(|(consumer, _)| Step::Close(consumer)));
        steps.extend(sends.iter().map(|(send, reply)| Step::Send(send, reply)));
        if steps.is_empty() && self.time_until_available().is_none_or(|wait| !wait.is_zero()) {
            return Ok(());
        }
        // Receives go last, so that they can deliver the messages that this same commit stores or
        // requeues.
        steps.extend(
            self.receives.iter().map(|receive| Step::Receive(&receive.consumer, receive.room)),
        );

        let mut step_results =
            group_commit::commit(&mut self.file, &mut self.leases, &steps).into_iter();
        // No caller may be told that its message is stored if the file was deleted during the
        // commit.
        self.file.check_not_replaced()?;
        self.seen_version = None;

        // The results are in the order in which the steps were listed above.
        for error in
            step_results.by_ref().take(renewals.len() + expired.len()).filter_map(Result::err)
        {
            tracing::warn!(file = %self.file.path().display(), %error, "cannot update a lease");
        }
        expired.into_iter().for_each(|consumer| self.leases.forget(consumer));
        let mut results = step_results.by_ref().map(|result| result.map(drop));
        for (_, batch, reply) in settles {
            let _ = reply.send(results.by_ref().take(batch.len()).collect());
        }
        let replies = marks.into_iter().map(|(.., reply)| reply);
        let replies = replies.chain(closes.into_iter().map(|(_, reply)| reply));
        for (reply, result) in replies.chain(sends.into_iter().map(|(_, reply)| reply)).zip(results)
        {
            let _ = reply.send(result);
        }
        for (receive, result) in mem::take(&mut self.receives).into_iter().zip(step_results) {
            self.reply_to_receive(receive, result);
        }
        self.file.limit_wal_size();
        Ok(())
    }

    /// Replies to a `receive` call, or keeps it waiting if it got no messages.
    fn reply_to_receive(&mut self, receive: PendingReceive, result: StepResult) {
        if result.as_ref().is_ok_and(Vec::is_empty) {
            self.receives.push(PendingReceive { next_available_at: None, ..receive });
        } else if let Err(Ok(undelivered)) = receive.reply.send(result) {
            // The caller has stopped receiving. Release the messages at once, so that other workers
            // need not wait until this worker has finished draining.
            let releases = undelivered.iter().map(|delivery| Settlement::Release(delivery.receipt));
            self.write_queue.request_without_reply(|reply| {
                Request::Settle(receive.consumer, releases.collect(), reply)
            });
        }
    }

    /// Finds or creates the queue. This takes the write lock only if a queue is missing, so that
    /// opening works on a full disk.
    fn open_queue(&mut self, settings: &Settings, extent: Extent) -> Result<QueueId, StoreError> {
        let db = self.file.db();
        topology::has_schema(db)?;
        let dead_letters = (settings.provision && extent != Extent::Queue)
            .then(|| topology::dead_letter_queue(&settings.queue));
        let complete = match &dead_letters {
            Some(name) => topology::find_queue(db, name)?.is_some(),
            None => true,
        };
        match topology::find_queue(db, &settings.queue)? {
            Some(queue) if complete => Ok(queue),
            None if !settings.provision => Err(topology::missing_queue(&settings.queue).into()),
            _ => self.file.write(|db, _| {
                let queue = topology::ensure_queue(db, &settings.queue)?;
                dead_letters.map(|name| topology::ensure_queue(db, &name)).transpose()?;
                Ok(queue)
            }),
        }
    }

    /// Reads the leases and each waiting receiver's next due time, if another connection has
    /// committed. This takes no write lock.
    fn poll_file(&mut self) -> Result<(), StoreError> {
        let version = self.file.data_version()?;
        if self.seen_version.replace(version) == Some(version) {
            self.poll_interval = MAX_POLL_INTERVAL.min(self.poll_interval * 2);
            return Ok(());
        }
        self.poll_interval = MIN_POLL_INTERVAL;
        let db = self.file.db();
        topology::check_version(db)?;
        self.leases.observe(store::leases(db)?, Instant::now(), store::unix_millis());
        for receive in &mut self.receives {
            receive.next_available_at = dequeue::next_available_at(db, &receive.consumer)?;
        }
        Ok(())
    }

    /// How long it is until one of the waiting receivers has a message.
    fn time_until_available(&self) -> Option<Duration> {
        let at = self.receives.iter().filter_map(|receive| receive.next_available_at).min()?;
        Some(Duration::from_millis(at.saturating_sub(store::unix_millis()).try_into().unwrap_or(0)))
    }

    fn next_deadline(&self) -> Instant {
        let wait = match self.seen_version {
            _ if self.receives.is_empty() => IDLE_POLL_INTERVAL,
            None => Duration::ZERO,
            Some(_) => self
                .time_until_available()
                .map_or(self.poll_interval, |wait| wait.min(self.poll_interval)),
        };
        let deadline = Instant::now() + wait;
        self.leases.next_deadline().map_or(deadline, |lease| lease.min(deadline))
    }
}

/// Fails the queued calls however the thread ends, even by a panic, so that no caller waits for
/// ever.
impl Drop for Writer {
    fn drop(&mut self) {
        self.write_queue
            .fail_all(Error::new(ErrorKind::Connection, "the file's writer thread has ended"));
    }
}
