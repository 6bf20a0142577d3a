//! The [`Receiver`]: [`consume`] buffers deliveries, and [`settle`] stores each [`retry`] or dead
//! letter and then sends the [`ack`]. [`parking`] moves the messages of blocked keys out of the
//! way.
//!
//! # Tasks
//!
//! - The core's task calls the `Receiver` methods. Up to three calls to `settle` interleave on it.
//! - The consume task reads deliveries, restores the order and attempts of redeliveries, tunes the
//!   prefetch and fills the buffer. If it fails, it aborts the connection and leaves its error in
//!   the buffer, and the core opens a new receiver.
//! - The parking task copies and fetches parked messages, and keeps the table of blocked keys. It
//!   fails in the same way.
//! - A publishing task sends copies and journal records. It starts on first use.
//!
//! Deliveries and acks share one connection. The publishing task and each reader of a stream have
//! their own.
//!
//! # Locks
//!
//! - `ReceiverShared::buffer` guards the deliveries that the core has not taken, and the blocked
//!   keys.
//! - `ConsumerChannel::ack_lock` keeps acks in order, and pauses them while the prefetch changes or
//!   the channel closes. It is held across awaits.
//! - `ConsumerChannel::unacked` guards the unacked delivery tags.
//! - `ParkingShared::transfer_lock` keeps the main channel open from a parked copy until its
//!   original's ack. It is held across awaits.
//!
//! The order is `transfer_lock`, `ack_lock`, `StatusCheck::stuck`, `buffer`, and then `unacked`,
//! first of the main channel and then of the parking queues' channel. The last three are never held
//! across an await. No lock is taken under any other, including the async lock under which
//! `Republisher` connects.

pub(crate) mod ack;
mod consume;
pub(crate) mod parking;
mod retry;
mod settle;
mod shared;
mod status;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::oneshot, task::JoinSet, time::timeout};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{
        Delivery, Extent, Intent, Mark, Receipt, Receiver, ReceiverStatus, Room, Settlement,
        async_trait,
    },
};

use self::{
    consume::ConsumeTask, parking::task::ParkingTask, settle::Settler, shared::ReceiverShared,
    status::StatusCheck,
};
pub(crate) use self::{
    consume::{MIN_BYTE_LIMIT, SINGLE_ACTIVE_PREFETCH, redelivery::MAX_SORTED_REDELIVERIES},
    retry::republish::Republisher,
};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    error::connection_closed,
    topology::{self, QueueRole},
};

/// How long a close waits for parking, which cannot finish while the broker blocks publishing.
const PARKING_CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// A task, which is aborted when this is dropped, and the signal that asks it to close.
struct Task(JoinSet<Result<()>>, oneshot::Sender<()>);

impl Task {
    fn spawn<F>(run: impl FnOnce(oneshot::Receiver<()>) -> F) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (close, closing) = oneshot::channel();
        Self(JoinSet::from_iter([run(closing)]), close)
    }

    async fn close(mut self) -> Result<()> {
        _ = self.1.send(());
        let closed = self.0.join_next().await.and_then(Result::ok);
        closed.unwrap_or_else(|| Err(connection_closed("close")))
    }
}

pub(crate) struct AmqpReceiver {
    shared: Arc<ReceiverShared>,
    /// The consume task and the parking task.
    tasks: Mutex<Option<(Task, Task)>>,
    settler: Settler,
    status: StatusCheck,
}

impl AmqpReceiver {
    /// Whether the main queue has delivered anything. A standby's has not.
    pub(crate) fn has_had_deliveries(&self) -> bool {
        self.shared.has_had_deliveries()
    }

    /// Whether a delivery came from a parking queue, and not from the main queue.
    pub(crate) fn is_parked(receipt: Receipt) -> bool {
        parking::parked_tag(receipt).is_some()
    }

    pub(crate) async fn connect(settings: Arc<Settings>, intent: Intent) -> Result<Self> {
        let connection = AmqpConnection::connect(&settings, "receiver").await?;
        topology::provision(&connection, &settings, Extent::Queue).await?;
        if intent.dead_letters
            && let Err(error) = QueueRole::DeadLetters.ensure(&connection, &settings).await
        {
            tracing::warn!(%error, "a message that is given up on will stay in the queue");
        }
        if settings.single_active
            && let Err(error) = QueueRole::Main.check_arguments(&connection, &settings).await
            && error.to_string().contains("x-single-active-consumer")
        {
            let text = "the queue exists without a single active consumer, so keys would not be \
                        in order across workers; drop `single-active`, or make the queue anew";
            return Err(Error::new(ErrorKind::Config, text));
        }

        let shared = Arc::new(ReceiverShared::new(settings, intent, connection).await?);
        let parking = ParkingTask::start(Arc::clone(&shared)).await?;
        let consuming = ConsumeTask::start(Arc::clone(&shared)).await?;
        let tasks = (Task::spawn(|it| consuming.run(it)), Task::spawn(|it| parking.run(it)));
        let (settler, status) = (Settler::new(Arc::clone(&shared)), StatusCheck::default());
        Ok(Self { shared, tasks: Mutex::new(Some(tasks)), settler, status })
    }

    /// Waits until a task fails.
    async fn failure(&self) -> Error {
        loop {
            let failed = self.shared.failed.notified();
            if let Some(error) = &self.shared.buffer.lock().failure {
                return error.clone();
            }
            failed.await;
        }
    }
}

#[async_trait]
impl Receiver for AmqpReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        let ReceiverShared { buffer, channel, demand_changed, arrived, .. } = &*self.shared;
        let unacked = channel.unacked().len();
        buffer.lock().set_demand(room, unacked);
        demand_changed.notify_one();
        loop {
            let deliveries = buffer.lock().take(room);
            if !deliveries.is_empty() {
                return Ok(deliveries);
            }
            tokio::select! {
                () = arrived.notified() => {}
                error = self.failure() => return Err(error),
            }
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        loop {
            tokio::select! {
                () = self.shared.recalls.notified() => {}
                error = self.failure() => return Err(error),
            }
            let mut buffer = self.shared.buffer.lock();
            let receipts = buffer.recall();
            if self.shared.follow_up(&mut buffer) {
                self.shared.parking.changed.notify_one();
            }
            if !receipts.is_empty() {
                return Ok(receipts);
            }
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        self.settler.settle(batch).await
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.settler.store_crash_counts(marks).await
    }

    fn status(&self) -> Option<ReceiverStatus> {
        Some(self.status.status(&self.shared))
    }

    fn stop_intake(&self) {
        self.shared.with_keys(|keys, _| keys.stop());
    }

    async fn close(&self) -> Result<()> {
        let Some((consuming, parking)) = self.tasks.lock().take() else { return Ok(()) };
        self.stop_intake();
        let close_main = async {
            _ = timeout(PARKING_CLOSE_TIMEOUT, self.shared.parking.transfer_lock.lock()).await;
            consuming.close().await
        };
        let (main, parking) =
            tokio::join!(close_main, timeout(PARKING_CLOSE_TIMEOUT, parking.close()));
        main?;
        let cancelled = self.settler.cancel_taken_entries().await;
        cancelled.and(self.shared.connection.close().await).and(parking.unwrap_or(Ok(())))
    }
}

impl Drop for AmqpReceiver {
    fn drop(&mut self) {
        // Abort the connection before the consumer is dropped. Dropping a consumer cancels it,
        // which would requeue its deliveries out of order.
        self.shared.connection.abort();
    }
}
