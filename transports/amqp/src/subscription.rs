//! The consuming channel: its acks, and its consumer of the moment.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::try_join_all};
use lapin::{
    Channel, Consumer,
    options::{
        BasicAckOptions, BasicCancelOptions, BasicConsumeOptions, BasicGetOptions, BasicQosOptions,
        QueueDeclareOptions,
    },
    types::{FieldTable, ShortString},
};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    acks::{Ack, Unacked},
    error::failed,
    wire::{self, Incoming},
};

/// The most deliveries that are taken from the client in one go.
const CHUNK: usize = 512;
/// How long acks are held back to see whether the prefetch fills.
pub(crate) const PATIENCE: Duration = Duration::from_millis(50);
/// How long a close waits for a sign that the last acks have been applied.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

/// The part of the channel that both settling and intake use.
pub(crate) struct Acker {
    channel: Channel,
    queue: ShortString,
    unacked: Mutex<Unacked>,
    /// Held while acks are planned and written, since they must go out in the order of planning.
    turn: tokio::sync::Mutex<()>,
}

/// While this lives, no ack is sent.
pub(crate) type NoAcks<'a> = tokio::sync::MutexGuard<'a, ()>;

impl Acker {
    pub(crate) fn new(channel: Channel, queue: &str) -> Self {
        Self { channel, queue: queue.into(), unacked: Mutex::default(), turn: Default::default() }
    }

    pub(crate) fn unacked(&self) -> MutexGuard<'_, Unacked> {
        self.unacked.lock()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    pub(crate) async fn hold(&self) -> NoAcks<'_> {
        self.turn.lock().await
    }

    pub(crate) async fn ack(&self, tags: Vec<u64>) -> Result<()> {
        let _turn = self.turn.lock().await;
        let acks = self.unacked().ack(tags);
        let send =
            |Ack { tag, multiple }| self.channel.basic_ack(tag, BasicAckOptions { multiple });
        try_join_all(acks.into_iter().map(send)).await.map(drop).map_err(failed("acknowledge"))
    }

    /// How many messages the queue has ready. The answer shows that it has seen all that we sent.
    pub(crate) async fn ready(&self) -> Result<u32> {
        let options = QueueDeclareOptions::default().passive();
        let declared =
            self.channel.queue_declare(self.queue.clone(), options, FieldTable::default());
        Ok(declared.await.map_err(failed("reach the queue"))?.message_count())
    }

    pub(crate) async fn consume(&self, number: u64, prefetch: u16) -> Result<Consumer> {
        let failed = failed("consume");
        self.channel.basic_qos(prefetch, BasicQosOptions::default()).await.map_err(&failed)?;
        // When a channel dies, a quorum queue takes back its consumers' messages in the order of
        // their tags, so the tags must sort by age.
        let (queue, tag) = (self.queue.clone(), format!("wirecall-{number:010}").into());
        let (options, arguments) = (BasicConsumeOptions::default(), FieldTable::default());
        self.channel.basic_consume(queue, tag, options, arguments).await.map_err(&failed)
    }

    /// What the consumer was given stays unacked.
    pub(crate) async fn cancel(&self, consumer: &Consumer) -> Result<()> {
        let cancelling = self.channel.basic_cancel(consumer.tag(), BasicCancelOptions::default());
        cancelling.await.map_err(failed("cancel a consumer"))
    }

    /// Takes one message without a consumer.
    pub(crate) async fn fetch(&self) -> Result<Option<lapin::message::Delivery>> {
        let fetching = self.channel.basic_get(self.queue.clone(), BasicGetOptions::default());
        Ok(fetching.await.map_err(failed("fetch a message"))?.map(|got| got.delivery))
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.channel.close(200, "OK".into()).await.map_err(failed("close the channel"))
    }
}

pub(crate) struct Subscription {
    acker: Arc<Acker>,
    consumer: Consumer,
    consumers: u64,
    prefetch: u16,
}

impl Subscription {
    pub(crate) async fn begin(acker: Arc<Acker>, prefetch: u16) -> Result<Self> {
        acker.unacked().begin_consumer(prefetch);
        Ok(Self { consumer: acker.consume(0, prefetch).await?, acker, consumers: 1, prefetch })
    }

    pub(crate) fn prefetch(&self) -> u16 {
        self.prefetch
    }

    /// Whether the whole prefetch has arrived, so that nothing more is on its way.
    pub(crate) fn is_full(&self) -> bool {
        self.acker.unacked().of_consumer() >= self.prefetch.into()
    }

    /// Whether hundreds of deliveries are in hand, with room for hundreds more.
    pub(crate) fn is_streaming(&self) -> bool {
        let in_use = self.acker.unacked().of_consumer();
        in_use.min(usize::from(self.prefetch).saturating_sub(in_use)) >= 256
    }

    /// Waits for deliveries, and adds those at hand to `batch`. It is cancel-safe.
    pub(crate) async fn take(&mut self, batch: &mut Vec<Incoming>) -> Result<()> {
        let (start, mut next) = (batch.len(), Some(self.consumer.next().await));
        while let Some(delivery) = next {
            let cancelled = "the broker has cancelled the consumer; the queue may be deleted";
            let delivery = delivery.ok_or_else(|| Error::new(ErrorKind::Connection, cancelled))?;
            batch.push(wire::decode(delivery.map_err(failed("go on consuming"))?));
            let go_on = batch.len() - start < CHUNK;
            next = go_on.then(|| self.consumer.next().now_or_never()).flatten();
        }
        let mut unacked = self.acker.unacked();
        if batch[start..].iter().all(|incoming| unacked.deliver(incoming.tag)) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Connection, "a delivery went astray on the channel"))
    }

    /// Changes the prefetch, which takes a new consumer. The old one must be [full](Self::is_full).
    ///
    /// Deliveries that are on their way to a cancelled consumer would be lost or reordered. With
    /// acks held back and the prefetch full, there are none.
    pub(crate) async fn resize(&mut self, prefetch: u16, _: &NoAcks<'_>) -> Result<()> {
        let acker = &self.acker;
        // The new one comes first, or an auto-delete queue would go with the old.
        let new = acker.consume(self.consumers, prefetch).await?;
        let old = std::mem::replace(&mut self.consumer, new);
        acker.unacked().begin_consumer(prefetch);
        (self.consumers, self.prefetch) = (self.consumers + 1, prefetch);
        acker.cancel(&old).await
    }

    /// As [`take`](Self::take). Returns false if none came in time.
    pub(crate) async fn take_by(
        &mut self,
        deadline: Instant,
        batch: &mut Vec<Incoming>,
    ) -> Result<bool> {
        Ok(timeout_at(deadline, self.take(batch)).await.ok().transpose()?.is_some())
    }

    /// Closes the channel, which gives back all that is unacked, in order.
    ///
    /// Under load the broker parks acks in the channel's process, and they die with it. A new
    /// consumer goes through the queue's log, so its answer means that the parked acks can follow.
    /// It waits until the old consumer can get no more, so that the two do not interleave.
    pub(crate) async fn close(mut self) -> Result<()> {
        let (acker, deadline) = (Arc::clone(&self.acker), Instant::now() + FLUSH_TIMEOUT);
        let _no_acks = acker.hold().await;
        while !self.is_full() && acker.ready().await? > 0 && Instant::now() < deadline {
            let soon = Instant::now() + PATIENCE;
            while !self.is_full() && self.take_by(soon, &mut Vec::new()).await? {}
        }
        let _barrier = acker.consume(self.consumers, 1).await?;
        acker.ready().await?;
        acker.close().await
    }
}
