//! Moving one queue's messages to another, as a worker of the first.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Queue,
    destination::{Outlet, Parcel},
    scan::{BATCH, in_time},
};
use crate::{
    error::{Error, ErrorKind, Result},
    transport::{Address, Delivery, Intent, Receiver, Room, Settlement, Target, pause_after},
};

const BATCH_BYTES: usize = 8 << 20;
/// A step with no message takes this long. Two in a row on a queue that counts none are the end.
const LULL: Duration = Duration::from_millis(750);
/// How long to wait for messages that another worker has, since it may be dead.
const LEASES: Duration = Duration::from_secs(45);
/// How long to wait for messages that are counted as ready. SQS's counts can be a minute old.
const READY: Duration = Duration::from_secs(90);

pub(super) struct Move {
    from: Queue,
    outlet: Outlet,
    follows: bool,
    /// `None` after an outage, and at the end.
    intake: Option<Intake>,
    pub(super) total: Option<u64>,
    last_message: Instant,
    lulls: u32,
    failures: u32,
}

/// A receiver, and the calls on it that must outlive a step.
struct Intake {
    receiver: Arc<dyn Receiver>,
    receiving: Option<BoxFuture<'static, Result<Vec<Delivery>>>>,
    lost: BoxFuture<'static, Error>,
    /// What is received and not stored. It waits here through an outage of the outlet, since some
    /// brokers would count each time that it went back.
    parcels: Vec<Parcel>,
}

impl Move {
    pub(super) async fn start(from: Queue, to: &str, follows: bool) -> Result<Self> {
        let to = Target::resolve(to)?;
        if to.is_like(&from.target) {
            return Err(
                Error::new(ErrorKind::Config, "a queue cannot be moved to itself").at(&to.address)
            );
        }
        let total = from.stats().await?.ready.filter(|_| !follows);
        let outlet = Outlet::connect(to).await?;
        let intake = Some(Intake::open(&from.target).await?);
        Ok(Self {
            from,
            outlet,
            follows,
            intake,
            total,
            last_message: Instant::now(),
            lulls: 0,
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
        let Some(Intake { receiver, receiving, lost, .. }) = self.intake.take() else {
            return Ok(());
        };
        drop((receiving, lost));
        receiver.stop_intake();
        in_time(&self.from.target.address, receiver.close()).await
    }

    async fn step(&mut self, count: &mut u64) -> Result<bool> {
        if self.outlet.sender.is_closed() {
            self.outlet = Outlet::connect(self.outlet.target.clone()).await?;
        }
        let intake = match &mut self.intake {
            Some(intake) => intake,
            none => none.insert(Intake::open(&self.from.target).await?),
        };
        let address = &self.from.target.address;
        let moved = match intake.forward(&self.outlet, address, count).await {
            Ok(moved) => moved?,
            Err(error) => {
                _ = self.close().await;
                return Err(error.at(&self.from.target.address));
            }
        };
        if moved {
            (self.last_message, self.lulls) = (Instant::now(), 0);
            return Ok(true);
        }
        Ok(self.follows || self.has_more().await?)
    }

    async fn has_more(&mut self) -> Result<bool> {
        let (stats, waited) = (self.from.stats().await?, self.last_message.elapsed());
        match (stats.ready.unwrap_or(0), stats.in_flight.unwrap_or(0)) {
            (0, 0) => {
                self.lulls += 1;
                Ok(self.lulls < 2)
            }
            (0, _) => Ok(waited < LEASES),
            _ if waited < READY => Ok(true),
            (ready, _) => {
                let text =
                    format!("{ready} messages cannot be had; stop the queue's other workers");
                Err(Error::new(ErrorKind::Timeout, text).at(&self.from.target.address))
            }
        }
    }
}

impl Intake {
    async fn open(target: &Target) -> Result<Self> {
        let intent = Intent { buffer_bytes: BATCH_BYTES, attempts: 1, ..Intent::default() };
        let receiver = target.receiver(intent).await?;
        let watched = Arc::clone(&receiver);
        // A recall needs no answer, as each batch is settled at once.
        let lost = Box::pin(async move {
            loop {
                if let Err(error) = watched.recalled().await {
                    return error;
                }
            }
        });
        Ok(Self { receiver, receiving: None, lost, parcels: Vec::new() })
    }

    /// Moves a batch, and returns whether there was one. The outer error ends this intake, and the
    /// inner one is the outlet's.
    async fn forward(
        &mut self,
        outlet: &Outlet,
        address: &Address,
        count: &mut u64,
    ) -> Result<Result<bool>> {
        let Self { receiver, receiving, lost, parcels } = self;
        let work = async {
            if parcels.is_empty() {
                let call = receiving.get_or_insert_with(|| {
                    let receiver = Arc::clone(receiver);
                    Box::pin(async move { receiver.receive(Room::new(BATCH, BATCH_BYTES)).await })
                });
                let Ok(deliveries) = timeout(LULL, call).await else { return Ok(Ok(false)) };
                *receiving = None;
                parcels.extend(deliveries?.into_iter().map(parcel));
            }
            let (stored, result) = outlet.store(parcels).await;
            *count += stored.len() as u64;
            let stored: Vec<_> = stored.into_iter().map(Settlement::Done).collect();
            let removed = in_time(address, async { Ok(receiver.settle(&stored).await) }).await?;
            // One that the broker has back is moved again.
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

/// A delayed message keeps its due time. A retry does not, or the rest of its key would pass it.
fn parcel(delivery: Delivery) -> Parcel {
    let delay = if delivery.attempts == 0 { delivery.wait } else { Duration::ZERO };
    Parcel::new(delivery.receipt, Arc::unwrap_or_clone(delivery.message), delay)
}
