//! The consume task: it reads deliveries from the channel and buffers them for the core.

pub(super) mod buffer;
mod delivery_limit;
mod prefetch;
pub(super) mod redelivery;
mod subscription;

use std::{mem, sync::Arc, time::Duration};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};
use wirecall_core::{Error, ErrorKind, Result};

use self::{
    delivery_limit::DeliveryLimitRequeue,
    prefetch::{IDLE_AFTER, Load, PrefetchTuner},
    subscription::{FILL_TIMEOUT, Subscription},
};
use super::{retry::journal::JournalReader, shared::ReceiverShared};
use crate::wire::Incoming;

/// The buffer may hold this many times the bytes that the endpoint itself may hold.
const BUFFER_FACTOR: usize = 4;
/// The lowest byte limit for the buffer. Without it, a few ordinary messages could exceed a small
/// limit and cause reconnects.
pub(crate) const MIN_BYTE_LIMIT: usize = 32 << 20;
/// The fixed prefetch with a single active consumer. Changing the prefetch needs a new consumer,
/// which would hand the active role to another worker.
pub(crate) const SINGLE_ACTIVE_PREFETCH: u16 = 1024;
/// lapin passes on deliveries one at a time. If a batch is smaller than this while deliveries are
/// streaming in, the task sleeps for [`BATCH_LINGER`] to let more accumulate, so that the worker's
/// threads are not woken for each delivery.
const SMALL_BATCH: usize = 128;
const BATCH_LINGER: Duration = Duration::from_millis(1);

pub(crate) struct ConsumeTask {
    shared: Arc<ReceiverShared>,
    subscription: Subscription,
    /// How many messages were ready in the queue when the task subscribed.
    backlog: u64,
    tuner: PrefetchTuner,
    /// Whether the prefetch was last set from the core's demand, which accounts for message sizes.
    follows_demand: bool,
    /// How many deliveries have been buffered, and when the last one was.
    arrivals: u64,
    last_delivery: Instant,
    /// An average of the bodies' sizes, which rises at once and falls slowly.
    typical_size: usize,
    journal: JournalReader,
    delivery_limit: DeliveryLimitRequeue,
}

impl ConsumeTask {
    pub(crate) async fn start(shared: Arc<ReceiverShared>) -> Result<Self> {
        let fixed = shared.fixed_prefetch();
        let backlog = shared.channel.ready_count().await?.into();
        // The prefetch starts at one, because message sizes and handler throughput are not known
        // yet.
        let subscription =
            Subscription::start(Arc::clone(&shared.channel), fixed.unwrap_or(1)).await?;
        let (tuner, journal) = (PrefetchTuner::new(fixed), JournalReader::default());
        Ok(Self {
            shared,
            subscription,
            backlog,
            tuner,
            follows_demand: false,
            arrivals: 0,
            last_delivery: Instant::now(),
            typical_size: 0,
            journal,
            delivery_limit: DeliveryLimitRequeue::default(),
        })
    }

    /// Consumes until an error occurs, or until `closing` asks the task to close the channel.
    pub(crate) async fn run(mut self, mut closing: oneshot::Receiver<()>) -> Result<()> {
        let error = loop {
            let mut batch = Vec::new();
            let received = tokio::select! {
                biased;
                _ = &mut closing => return self.subscription.close().await,
                received = self.subscription.receive(&mut batch) => received,
                () = self.shared.demand_changed.notified() => Ok(()),
                // Acks of an earlier consumer's deliveries make room for a new prefetch, but bring
                // no delivery to a consumer that is full.
                () = async { sleep(IDLE_AFTER).await }, if self.subscription.is_full() => Ok(()),
            };
            let is_small_batch = (1..SMALL_BATCH).contains(&batch.len());
            let processed = match received {
                Ok(()) => self.process_batch(batch).await,
                failed => failed,
            };
            if let Err(error) = processed {
                break error;
            }
            if is_small_batch && self.subscription.is_streaming() {
                sleep(BATCH_LINGER).await;
            }
        };
        self.shared.fail(error.clone());
        Err(error)
    }

    /// Buffers `batch`, and then changes the prefetch if the tuner asks for that.
    async fn process_batch(&mut self, mut batch: Vec<Incoming>) -> Result<()> {
        loop {
            self.prepare(batch).await?;
            let now = Instant::now();
            let Some(prefetch) = self.tuner.next_prefetch(self.load(now), now) else {
                return Ok(());
            };

            batch = Vec::new();
            if self.resize(prefetch, &mut batch).await? {
                self.follows_demand = !self.tuner.is_fixed();
            } else {
                self.tuner.start_cooldown(Instant::now());
            }
        }
    }

    fn load(&self, now: Instant) -> Load {
        let ReceiverShared { intent, buffer, channel, .. } = &*self.shared;
        let (limit, buffer) = (self.shared.unacked_limit(), buffer.lock());
        let (mut unacked, for_parking) = (channel.unacked(), buffer.keys.wanted());
        let by_size = intent.buffer_bytes.div_ceil(self.typical_size.max(1));
        Load {
            wanted: buffer.wanted + for_parking,
            starved: buffer.starved || for_parking > 0,
            prefetch: self.subscription.prefetch(),
            full: unacked.is_full(),
            idle: now >= self.last_delivery + IDLE_AFTER,
            replaced: unacked.len() - unacked.prefetch_used(),
            consumers: unacked.consumers(),
            limit,
            limit_by_size: if self.tuner.is_fixed() { limit } else { by_size },
            buffer: intent.buffer_messages,
        }
    }

    /// Pauses acks until the prefetch is full, and then changes it. Returns false if it did not
    /// fill up in time.
    ///
    /// Deliveries that arrive meanwhile are buffered for the core at once. From the first
    /// redelivery on they are left in `batch`, because preparing a redelivery may need an ack.
    async fn resize(&mut self, prefetch: u16, batch: &mut Vec<Incoming>) -> Result<bool> {
        let channel = Arc::clone(&self.shared.channel);
        let (ack_pause, deadline) = (channel.pause_acks().await, Instant::now() + FILL_TIMEOUT);
        while !self.subscription.is_full() {
            if !self.subscription.receive_until(deadline, batch).await? {
                return Ok(false);
            }
            if !batch.iter().any(|incoming| incoming.redelivered) {
                self.buffer_deliveries(mem::take(batch))?;
            }
        }
        self.subscription.resize(prefetch, &ack_pause).await.map(|()| true)
    }

    /// Applies the extra steps that redeliveries need, and then buffers `batch`.
    async fn prepare(&mut self, mut batch: Vec<Incoming>) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        if batch.iter().any(|incoming| incoming.redelivered) {
            self.restore_order(&mut batch).await?;
            let (shared, journal) = (&self.shared, &mut self.journal);
            redelivery::restore_progress(shared, journal, &shared.channel, &mut batch).await?;
            let ReceiverShared { settings, intent, connection, channel, republisher, .. } =
                &*self.shared;
            // Under at most once no copy is made, because after a crash both the copy and its
            // original could run.
            if !intent.at_most_once {
                let requeued = self
                    .delivery_limit
                    .requeue(&mut batch, settings, connection, republisher)
                    .await;
                channel.ack(requeued).await?;
            }
        }
        self.buffer_deliveries(batch)
    }

    fn buffer_deliveries(&mut self, batch: Vec<Incoming>) -> Result<()> {
        self.last_delivery = Instant::now();
        let mut buffer = self.shared.buffer.lock();
        let mut unacked = self.shared.channel.unacked();
        for incoming in batch {
            self.arrivals += 1;
            let slot = redelivery::to_slot(&self.shared, &self.journal, incoming, self.arrivals);
            let (message, typical) = (&slot.message, self.typical_size);
            self.typical_size = message.body().len().max(typical - typical.div_ceil(16));
            if slot.crashes > 0
                || message.key_bytes().is_some()
                || self.shared.is_journaled(message)
            {
                unacked.keep(slot.receipt.0, slot.clone());
            }
            buffer.push(slot);
        }
        drop(unacked);
        if self.shared.follow_up(&mut buffer) {
            self.shared.parking.changed.notify_one();
        }
        self.shared.arrived.notify_one();
        // The prefetch counts messages and not bytes, and the broker cannot be told to stop
        // sending. So the only way to bound memory is to reconnect.
        if self.follows_demand
            && buffer.bytes() > self.byte_limit()
            && self.subscription.prefetch() > 8
        {
            let text = "messages have grown too large for the prefetch, which will start anew";
            return Err(Error::new(ErrorKind::Connection, text));
        }
        Ok(())
    }

    fn byte_limit(&self) -> usize {
        self.shared.intent.buffer_bytes.saturating_mul(BUFFER_FACTOR).max(MIN_BYTE_LIMIT)
    }
}
