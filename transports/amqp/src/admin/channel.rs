//! A scan's channel, which receives exact numbers of messages and holds them unacked until it
//! closes.
//!
//! Each batch is received by a new consumer whose prefetch is the batch size. No message is ever
//! rejected, because only closing the channel requeues messages in order on every broker version
//! and queue type.

use std::{collections::BTreeMap, time::Duration};

use futures_util::StreamExt;
use lapin::Consumer;
use tokio::time::timeout;
use wirecall_core::{Error, ErrorKind, Result};

use crate::{
    connection::AmqpConnection,
    error::failed,
    receiver::ack::ConsumerChannel,
    topology::queue_type::QueueType,
    wire::{self, Incoming},
};

/// The usual limits on a batch, in messages and in bytes.
pub(crate) const BATCH_SIZE: u64 = 1024;
pub(crate) const BATCH_BYTES: usize = 8 << 20;
/// A batch is at most this many times all earlier batches together, because only those show how
/// large the messages are.
const MAX_GROWTH: u64 = 16;
/// A quorum queue requeues the messages of a channel's consumers in consumer-tag order only if
/// there are at most 32 consumers. This limit leaves room for consumers whose last acks are still
/// on their way.
const MAX_BATCHES: usize = 29;
/// Once this many batches are held, batches grow so that the whole queue fits in
/// [`PLANNED_BATCHES`].
const USUAL_BATCHES: usize = 12;
/// This is below [`MAX_BATCHES`], because a caller may ask for some smaller batches.
const PLANNED_BATCHES: usize = 26;
/// A batch is ended early once the queue has been silent and empty for this many checks in a row.
const MAX_IDLE_CHECKS: u32 = 4;
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct ScanChannel {
    channel: ConsumerChannel,
    is_classic: bool,
    /// Whether messages are fetched one at a time with `basic.get`. That is needed for an
    /// auto-delete queue, which would be deleted when a consumer is cancelled.
    uses_basic_get: bool,
    force: bool,
    /// The last batch's consumer. It is kept as long as possible, so that other scans notice this
    /// one.
    consumer: Option<Consumer>,
    consumers_started: u64,
    /// How many unacked messages each batch still has, keyed by the batch's first delivery tag.
    batches: BTreeMap<u64, u64>,
    has_acked: bool,
    pub(crate) received: u64,
    pub(crate) bytes: usize,
    largest: usize,
}

impl ScanChannel {
    pub(crate) async fn open(
        connection: &AmqpConnection,
        queue: &str,
        queue_type: &QueueType,
        force: bool,
    ) -> Result<Self> {
        Ok(Self {
            channel: ConsumerChannel::new(connection.channel().await?, queue),
            is_classic: matches!(queue_type, QueueType::Classic { .. }),
            uses_basic_get: matches!(queue_type, QueueType::Classic { auto_delete: true, .. }),
            force,
            consumer: None,
            consumers_started: 0,
            batches: BTreeMap::new(),
            has_acked: false,
            received: 0,
            bytes: 0,
            largest: 1,
        })
    }

    pub(crate) fn is_open(&self) -> bool {
        self.channel.is_open()
    }

    /// How many batches still have unacked messages. A quorum queue counts each as a consumer.
    pub(crate) fn batch_count(&self) -> usize {
        self.batches.len()
    }

    /// Returns the size of the next batch, if `most` messages are wanted now and up to `left` in
    /// total.
    pub(crate) fn next_batch_size(&self, most: u64, left: u64) -> u64 {
        let fitting = (BATCH_BYTES / self.largest) as u64;
        let mut size = most.min(BATCH_SIZE).min(fitting).min(self.received * MAX_GROWTH).max(1);
        if !self.is_classic && self.batch_count() >= USUAL_BATCHES {
            let spare = PLANNED_BATCHES.saturating_sub(self.batch_count()).max(1);
            size = size.max(left.div_ceil(spare as u64).min(self.received));
        }
        size.min(left).min(u16::MAX.into())
    }

    /// Receives one batch. Returns false if the queue ran out of messages before the batch was
    /// full.
    pub(crate) async fn receive_batch(
        &mut self,
        size: u64,
        mut each: impl FnMut(Incoming),
    ) -> Result<bool> {
        if !self.is_classic && !self.force && self.batch_count() >= MAX_BATCHES {
            let text = format!(
                "a quorum queue would lose the order of its messages if this look passed more than \
                 these {}",
                self.received
            );
            return Err(Error::new(ErrorKind::NeedsForce, text));
        }
        if !self.uses_basic_get {
            // Cancel the old consumer first. On RabbitMQ 3.10, a classic queue that hands the
            // single active role to a waiting consumer sends that consumer nothing.
            self.cancel_consumer().await?;
            self.consumer = Some(self.consume(size.try_into().unwrap_or(u16::MAX)).await?);
        }
        let first = self.received + 1;
        for _ in 0..size {
            let Some(delivery) = self.next().await? else { return Ok(false) };
            if !self.channel.unacked().record_delivery(delivery.delivery_tag) {
                return Err(Error::new(ErrorKind::Connection, "a delivery went astray"));
            }
            let size = delivery.data.len() + wire::frame_size(&delivery.properties);
            self.bytes = self.bytes.saturating_add(size);
            (self.received, self.largest) = (self.received + 1, self.largest.max(size));
            *self.batches.entry(first).or_default() += 1;
            each(wire::decode(delivery));
        }
        Ok(true)
    }

    /// Receives `count` more messages, or all that there are, and keeps none of them in memory.
    pub(crate) async fn skip(&mut self, count: u64, total: u64) -> Result<()> {
        let end = self.received + count;
        while self.received < end {
            let size = self
                .next_batch_size(u64::MAX, total.max(end) - self.received)
                .min(end - self.received);
            if !self.receive_batch(size, drop).await? {
                break;
            }
        }
        self.cancel_consumer().await
    }

    async fn consume(&mut self, prefetch: u16) -> Result<Consumer> {
        self.consumers_started += 1;
        self.channel.consume(self.consumers_started, prefetch).await
    }

    async fn next(&mut self) -> Result<Option<lapin::message::Delivery>> {
        let Some(consumer) = &mut self.consumer else { return self.channel.fetch().await };
        let mut idle_checks = 0;
        while idle_checks < MAX_IDLE_CHECKS {
            if let Ok(delivery) = timeout(IDLE_CHECK_INTERVAL, consumer.next()).await {
                let ended = "the broker has ended the look; the queue may be deleted";
                let delivery = delivery.ok_or_else(|| Error::new(ErrorKind::Connection, ended))?;
                return delivery.map(Some).map_err(failed("go on looking"));
            }
            idle_checks = if self.channel.ready_count().await? == 0 { idle_checks + 1 } else { 0 };
        }
        Ok(None)
    }

    async fn cancel_consumer(&mut self) -> Result<()> {
        match self.consumer.take() {
            Some(consumer) => self.channel.cancel(&consumer).await,
            None => Ok(()),
        }
    }

    pub(crate) async fn ack(&mut self, tags: Vec<u64>) -> Result<()> {
        // Cancel the consumer first, or each ack would bring another delivery.
        self.cancel_consumer().await?;
        for tag in &tags {
            if let Some((_, held)) = self.batches.range_mut(..=tag).next_back() {
                *held = held.saturating_sub(1);
            }
        }
        self.batches.retain(|_, held| *held > 0);
        self.has_acked = true;
        self.channel.ack(tags).await
    }

    /// Closes the channel, which requeues all unacked messages. It fails only if an ack may not
    /// have reached the queue.
    pub(crate) async fn close(&mut self) -> Result<()> {
        if !self.has_acked {
            _ = self.channel.close().await;
            return Ok(());
        }
        // Flush the acks as a receiver does when it closes: acks that the broker has buffered in
        // the channel can follow once it confirms a new consumer.
        let _barrier = if self.is_classic { None } else { Some(self.consume(1).await?) };
        self.channel.ready_count().await?;
        self.channel.close().await
    }
}
