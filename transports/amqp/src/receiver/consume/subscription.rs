//! The channel's current consumer, which is replaced whenever the prefetch changes.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt};
use lapin::Consumer;
use tokio::time::{Instant, timeout_at};
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    error::failed,
    receiver::ack::{AckPause, ConsumerChannel},
    wire::{self, Incoming},
};

/// The most deliveries that are read from lapin in one batch.
const MAX_BATCH: usize = 512;
/// How long acks are paused to see whether the prefetch fills up.
pub(crate) const FILL_TIMEOUT: Duration = Duration::from_millis(50);
/// The longest that a close waits for deliveries to stop, before it flushes the last acks.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct Subscription {
    channel: Arc<ConsumerChannel>,
    consumer: Consumer,
    /// How many consumers have been started. It numbers the next consumer's tag.
    consumers_started: u64,
    prefetch: u16,
}

impl Subscription {
    pub(crate) async fn start(channel: Arc<ConsumerChannel>, prefetch: u16) -> Result<Self> {
        channel.unacked().begin_consumer(prefetch);
        Ok(Self {
            consumer: channel.consume(0, prefetch).await?,
            channel,
            consumers_started: 1,
            prefetch,
        })
    }

    pub(crate) fn prefetch(&self) -> u16 {
        self.prefetch
    }

    /// Whether the whole prefetch is in use, so that no more deliveries are on their way.
    pub(crate) fn is_full(&self) -> bool {
        self.channel.unacked().is_full()
    }

    /// Whether hundreds of deliveries are unacked, and the prefetch has room for hundreds more.
    pub(crate) fn is_streaming(&self) -> bool {
        let in_use = self.channel.unacked().prefetch_used();
        in_use.min(usize::from(self.prefetch).saturating_sub(in_use)) >= 256
    }

    /// Waits for a delivery, and appends all that have arrived to `batch`. It is cancel-safe.
    pub(crate) async fn receive(&mut self, batch: &mut Vec<Incoming>) -> Result<()> {
        let (start, mut next) = (batch.len(), Some(self.consumer.next().await));
        while let Some(delivery) = next {
            let cancelled = "the broker has cancelled the consumer; the queue may be deleted";
            let delivery = delivery.ok_or_else(|| Error::new(ErrorKind::Connection, cancelled))?;
            batch.push(wire::decode(delivery.map_err(failed("go on consuming"))?));
            let has_room = batch.len() - start < MAX_BATCH;
            next = has_room.then(|| self.consumer.next().now_or_never()).flatten();
        }
        let mut unacked = self.channel.unacked();
        if batch[start..].iter().all(|incoming| unacked.record_delivery(incoming.tag)) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Connection, "a delivery went astray on the channel"))
    }

    /// Changes the prefetch by replacing the consumer. The old consumer must be
    /// [full](Self::is_full).
    ///
    /// Deliveries on their way to a cancelled consumer would be lost or reordered. With acks paused
    /// and the prefetch full, there are no such deliveries.
    pub(crate) async fn resize(&mut self, prefetch: u16, _: &AckPause<'_>) -> Result<()> {
        let channel = &self.channel;
        // Start the new consumer first, or cancelling the old one would delete an auto-delete
        // queue.
        let new = channel.consume(self.consumers_started, prefetch).await?;
        let old = std::mem::replace(&mut self.consumer, new);
        channel.unacked().begin_consumer(prefetch);
        (self.consumers_started, self.prefetch) = (self.consumers_started + 1, prefetch);
        channel.cancel(&old).await
    }

    /// Like [`receive`](Self::receive), but returns false if nothing arrives before `deadline`.
    pub(crate) async fn receive_until(
        &mut self,
        deadline: Instant,
        batch: &mut Vec<Incoming>,
    ) -> Result<bool> {
        Ok(timeout_at(deadline, self.receive(batch)).await.ok().transpose()?.is_some())
    }

    /// Closes the channel, which requeues all unacked deliveries in order.
    ///
    /// Under load the broker buffers acks in the channel's process, and they are lost when it
    /// closes. Starting a consumer goes through the queue's log, so once the broker confirms a new
    /// consumer, the buffered acks can follow. That consumer is started only when the old one can
    /// get no more deliveries, so that the deliveries of the two do not interleave.
    pub(crate) async fn close(mut self) -> Result<()> {
        let (channel, deadline) = (Arc::clone(&self.channel), Instant::now() + FLUSH_TIMEOUT);
        let _ack_pause = channel.pause_acks().await;
        while !self.is_full() && channel.ready_count().await? > 0 && Instant::now() < deadline {
            let soon = Instant::now() + FILL_TIMEOUT;
            while !self.is_full() && self.receive_until(soon, &mut Vec::new()).await? {}
        }
        let _barrier = channel.consume(self.consumers_started, 1).await?;
        channel.ready_count().await?;
        channel.close().await
    }
}
