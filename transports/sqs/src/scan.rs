//! A pass over a queue. SQS has no way to browse, so this receives each message, keeps it hidden
//! until the end, and then gives it back.

use std::{
    collections::{HashMap, HashSet},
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
    transport::{Found, Receipt, Scan, Search, Verdict, async_trait},
};

use crate::{
    address::Settings,
    client::{Client, Poll},
    dead_letters,
    limits::{BATCH, MAX_SIZE},
    properties::Properties,
    publisher::Publisher,
    session::REQUESTS,
    topology::{self, Queue},
    wire::Incoming,
};

/// The most polls at once, while messages are small.
const POLLS: usize = 8;
/// The least time for which a message is hidden. A killed scan's messages come back after it.
const HIDDEN: Duration = Duration::from_secs(15);
/// A scan is given the time to go this slowly, in messages a second.
const SLOWEST: u64 = 50;
/// How long polls may bring only messages that are not this scan's, before it ends.
const DROUGHT: Duration = Duration::from_secs(5);

/// The queue whose dead letters are wanted.
pub(crate) struct Owner {
    pub(crate) name: String,
    /// Other queues may keep theirs here, so only those that SQS marks as the owner's count.
    pub(crate) is_shared: bool,
}

/// One queue of a scan.
pub(crate) struct Shelf {
    settings: Settings,
    queue: Queue,
    owner: Option<Owner>,
    /// What is hidden, by SQS's id. SQS bounds it, as it lends at most 120,000.
    held: HashMap<String, Held>,
    /// How many of those that were there at the start have come.
    seen: u64,
    /// The deduplication ids of the copies that [`rotate`](SqsScan::rotate) has made.
    rotated: HashSet<String>,
    /// Whether it has a message that a redrive policy has moved here.
    has_marked: bool,
}

struct Held {
    handle: String,
    /// Its place in the order of arrival, and the message, if it may have to be rotated.
    original: Option<(u64, Arc<Message>)>,
}

pub(crate) struct SqsScan {
    client: Client,
    search: Search,
    began: SystemTime,
    /// Until when to wait for dead letters that another scan has hidden.
    patience: Instant,
    total: Option<u64>,
    /// The last is being read.
    shelves: Vec<Shelf>,
    /// SQS's ids of the last batch, by receipt.
    shown: Vec<String>,
    polls: usize,
}

impl Shelf {
    pub(crate) fn new(settings: Settings, queue: Queue, owner: Option<Owner>) -> Self {
        Self {
            settings,
            queue,
            owner,
            held: HashMap::new(),
            seen: 0,
            rotated: HashSet::new(),
            has_marked: false,
        }
    }

    /// How many it had at the start. Among dead letters, those in flight are only another scan's.
    fn total(&self) -> Option<u64> {
        let counts = &self.queue.counts;
        Some(counts.ready? + if self.owner.is_some() { counts.in_flight? } else { 0 })
    }

    fn missing(&self) -> u64 {
        self.total().unwrap_or(0).saturating_sub(self.seen)
    }

    /// Holds a message, and returns it if it is one to show.
    fn enter(
        &mut self,
        incoming: Incoming,
        began: SystemTime,
        may_rotate: bool,
    ) -> Option<Arc<Message>> {
        let Incoming { handle, message, .. } = incoming;
        let properties = Properties::of(&message);
        if let Some(held) = self.held.get_mut(properties.message_id()) {
            held.handle = handle;
            return None;
        }
        let is_copy = properties.deduplication_id().is_some_and(|id| self.rotated.contains(id));
        let is_old = !is_copy && properties.sent_at().is_none_or(|at| at <= began);
        self.seen += u64::from(is_old);
        // A copy would lose the mark by which SQS knows where to send it back, so that is a last
        // resort, for a rotation that has begun.
        let is_marked = is_old && properties.source_queue().is_some();
        self.has_marked |= is_marked;
        let rotates = may_rotate && is_old;
        let original = rotates.then(|| (self.seen, Arc::clone(&message)));
        self.held.insert(properties.message_id().to_owned(), Held { handle, original });
        let is_wanted = self.owner.as_ref().is_none_or(|owner| {
            properties.source_queue().map_or(!owner.is_shared, |source| source == owner.name)
        });
        (is_old && is_wanted).then_some(message)
    }
}

impl SqsScan {
    pub(crate) fn new(
        client: Client,
        mut shelves: Vec<Shelf>,
        search: Search,
        began: SystemTime,
    ) -> Self {
        shelves.reverse();
        let total = shelves.iter().map(Shelf::total).sum();
        let patience = Instant::now() + HIDDEN + Duration::from_secs(2);
        Self { client, search, began, patience, total, shelves, shown: Vec::new(), polls: 1 }
    }

    fn shelf(&mut self) -> &mut Shelf {
        self.shelves.last_mut().expect("the scan has not ended")
    }

    /// The next messages of the present shelf, or none if it has no more within reach.
    async fn read(&mut self, most: usize) -> Result<Vec<Arc<Message>>> {
        let (mut last_news, mut wait) = (Instant::now(), Duration::ZERO);
        loop {
            let seen = self.shelf().seen;
            let (count, found) = self.poll(most, wait).await?;
            let (now, patience, shelf) = (Instant::now(), self.patience, self.shelf());
            if shelf.seen > seen {
                last_news = now;
            }
            // Only a poll that waits asks all of SQS's servers.
            let is_dry = (count == 0 && !wait.is_zero()) || now - last_news > DROUGHT;
            let may_return = shelf.queue.counts.in_flight > Some(0) && shelf.owner.is_some();
            if !found.is_empty()
                || (is_dry && !(may_return && shelf.missing() > 0 && now < patience))
            {
                return Ok(found);
            }
            wait = Duration::from_secs((count == 0).into());
        }
    }

    /// One round of polls. Returns how many messages came, and those of them to show.
    async fn poll(&mut self, most: usize, wait: Duration) -> Result<(usize, Vec<Arc<Message>>)> {
        let shelf = self.shelves.last_mut().expect("the scan has not ended");
        let extra = Duration::from_secs(shelf.total().unwrap_or(0) / SLOWEST);
        let visibility = (HIDDEN + extra).min(Duration::from_secs(3600));
        let count = if wait.is_zero() { self.polls.min(most / BATCH).max(1) } else { 1 };
        let poll = Poll { messages: most.min(BATCH), wait, visibility, attempt_id: None };
        let answers =
            join_all((0..count).map(|_| self.client.receive(&shelf.queue.url, &poll))).await;

        let fifo = shelf.settings.is_fifo();
        let (mut count, mut bytes, mut found, mut result) = (0, 0, Vec::new(), Ok(()));
        let may_rotate = fifo && self.search.force && self.search.whole;
        for answer in answers {
            let messages = answer.unwrap_or_else(|error| {
                result = Err(topology::name_if_missing(error, &shelf.settings));
                Vec::new()
            });
            for incoming in messages.into_iter().filter_map(|raw| Incoming::new(raw, fifo)) {
                (count, bytes) = (count + 1, bytes + incoming.size);
                found.extend(shelf.enter(incoming, self.began, may_rotate));
            }
        }
        self.polls = if bytes * BATCH < count * MAX_SIZE { POLLS } else { 1 };
        result.map(|()| (count, found))
    }

    /// Whether a FIFO queue has more of ours, behind messages of their groups that are held.
    async fn has_hidden(&mut self) -> Result<bool> {
        let shelf = self.shelves.last().expect("the scan has not ended");
        if !self.search.whole
            || !shelf.settings.is_fifo()
            || shelf.held.is_empty()
            || shelf.missing() == 0
        {
            return Ok(false);
        }
        Ok(topology::find(&self.client, &shelf.settings).await?.counts.ready > Some(0))
    }

    fn is_rotating(&self) -> bool {
        self.shelves.last().is_some_and(|shelf| !shelf.rotated.is_empty())
    }

    /// Moves what is held to the back of its groups, which keeps their order once all have gone round.
    async fn rotate(&mut self) -> Result<bool> {
        let (client, shelf) = (self.client.clone(), self.shelf());
        let mut originals: Vec<_> = shelf
            .held
            .iter_mut()
            .filter_map(|(id, held)| Some((held.original.take()?, id.clone())))
            .collect();
        originals.sort_by_key(|((place, _), _)| *place);
        let publisher = Publisher::new(client, shelf.settings.clone(), Some(shelf.queue.clone()));
        let copies = originals.iter().map(|((_, message), _)| {
            let copy = dead_letters::fit(message, true, shelf.queue.max_size);
            shelf.rotated.extend(copy.deduplication_id.clone());
            publisher.publish(Arc::new(copy))
        });
        try_join_all(copies).await?;
        let ids: Vec<_> = originals.into_iter().map(|(_, id)| id).collect();
        self.delete(&ids).await.map(|()| !ids.is_empty())
    }

    async fn delete(&mut self, ids: &[String]) -> Result<()> {
        let shelf = self.shelves.last_mut().expect("the scan has not ended");
        let handles: Vec<_> =
            ids.iter().filter_map(|id| Some(shelf.held.remove(id)?.handle)).collect();
        let requests =
            handles.chunks(BATCH).map(|batch| self.client.delete(&shelf.queue.url, batch));
        stream::iter(Vec::from_iter(requests))
            .buffered(REQUESTS)
            .concat()
            .await
            .into_iter()
            .collect()
    }

    /// Gives back what the present shelf holds, and goes on to the next.
    async fn leave(&mut self) -> Result<()> {
        let Some(Shelf { queue, held, .. }) = self.shelves.pop() else { return Ok(()) };
        let changes: Vec<_> =
            held.into_values().map(|held| (held.handle, Duration::ZERO)).collect();
        let requests = changes.chunks(BATCH).map(|batch| self.client.hide(&queue.url, batch));
        let mut results = stream::iter(Vec::from_iter(requests)).buffered(REQUESTS).concat().await;
        results
            .retain(|result| result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Stale));
        results.into_iter().collect()
    }

    fn show(&mut self, messages: Vec<Arc<Message>>) -> Vec<Found> {
        self.shown = messages.iter().map(|it| Properties::of(it).message_id().to_owned()).collect();
        let found = messages.into_iter().enumerate().map(|(place, message)| {
            let verdict = Properties::of(&message).source_queue().map(|source| {
                Verdict::new(Reason::Exhausted, "the queue's redrive policy moved it here", source)
            });
            let mut found = Found::new(Receipt(place as u64), Arc::unwrap_or_clone(message));
            found.verdict = verdict;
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
        while !self.shelves.is_empty() {
            let messages = self.read(most).await?;
            if !messages.is_empty() {
                return Ok(self.show(messages));
            }
            let has_hidden = self.has_hidden().await?;
            // Once it has begun, a rotation must go all the way round.
            let must_rotate = (has_hidden && !self.shelf().has_marked) || self.is_rotating();
            if must_rotate && self.rotate().await? {
                continue;
            }
            let (forced, shelf) = (self.search.force, self.shelf());
            let (name, missing) = (&shelf.settings.name, shelf.missing());
            if has_hidden && shelf.has_marked {
                let text = format!(
                    "{missing} more in `{name}` are out of sight: a FIFO queue shows at most ten of a \
                     key until those are redriven or purged"
                );
                return Err(Error::new(ErrorKind::Unsupported, text));
            } else if has_hidden && !forced {
                return Err(Error::new(
                    ErrorKind::NeedsForce,
                    format!(
                        "{missing} more in `{name}` are out of sight: a FIFO queue shows at most ten of a \
                     key until those are removed; reaching them takes copying each to the back, \
                     which upsets their order if it is interrupted"
                    ),
                ));
            } else if has_hidden || (missing > 0 && shelf.queue.counts.in_flight > Some(0)) {
                tracing::warn!(queue = name, missing, "some messages were out of sight");
            }
            self.leave().await?;
        }
        Ok(Vec::new())
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        let ids = receipts.iter().filter_map(|receipt| self.shown.get(receipt.0 as usize).cloned());
        self.delete(&ids.collect::<Vec<_>>()).await
    }

    async fn close(&mut self) -> Result<()> {
        let mut result = Ok(());
        self.shelves.drain(..self.shelves.len().saturating_sub(1));
        while result.is_ok() && self.is_rotating() {
            result = self.next(POLLS * BATCH).await.map(drop);
        }
        result.and(self.leave().await)
    }
}
