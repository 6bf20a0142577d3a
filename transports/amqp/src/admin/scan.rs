//! The [`Scan`]: one pass over a queue. Each message that it reads stays unacked until the scan
//! removes it or ends.

use std::{cmp::Reverse, collections::VecDeque, mem};

use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Found, Receipt, Scan, async_trait},
};

use super::{
    channel::{BATCH_BYTES, BATCH_SIZE, ScanChannel},
    delivery_counts::DeliveryCounts,
    source::ScanSource,
    x_death,
};
use crate::{
    topology::{QueueCounts, QueueRole, queue_type::QueueType},
    wire::Incoming,
};

/// The most redelivered messages, and the most bytes of them, that are sorted in memory.
const MAX_SORTED: u64 = 16_384;
const MAX_SORTED_BYTES: usize = 32 << 20;
/// Small batches are used to probe for the first new message only while the channel holds fewer
/// batches than this.
const MAX_PROBING_BATCHES: usize = 20;

pub(crate) struct AmqpScan {
    // This field comes first so that the connection is aborted before a consumer is dropped, which
    // would cancel the consumer.
    source: ScanSource,
    channel: ScanChannel,
    /// The scan ends after this many messages. It is the ready count at the start, unless other
    /// consumers have taken some.
    total: u64,
    /// Whether the queue had no other consumer at the start.
    is_alone: bool,
    /// The messages that were received and not yet returned by `next`.
    buffer: VecDeque<Incoming>,
    has_seen_key: bool,
    /// How many messages must be received before closing. Requeueing fewer would rotate their
    /// order.
    redelivered: u64,
    /// Whether a call failed or was cancelled, so that it is not known which messages are held.
    is_interrupted: bool,
}

impl AmqpScan {
    pub(crate) async fn start(source: ScanSource, count: QueueCounts) -> Result<Self> {
        Ok(Self {
            channel: source.open_channel().await?,
            source,
            total: count.ready,
            is_alone: count.consumers == 0,
            buffer: VecDeque::new(),
            has_seen_key: false,
            redelivered: 0,
            is_interrupted: false,
        })
    }

    fn remaining(&self) -> u64 {
        self.total - self.channel.received
    }

    /// How many more messages may be received within [`ScanSource::reorder_limit`]. Returns `None`
    /// if no limit applies, as when the limit is reached and no message had a key.
    fn room(&self) -> Option<u64> {
        let (messages, bytes) = self.source.reorder_limit()?;
        let room = if self.channel.bytes < bytes {
            messages.saturating_sub(self.channel.received)
        } else {
            0
        };
        (room > 0 || self.has_seen_key).then_some(room)
    }

    /// Receives one batch, and buffers the messages for which `keeps` returns true.
    async fn receive_batch(
        &mut self,
        size: u64,
        mut keeps: impl FnMut(&Incoming) -> bool,
    ) -> Result<()> {
        let each = |incoming: Incoming| {
            self.has_seen_key |= incoming.message.key_bytes().is_some();
            if keeps(&incoming) {
                self.buffer.push_back(incoming);
            }
        };
        if !self.channel.receive_batch(size, each).await? {
            self.total = self.channel.received;
        }
        Ok(())
    }

    /// Refills the empty buffer.
    async fn fill(&mut self, most: u64) -> Result<()> {
        if self.channel.received == 0
            && !matches!(self.source.queue_type, QueueType::Classic { .. })
        {
            self.read_redeliveries(most).await?;
        }
        if !self.buffer.is_empty() || self.remaining() == 0 {
            return Ok(());
        }
        let size = self
            .channel
            .next_batch_size(most, self.remaining())
            .min(self.room().unwrap_or(u64::MAX));
        if size == 0 {
            let text = format!(
                "if more than these {} messages were looked at, a worker that is stopped among \
                 them could run their keys out of order",
                self.channel.received
            );
            return Err(Error::new(ErrorKind::NeedsForce, text));
        }
        self.receive_batch(size, |_| true).await
    }

    /// Receives all of a quorum queue's redelivered messages, so that they can be shown in order
    /// and requeued as they were. If they do not fit in memory, it sorts them in the queue and
    /// starts again.
    async fn read_redeliveries(&mut self, most: u64) -> Result<()> {
        // With a delivery limit or another consumer, each message is received only once, and only
        // if it was asked for.
        let must_receive_once = self.source.queue_type.has_delivery_limit() || !self.is_alone;
        let enough = if must_receive_once && most < BATCH_SIZE { most } else { u64::MAX };
        let (mut counts, mut fits, mut has_probed) = (DeliveryCounts::default(), true, true);
        while !counts.is_complete() && self.remaining() > 0 && (fits || !must_receive_once) {
            let mut size = self
                .channel
                .next_batch_size(u64::MAX, self.remaining())
                .min(enough - self.channel.received);
            if self.source.queue_type.is_single_active() {
                size = size.min(self.room().unwrap_or(u64::MAX));
            }
            // An earlier scan may have stopped at the end of the last batch, or on the next
            // message.
            if fits && self.channel.batch_count() < MAX_PROBING_BATCHES {
                let probe = if has_probed { u64::MAX } else { 1 };
                size = size.min(counts.distance_to_new().unwrap_or(probe));
                has_probed = !has_probed;
            }
            if size == 0 {
                break;
            }
            let record_count = |incoming: &Incoming| {
                counts.record(delivery_count(incoming));
                fits
            };
            self.receive_batch(size, record_count).await?;
            fits = self.channel.received <= MAX_SORTED && self.channel.bytes <= MAX_SORTED_BYTES;
            if !fits && !must_receive_once && !counts.is_complete() && self.remaining() > 0 {
                self.buffer.clear();
            }
        }
        if self.buffer.len() as u64 == self.channel.received {
            self.buffer.make_contiguous().sort_by_key(|incoming| Reverse(delivery_count(incoming)));
            return Ok(());
        }
        self.redelivered = self.channel.received;
        self.source.requeue(&mut self.channel, 0).await?;
        if let segments @ [_, _, ..] = &counts.segments()[..] {
            self.source.sort(segments).await?;
        }
        self.channel = self.source.open_channel().await?;
        Ok(())
    }

    /// Checks that the scan is still usable. The caller must call [`end_step`](Self::end_step) once
    /// its step has succeeded.
    fn start_step(&mut self) -> Result<()> {
        let why = if !self.channel.is_open() {
            "the broker has ended the look, as it does when one outlasts its consumer timeout"
        } else if mem::replace(&mut self.is_interrupted, true) {
            "the look was interrupted"
        } else {
            return Ok(());
        };
        let text = format!("{why}; what was not removed is still in the queue");
        Err(Error::new(ErrorKind::Connection, text))
    }

    fn end_step(&mut self) {
        self.is_interrupted = false;
    }
}

/// Returns the message's delivery count in this queue. A first delivery counts as zero, because its
/// header may be left over from another queue.
fn delivery_count(incoming: &Incoming) -> u64 {
    if incoming.redelivered { incoming.delivery_count } else { 0 }
}

#[async_trait]
impl Scan for AmqpScan {
    fn total(&self) -> Option<u64> {
        Some(self.total)
    }

    async fn next(&mut self, most: usize) -> Result<Vec<Found>> {
        self.start_step()?;
        if self.buffer.is_empty() && self.remaining() > 0 {
            self.fill(most as u64).await?;
        }
        self.end_step();
        let (mut found, mut bytes) = (Vec::new(), 0);
        while found.len() < most
            && bytes < BATCH_BYTES
            && let Some(incoming) = self.buffer.pop_front()
        {
            bytes += incoming.message.body().len();
            found.push(x_death::to_found(incoming));
        }
        Ok(found)
    }

    async fn remove(&mut self, receipts: &[Receipt]) -> Result<()> {
        self.start_step()?;
        self.channel.ack(receipts.iter().map(|receipt| receipt.0).collect()).await?;
        self.end_step();
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        // Receive the remaining redeliveries, so that closing does not rotate them. A dead-letter
        // queue can be left for the next scan to sort, but a worker could not undo this rotation.
        if self.source.queue == QueueRole::Main && self.channel.received < self.redelivered {
            _ = self.channel.skip(self.redelivered - self.channel.received, self.total).await;
        }
        self.channel.close().await?;
        // Wait for the requeue, so that a worker which starts next finds the messages in the queue.
        if self.is_alone {
            _ = self.source.stable_counts().await;
        }
        _ = self.source.connection.close().await;
        Ok(())
    }
}

/// The scan of a dead-letter queue that does not exist.
pub(crate) struct EmptyScan;

#[async_trait]
impl Scan for EmptyScan {
    fn total(&self) -> Option<u64> {
        Some(0)
    }

    async fn next(&mut self, _: usize) -> Result<Vec<Found>> {
        Ok(Vec::new())
    }

    async fn remove(&mut self, _: &[Receipt]) -> Result<()> {
        Ok(())
    }

    async fn close(&mut self) -> Result<()> {
        Ok(())
    }
}
