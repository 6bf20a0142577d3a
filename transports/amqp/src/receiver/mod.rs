//! The [`Receiver`]: [`consume`] buffers deliveries, and [`settle`] stores each [`retry`] or dead
//! letter and then sends the [`ack`].
//!
//! # Tasks
//!
//! - The core's task calls the `Receiver` methods. Up to three calls to `settle` interleave on it.
//! - The consume task reads deliveries, restores the order and attempts of redeliveries, tunes the
//!   prefetch and fills the buffer. If it fails, it aborts the connection and leaves its error in
//!   the buffer, and the core opens a new receiver.
//! - A publishing task sends copies and journal records. It starts on first use.
//!
//! Deliveries and acks share one connection. The publishing task and the journal's reader each have
//! their own.
//!
//! # Locks
//!
//! - `ReceiverShared::buffer` guards the deliveries that the core has not taken.
//! - `ConsumerChannel::ack_lock` keeps acks in order, and pauses them while the prefetch changes or
//!   the channel closes. It is held across awaits.
//! - `ConsumerChannel::unacked` guards the unacked delivery tags.
//!
//! The order is `ack_lock`, then `buffer`, then `unacked`. The last two are never held across an
//! await. Every other lock is taken alone, including the async lock under which `Republisher`
//! connects.

pub(crate) mod ack;
mod consume;
mod retry;
mod settle;
mod shared;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    task::JoinSet,
};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Extent, Intent, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

pub(crate) use self::consume::{
    MIN_BYTE_LIMIT, SINGLE_ACTIVE_PREFETCH, redelivery::MAX_SORTED_REDELIVERIES,
};
use self::{
    ack::ConsumerChannel, consume::ConsumeTask, retry::republish::Republisher, settle::Settler,
    shared::ReceiverShared,
};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    error::connection_closed,
    topology::{self, QueueRole},
};

/// The consume task, which is aborted when this is dropped, and the signal that asks it to close.
type ConsumeTaskHandle = (JoinSet<Result<()>>, oneshot::Sender<()>);

pub(crate) struct AmqpReceiver {
    shared: Arc<ReceiverShared>,
    consume_task: Mutex<Option<ConsumeTaskHandle>>,
    settler: Settler,
}

impl AmqpReceiver {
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

        let shared = Arc::new(ReceiverShared {
            channel: Arc::new(ConsumerChannel::new(connection.channel().await?, &settings.queue)),
            republisher: Republisher::new(Arc::clone(&settings)),
            settings,
            intent,
            connection,
            buffer: Mutex::default(),
            arrived: Notify::new(),
            failed: Notify::new(),
            demand_changed: Notify::new(),
        });
        let (close, closing) = oneshot::channel();
        let consume_task =
            JoinSet::from_iter([ConsumeTask::start(Arc::clone(&shared)).await?.run(closing)]);
        let consume_task = Mutex::new(Some((consume_task, close)));
        Ok(Self { settler: Settler::new(Arc::clone(&shared)), shared, consume_task })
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
                Err(error) = self.recalled() => return Err(error),
            }
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        loop {
            let failed = self.shared.failed.notified();
            if let Some(error) = &self.shared.buffer.lock().failure {
                return Err(error.clone());
            }
            failed.await;
        }
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        self.settler.settle(batch).await
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.settler.store_crash_counts(marks).await
    }

    async fn close(&self) -> Result<()> {
        let Some((mut consume_task, close)) = self.consume_task.lock().take() else {
            return Ok(());
        };
        _ = close.send(());
        let closed = consume_task.join_next().await.and_then(Result::ok);
        closed.unwrap_or_else(|| Err(connection_closed("close")))?;
        self.settler.cancel_taken_entries().await.and(self.shared.connection.close().await)
    }
}

impl Drop for AmqpReceiver {
    fn drop(&mut self) {
        // Abort the connection before the consumer is dropped. Dropping a consumer cancels it,
        // which would requeue its deliveries out of order.
        self.shared.connection.abort();
    }
}
