//! The lock on the parking queues, and how its owner reads them.
//!
//! A worker subscribes to `QUEUE.wirecall.lock`, and owns the queues if it is then the only
//! consumer. To ask an owner to leave, it stays subscribed. Every parked message is fetched on the
//! lock's channel, so the broker releases the lock and requeues those messages together.
//!
//! The exception is the loss of the owner's node in a cluster. A quorum queue then goes on counting
//! that node's consumers, and keeps the deliveries of those that were cancelled. The next owner
//! must not read past these *stranded* messages.

use std::{collections::HashMap, mem, sync::Arc, time::Duration};

use futures_util::StreamExt;
use lapin::{Consumer, message::Delivery};
use tokio::time::{Instant, sleep, timeout};
use wirecall_core::{Error, ErrorKind, Result, transport::Receipt};

use super::{
    PARKED,
    state::{
        key::{Origin, Slot},
        passes::Survey,
    },
};
use crate::{
    error::{connection_closed, failed},
    receiver::{
        MAX_SORTED_REDELIVERIES, ack::ConsumerChannel, consume::redelivery,
        retry::journal::JournalReader, shared::ReceiverShared,
    },
    topology::{QueueCounts, parking::ParkingQueue},
    wire::{self, Incoming, parked::Stamp},
};

/// How long a message that a queue has counted as ready may take to arrive.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long after the lock's release a queue may take to requeue the last owner's messages, and how
/// often it is asked meanwhile.
const REQUEUE_TIMEOUT: Duration = Duration::from_secs(3);
const REQUEUE_INTERVAL: Duration = Duration::from_millis(50);
/// A queue that is slow to answer counts zero of everything, so it must do so this often in a row.
const ZERO_COUNTS: u32 = 10;

/// A subscription to the lock. It may read the parking queues once it has been the only one.
pub(super) struct Owner {
    shared: Arc<ReceiverShared>,
    pub(super) channel: Arc<ConsumerChannel>,
    _lock: Consumer,
    consumers_started: u64,
    /// The queues that have been read from, each with the first of its messages, if those have been
    /// read ahead.
    opened: HashMap<ParkingQueue, Vec<Incoming>>,
    /// How many times in a row a queue with stranded messages has counted no consumer.
    zero_counts: HashMap<ParkingQueue, u32>,
    journal: JournalReader,
}

impl Owner {
    pub(super) async fn subscribe(shared: Arc<ReceiverShared>) -> Result<Self> {
        let name = ParkingQueue::Lock.name(&shared.settings);
        let channel = Arc::new(ConsumerChannel::new(shared.connection.channel().await?, &name));
        let lock = channel.consume(0, 1).await?;
        let (opened, zero_counts, journal) = Default::default();
        Ok(Self {
            shared,
            channel,
            _lock: lock,
            consumers_started: 1,
            opened,
            zero_counts,
            journal,
        })
    }

    /// How many workers subscribe to the lock. A queue that is slow to answer says zero.
    pub(super) async fn subscribers(&self) -> Result<usize> {
        Ok(self.channel.counts_of(&ParkingQueue::Lock.name(&self.shared.settings)).await?.consumers)
    }

    /// Finds out what a group's queues hold. It reads nothing from a queue with stranded messages.
    pub(super) async fn survey(&mut self, group: usize) -> Result<Survey> {
        let (pair, mut survey) = (ParkingQueue::pair(group), Survey::default());
        let mut passes = [0; 2];
        for (side, queue) in pair.into_iter().enumerate() {
            let Some(counts) = self.count_once_requeued(queue).await? else { continue };
            survey.ready[side] = if counts.consumers > 0 {
                survey.stranded = Some(side);
                counts.ready + 1
            } else if counts.ready == 0 {
                // A count of zero proves nothing, but a fetch does.
                self.open(queue).await?.len() as u64 + self.ready(queue).await?
            } else {
                counts.ready
            };
        }
        if !survey.ready.contains(&0) {
            // A queue with stranded messages was the source, so it keeps the lowest pass.
            for side in (0..2).filter(|&side| survey.stranded != Some(side)) {
                let first = self.open(pair[side]).await?.first();
                passes[side] =
                    first.map_or(Ok(0), |it| Stamp::of(&it.message).map(|it| it.pass))?;
            }
            survey.passes = Some(passes);
        }
        Ok(survey)
    }

    /// Counts a queue that this owner has not read from, after a wait for its consumers to go.
    async fn count_once_requeued(&self, queue: ParkingQueue) -> Result<Option<QueueCounts>> {
        let deadline = Instant::now() + REQUEUE_TIMEOUT;
        loop {
            let counts = queue.count(&self.shared.connection, &self.shared.settings).await?;
            if counts.is_none_or(|counts| counts.consumers == 0) || deadline <= Instant::now() {
                return Ok(counts);
            }
            sleep(REQUEUE_INTERVAL).await;
        }
    }

    /// Whether the broker has requeued the stranded messages of `queue`.
    pub(super) async fn has_requeued(&mut self, queue: ParkingQueue) -> Result<bool> {
        let counts = queue.count(&self.shared.connection, &self.shared.settings).await?;
        let QueueCounts { ready, consumers } = counts.unwrap_or_default();
        let zeros = self.zero_counts.entry(queue).or_default();
        *zeros = if consumers == 0 { *zeros + 1 } else { 0 };
        Ok(consumers == 0 && (ready > 0 || *zeros >= ZERO_COUNTS))
    }

    /// How many messages are ready in a queue that exists.
    async fn ready(&self, queue: ParkingQueue) -> Result<u64> {
        Ok(self.channel.counts_of(&queue.name(&self.shared.settings)).await?.ready)
    }

    /// How many messages are ready in a queue, if this owner has read from it.
    pub(super) async fn ready_if_opened(&self, queue: ParkingQueue) -> Result<u64> {
        if self.opened.contains_key(&queue) { self.ready(queue).await } else { Ok(0) }
    }

    /// Fetches the next messages of `queue`, each with the pass of its stamp. It returns none only
    /// if the queue is empty, and more than `most` only to return all of its redeliveries.
    ///
    /// A fetch goes twice through a quorum queue's log. The broker holds back acks under load, and
    /// sends them on after the first time. So once this returns, the queue has every earlier ack.
    pub(super) async fn fetch(
        &mut self,
        queue: ParkingQueue,
        most: usize,
    ) -> Result<Vec<(Slot, u64)>> {
        let shared = Arc::clone(&self.shared);
        if !self.opened.contains_key(&queue)
            && queue.count(&shared.connection, &shared.settings).await?.is_none()
        {
            return Ok(Vec::new());
        }
        let mut batch = mem::take(self.open(queue).await?);
        loop {
            if batch.is_empty() {
                batch = self.read(queue, most).await?;
            }
            if batch.is_empty() {
                return Ok(Vec::new());
            }
            redelivery::restore_progress(&shared, &mut self.journal, &self.channel, &mut batch)
                .await?;
            if !batch.is_empty() {
                break;
            }
        }
        let origin = match queue {
            ParkingQueue::Parked { group, .. } => Origin::Group(group),
            _ => Origin::Inbox,
        };
        let to_slot = |incoming: Incoming| {
            let (tag, pass) = (incoming.tag, Stamp::of(&incoming.message)?.pass);
            let slot = redelivery::to_slot(&shared, &self.journal, incoming, 0);
            let slot = Slot { receipt: Receipt(tag | PARKED), origin, ..slot };
            self.channel.unacked().keep(tag, slot.clone());
            Ok((slot, pass))
        };
        batch.into_iter().map(to_slot).collect()
    }

    /// Reads ahead through a queue's redeliveries and one more message, unless that has been done.
    /// A quorum queue returns messages in any order, so this sorts them.
    pub(super) async fn open(&mut self, queue: ParkingQueue) -> Result<&mut Vec<Incoming>> {
        let mut first = Vec::new();
        while !self.opened.contains_key(&queue)
            && first.len() < MAX_SORTED_REDELIVERIES
            && let Some(incoming) = self.get(queue).await?
        {
            let is_fresh = incoming.delivery_count == 0;
            first.push(((is_fresh, Stamp::of(&incoming.message)?.position), incoming));
            if is_fresh {
                break;
            }
        }
        first.sort_by_key(|(order, _)| *order);
        let first = first.into_iter().map(|(_, incoming)| incoming);
        Ok(self.opened.entry(queue).or_insert_with(|| first.collect()))
    }

    /// Reads with a consumer whose prefetch is no more than the queue has. Once that is full, no
    /// delivery is on its way, and the consumer can be cancelled. Only the owner takes messages.
    async fn read(&mut self, queue: ParkingQueue, most: usize) -> Result<Vec<Incoming>> {
        let count = self.ready(queue).await?.min(most as u64) as u16;
        if count == 0 {
            let first = self.get(queue).await?;
            return Ok(first.into_iter().chain(self.get(queue).await?).collect());
        }
        let name = queue.name(&self.shared.settings);
        let mut consumer = self.channel.consume_from(&name, self.consumers_started, count).await?;
        self.consumers_started += 1;
        let mut batch = Vec::with_capacity(count.into());
        while batch.len() < count.into() {
            let next = timeout(DELIVERY_TIMEOUT, consumer.next()).await.ok().flatten();
            let delivery = next.ok_or_else(|| connection_closed("read the parked messages"))?;
            batch.push(self.accept(delivery.map_err(failed("read the parked messages"))?)?);
        }
        self.channel.cancel(&consumer).await?;
        Ok(batch)
    }

    async fn get(&self, queue: ParkingQueue) -> Result<Option<Incoming>> {
        let delivery = self.channel.fetch_from(&queue.name(&self.shared.settings)).await?;
        delivery.map(|delivery| self.accept(delivery)).transpose()
    }

    fn accept(&self, delivery: Delivery) -> Result<Incoming> {
        if self.channel.unacked().record_delivery(delivery.delivery_tag) {
            return Ok(wire::decode(delivery));
        }
        Err(Error::new(ErrorKind::Connection, "a delivery went astray on the channel"))
    }

    /// Releases the lock, and requeues every message that is unacked.
    pub(super) async fn close(self) -> Result<()> {
        if self.channel.is_open() { self.channel.close().await } else { Ok(()) }
    }
}
