//! Moves one queue's messages to another, by consuming the first queue as a worker does.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Queue,
    destination::{Destination, PendingCopy},
    scan::{BATCH, with_timeout},
};
use crate::{
    error::{Error, ErrorKind, Result},
    transport::{Address, Delivery, Intent, Receiver, Room, Settlement, Target, pause_after},
};

const BATCH_BYTES: usize = 8 << 20;
/// How long a step waits for a message. The move ends after two such steps in a row, if the queue
/// counts no messages.
const IDLE_WAIT: Duration = Duration::from_millis(750);
/// How long to wait for messages that are in flight or parked at another worker, which may have
/// died.
const IN_FLIGHT_WAIT: Duration = Duration::from_secs(45);
/// How long to wait for messages that are counted as ready. SQS's counts can be a minute old.
const READY_WAIT: Duration = Duration::from_secs(90);

pub(super) struct Move {
    from: Queue,
    destination: Destination,
    follows: bool,
    /// This is `None` after an outage, and at the end.
    source: Option<Source>,
    pub(super) total: Option<u64>,
    last_message: Instant,
    idle_steps: u32,
    failures: u32,
}

/// A receiver, and the calls on it that must outlive a step.
struct Source {
    receiver: Arc<dyn Receiver>,
    receiving: Option<BoxFuture<'static, Result<Vec<Delivery>>>>,
    lost: BoxFuture<'static, Error>,
    /// Messages that were received and are not stored yet. They wait here while the destination is
    /// down, because some brokers would count each requeue as an attempt.
    copies: Vec<PendingCopy>,
}

impl Move {
    pub(super) async fn start(from: Queue, to: &str, follows: bool) -> Result<Self> {
        let to = Target::resolve(to)?;
        if to.is_same_queue(&from.target) {
            return Err(
                Error::new(ErrorKind::Config, "a queue cannot be moved to itself").at(&to.address)
            );
        }
        let total = from.stats().await?.ready.filter(|_| !follows);
        let destination = Destination::connect(to).await?;
        let source = Some(Source::open(&from.target).await?);
        Ok(Self {
            from,
            destination,
            follows,
            source,
            total,
            last_message: Instant::now(),
            idle_steps: 0,
            failures: 0,
        })
    }

    /// Moves one batch, or waits a moment for one, and adds to `count`. Returns false at the end.
    pub(super) async fn advance(&mut self, count: &mut u64) -> Result<bool> {
        match self.step(count).await {
            Err(error) if self.follows && error.is_temporary() => {
                self.failures = self.failures.saturating_add(1);
                tracing::warn!(%error, "not moving; will try again");
                sleep(pause_after(self.failures)).await;
                Ok(true)
            }
            result => result.inspect(|_| self.failures = 0),
        }
    }

    pub(super) async fn close(&mut self) -> Result<()> {
        let Some(Source { receiver, receiving, lost, .. }) = self.source.take() else {
            return Ok(());
        };
        drop((receiving, lost));
        receiver.stop_intake();
        with_timeout(&self.from.target.address, receiver.close()).await
    }

    async fn step(&mut self, count: &mut u64) -> Result<bool> {
        if self.destination.sender.is_closed() {
            self.destination = Destination::connect(self.destination.target.clone()).await?;
        }
        let source = match &mut self.source {
            Some(source) => source,
            none => none.insert(Source::open(&self.from.target).await?),
        };
        let address = &self.from.target.address;
        let moved = match source.forward(&self.destination, address, count).await {
            Ok(moved) => moved?,
            Err(error) => {
                _ = self.close().await;
                return Err(error.at(&self.from.target.address));
            }
        };
        if moved {
            (self.last_message, self.idle_steps) = (Instant::now(), 0);
            return Ok(true);
        }
        Ok(self.follows || self.has_more().await?)
    }

    async fn has_more(&mut self) -> Result<bool> {
        let (stats, waited) = (self.from.stats().await?, self.last_message.elapsed());
        // The first message of a blocked key counts as delayed, but a move takes it too.
        let awaited = stats.in_flight.unwrap_or(0) + stats.parked.unwrap_or(0);
        match (stats.ready.unwrap_or(0), awaited) {
            (0, 0) => {
                self.idle_steps += 1;
                Ok(self.idle_steps < 2)
            }
            (0, _) => Ok(waited < IN_FLIGHT_WAIT),
            _ if waited < READY_WAIT => Ok(true),
            (ready, _) => {
                let text =
                    format!("{ready} messages cannot be had; stop the queue's other workers");
                Err(Error::new(ErrorKind::Timeout, text).at(&self.from.target.address))
            }
        }
    }
}

impl Source {
    async fn open(target: &Target) -> Result<Self> {
        let intent = Intent {
            buffer_messages: BATCH,
            buffer_bytes: BATCH_BYTES,
            attempts: 1,
            moves: true,
            ..Intent::default()
        };
        let receiver = target.receiver(intent).await?;
        let watched = Arc::clone(&receiver);
        // Revoked deliveries need no handling, because each batch is settled at once.
        let lost = Box::pin(async move {
            loop {
                if let Err(error) = watched.recalled().await {
                    return error;
                }
            }
        });
        Ok(Self { receiver, receiving: None, lost, copies: Vec::new() })
    }

    /// Moves a batch, and returns whether there was one. The outer error means that this receiver
    /// has failed, and the inner error comes from the destination.
    async fn forward(
        &mut self,
        destination: &Destination,
        address: &Address,
        count: &mut u64,
    ) -> Result<Result<bool>> {
        let Self { receiver, receiving, lost, copies } = self;
        let work = async {
            if copies.is_empty() {
                let call = receiving.get_or_insert_with(|| {
                    let receiver = Arc::clone(receiver);
                    Box::pin(async move { receiver.receive(Room::new(BATCH, BATCH_BYTES)).await })
                });
                let Ok(deliveries) = timeout(IDLE_WAIT, call).await else { return Ok(Ok(false)) };
                *receiving = None;
                copies.extend(deliveries?.into_iter().map(to_copy));
            }
            let (stored, result) = destination.store(copies).await;
            *count += stored.len() as u64;
            let stored: Vec<_> = stored.into_iter().map(Settlement::Done).collect();
            let removed =
                with_timeout(address, async { Ok(receiver.settle(&stored).await) }).await?;
            // A stale delivery is no error: the broker has the message back, and it is moved again.
            let mut failed = removed.into_iter().filter_map(Result::err);
            failed
                .find(|error| error.kind() != ErrorKind::Stale)
                .map_or(Ok(result.map(|()| true)), Err)
        };
        tokio::select! {
            error = lost => Err(error),
            moved = work => moved,
        }
    }
}

/// A delayed message keeps its due time. A message that waits for a retry is due at once, or else
/// the later messages of its key would overtake it.
fn to_copy(delivery: Delivery) -> PendingCopy {
    let delay = if delivery.attempts == 0 { delivery.wait } else { Duration::ZERO };
    PendingCopy::new(delivery.receipt, Arc::unwrap_or_clone(delivery.message), delay)
}
