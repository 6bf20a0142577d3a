//! The [`Scan`]: one pass over a queue. SQS has no way to browse, so a scan receives each message,
//! keeps it invisible until the end, and then releases it.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::{
    StreamExt,
    future::{join_all, try_join_all},
    stream,
};
use tokio::time::Instant;
use wirecall_core::{
    Error, ErrorKind, Message, Reason, Result,
    transport::{Found, Progress, Receipt, Scan, Search, Verdict, async_trait},
};

use super::source::ScanSource;
use crate::{
    client::{Client, ReceiveRequest},
    limits::{BATCH, MAX_SIZE},
    receiver::MAX_REQUESTS,
    sender::{dead_letter, publisher::Publisher},
    topology,
    wire::{Incoming, properties::Properties},
};

/// The most polls at once, while messages are small.
const MAX_POLLS: usize = 8;
/// The shortest visibility timeout that a scan uses. If the scan is killed, its messages return
/// after the timeout.
const BASE_VISIBILITY: Duration = Duration::from_secs(15);
/// The visibility timeout is long enough for a scan that reads only this many messages a second.
const SLOWEST_RATE: u64 = 50;
/// A queue counts as exhausted once polls have brought no new message for the scan for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// A message with its attempts and due time.
type Scanned = (Arc<Message>, Progress);

pub(crate) struct SqsScan {
    client: Client,
    search: Search,
    started_at: SystemTime,
    /// The deadline for waiting for dead letters that another scan has made invisible.
    wait_deadline: Instant,
    total: Option<u64>,
    /// The queues that remain to be scanned. The last one is being read.
    sources: Vec<ScanSource>,
    /// The SQS message ids of the last batch, indexed by receipt.
    last_batch: Vec<String>,
    polls: usize,
}

impl SqsScan {
    pub(crate) fn new(
        client: Client,
        mut sources: Vec<ScanSource>,
        search: Search,
        started_at: SystemTime,
    ) -> Self {
        sources.reverse();
        let total = sources.iter().map(ScanSource::total).sum();
        let wait_deadline = Instant::now() + BASE_VISIBILITY + Duration::from_secs(2);
        Self {
            client,
            search,
            started_at,
            wait_deadline,
            total,
            sources,
            last_batch: Vec::new(),
            polls: 1,
        }
    }

    fn current(&mut self) -> &mut ScanSource {
        self.sources.last_mut().expect("the scan has not ended")
    }

    /// Returns the next messages of the current queue, or none if no more can be received.
    async fn read(&mut self, most: usize) -> Result<Vec<Scanned>> {
        let (mut last_progress, mut wait) = (Instant::now(), Duration::ZERO);
        loop {
            let seen = self.current().seen;
            let (count, found) = self.poll(most, wait).await?;
            let (now, wait_deadline, source) = (Instant::now(), self.wait_deadline, self.current());
            if source.seen > seen {
                last_progress = now;
            }
            // An empty response counts only if the poll waited, because only a long poll asks all
            // of SQS's servers.
            let is_exhausted =
                (count == 0 && !wait.is_zero()) || now - last_progress > IDLE_TIMEOUT;
            let may_return = source.queue.counts.in_flight > Some(0) && source.origin.is_some();
            if !found.is_empty()
                || (is_exhausted && !(may_return && source.missing() > 0 && now < wait_deadline))
            {
                return Ok(found);
            }
            wait = Duration::from_secs((count == 0).into());
        }
    }

    /// Sends one round of polls. Returns how many messages were received, and those that should be
    /// shown.
    async fn poll(&mut self, most: usize, wait: Duration) -> Result<(usize, Vec<Scanned>)> {
        let source = self.sources.last_mut().expect("the scan has not ended");
        let extra = Duration::from_secs(source.total().unwrap_or(0) / SLOWEST_RATE);
        let visibility = (BASE_VISIBILITY + extra).min(Duration::from_secs(3600));
        let count = if wait.is_zero() { self.polls.min(most / BATCH).max(1) } else { 1 };
        let poll = ReceiveRequest { messages: most.min(BATCH), wait, visibility, attempt_id: None };
        let responses =
            join_all((0..count).map(|_| self.client.receive(&source.queue.url, &poll))).await;

        let fifo = source.settings.is_fifo();
        let (mut count, mut bytes, mut found, mut result) = (0, 0, Vec::new(), Ok(()));
        let may_rotate = fifo && self.search.force && self.search.whole;
        for response in responses {
            let messages = response.unwrap_or_else(|error| {
                result = Err(topology::name_if_missing(error, &source.settings));
                Vec::new()
            });
            for incoming in messages.into_iter().filter_map(|raw| Incoming::new(raw, fifo)) {
                (count, bytes) = (count + 1, bytes + incoming.size);
                found.extend(source.hold(incoming, self.started_at, may_rotate));
            }
        }
        self.polls = if bytes * BATCH < count * MAX_SIZE { MAX_POLLS } else { 1 };
        result.map(|()| (count, found))
    }

    /// Whether a FIFO queue has more messages for this scan, blocked behind held messages of their
    /// groups.
    async fn has_blocked(&mut self) -> Result<bool> {
        let source = self.sources.last().expect("the scan has not ended");
        if !self.search.whole
            || !source.settings.is_fifo()
            || source.held.is_empty()
            || source.missing() == 0
        {
            return Ok(false);
        }
        Ok(topology::find(&self.client, &source.settings).await?.counts.ready > Some(0))
    }

    fn is_rotating(&self) -> bool {
        self.sources.last().is_some_and(|source| !source.rotated.is_empty())
    }

    /// Copies the held messages to the back of their groups and deletes the originals. Once every
    /// message has been moved, the groups are in their original order again. Returns whether any
    /// was moved.
    async fn rotate(&mut self) -> Result<bool> {
        let (client, source) = (self.client.clone(), self.current());
        let mut originals: Vec<_> = source
            .held
            .iter_mut()
            .filter_map(|(id, held)| Some((held.original.take()?, id.clone())))
            .collect();
        originals.sort_by_key(|((index, _), _)| *index);
        let publisher = Publisher::new(client, source.settings.clone(), Some(source.queue.clone()));
        let copies = originals.iter().map(|((_, message), _)| {
            let copy = dead_letter::encode_to_fit(message, true, source.queue.max_size);
            source.rotated.extend(copy.deduplication_id.clone());
            publisher.publish(Arc::new(copy))
        });
        try_join_all(copies).await?;
        let ids: Vec<_> = originals.into_iter().map(|(_, id)| id).collect();
        self.delete(&ids).await.map(|()| !ids.is_empty())
    }

    async fn delete(&mut self, ids: &[String]) -> Result<()> {
        let source = self.sources.last_mut().expect("the scan has not ended");
        let handles: Vec<_> =
            ids.iter().filter_map(|id| Some(source.held.remove(id)?.handle)).collect();
        let requests =
            handles.chunks(BATCH).map(|batch| self.client.delete(&source.queue.url, batch));
        stream::iter(Vec::from_iter(requests))
            .buffered(MAX_REQUESTS)
            .concat()
            .await
            .into_iter()
            .collect()
    }

    /// Releases the current queue's held messages, and moves on to the next queue.
    async fn finish_source(&mut self) -> Result<()> {
        let Some(ScanSource { queue, held, .. }) = self.sources.pop() else { return Ok(()) };
        let changes: Vec<_> =
            held.into_values().map(|held| (held.handle, Duration::ZERO)).collect();
        let requests =
            changes.chunks(BATCH).map(|batch| self.client.change_visibility(&queue.url, batch));
        let mut results =
            stream::iter(Vec::from_iter(requests)).buffered(MAX_REQUESTS).concat().await;
        results
            .retain(|result| result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Stale));
        results.into_iter().collect()
    }

    fn build_results(&mut self, messages: Vec<Scanned>) -> Vec<Found> {
        self.last_batch =
            messages.iter().map(|(it, _)| Properties::of(it).message_id().to_owned()).collect();
        let found = messages.into_iter().enumerate().map(|(index, (message, progress))| {
            let verdict = Properties::of(&message).source_queue().map(|source| {
                Verdict::new(Reason::Exhausted, "the queue's redrive policy moved it here", source)
            });
            let mut found = Found::new(Receipt(index as u64), Arc::unwrap_or_clone(message));
            (found.verdict, found.progress) = (verdict, Some(progress));
            found
        });
        found.collect()
    }
}

#[async_trait]
impl Scan for SqsScan {
    fn total(&self) -> Option<u64> {
        self.total
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        while !self.sources.is_empty() {
            let messages = self.read(most).await?;
            if !messages.is_empty() {
                return Ok(self.build_results(messages));
            }
            let has_blocked = self.has_blocked().await?;
            // Once a rotation has begun it must move every message, or the order would stay
            // changed.
            let must_rotate =
                (has_blocked && !self.current().has_source_arns) || self.is_rotating();
            if must_rotate && self.rotate().await? {
                continue;
            }
            let (forced, source) = (self.search.force, self.current());
            let (name, missing) = (&source.settings.name, source.missing());
            if has_blocked && source.has_source_arns {
                let text = format!(
                    "{missing} more in `{name}` are out of sight: a FIFO queue shows at most ten of a \
                     key until those are redriven or purged"
                );
                return Err(Error::new(ErrorKind::Unsupported, text));
            } else if has_blocked && !forced {
                return Err(Error::new(
                    ErrorKind::NeedsForce,
                    format!(
                        "{missing} more in `{name}` are out of sight: a FIFO queue shows at most ten of a \
                     key until those are removed; reaching them takes copying each to the back, \
                     which upsets their order if it is interrupted"
                    ),
                ));
            } else if has_blocked || (missing > 0 && source.queue.counts.in_flight > Some(0)) {
                tracing::warn!(queue = name, missing, "some messages were out of sight");
            }
            self.finish_source().await?;
        }
        Ok(Vec::new())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let ids =
            receipts.iter().filter_map(|receipt| self.last_batch.get(receipt.0 as usize).cloned());
        self.delete(&ids.collect::<Vec<_>>()).await
    }

    async fn close(&mut self) -> Result<()> {
        let mut result = Ok(());
        self.sources.drain(..self.sources.len().saturating_sub(1));
        while result.is_ok() && self.is_rotating() {
            result = self.next(MAX_POLLS * BATCH).await.map(drop);
        }
        result.and(self.finish_source().await)
    }
}
