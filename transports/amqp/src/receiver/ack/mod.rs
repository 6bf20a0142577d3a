//! Sends acks. Every `basic.ack` for a message goes through [`ConsumerChannel::ack`].

pub(super) mod unacked;

use futures_util::future::try_join_all;
use lapin::{
    Channel, Consumer,
    options::{
        BasicAckOptions, BasicCancelOptions, BasicConsumeOptions, BasicGetOptions, BasicQosOptions,
        QueueDeclareOptions,
    },
    types::{FieldTable, ShortString},
};
use parking_lot::{Mutex, MutexGuard};
use wirecall_core::Result;

use self::unacked::{Ack, Unacked};
use crate::{error::failed, topology::QueueCounts};

/// The channel on which deliveries arrive and are acked. A receiver shares it between its consume
/// task and its settlements, and a scan has channels of its own.
pub(crate) struct ConsumerChannel {
    channel: Channel,
    queue: ShortString,
    unacked: Mutex<Unacked>,
    /// This lock is held while acks are computed and written, because they must be sent in the
    /// order in which they were computed.
    ack_lock: tokio::sync::Mutex<()>,
}

/// No ack is sent while this guard exists.
pub(crate) type AckPause<'a> = tokio::sync::MutexGuard<'a, ()>;

impl ConsumerChannel {
    pub(crate) fn new(channel: Channel, queue: &str) -> Self {
        Self {
            channel,
            queue: queue.into(),
            unacked: Mutex::default(),
            ack_lock: Default::default(),
        }
    }

    pub(crate) fn unacked(&self) -> MutexGuard<'_, Unacked> {
        self.unacked.lock()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    pub(crate) async fn pause_acks(&self) -> AckPause<'_> {
        self.ack_lock.lock().await
    }

    /// Acks `tags` with as few frames as possible.
    pub(crate) async fn ack(&self, tags: Vec<u64>) -> Result<()> {
        let _ack_lock = self.ack_lock.lock().await;
        let acks = self.unacked().ack(tags);
        let send =
            |Ack { tag, multiple }| self.channel.basic_ack(tag, BasicAckOptions { multiple });
        try_join_all(acks.into_iter().map(send)).await.map(drop).map_err(failed("acknowledge"))
    }

    /// Asks how many messages are ready in the queue. The reply also proves that the broker has
    /// seen everything sent on this channel before.
    pub(crate) async fn ready_count(&self) -> Result<u32> {
        Ok(self.counts_of(self.queue.as_str()).await?.ready as u32)
    }

    /// Counts any queue. If it does not exist, the broker closes the channel.
    pub(crate) async fn counts_of(&self, queue: &str) -> Result<QueueCounts> {
        let options = QueueDeclareOptions::default().passive();
        let declared = self.channel.queue_declare(queue.into(), options, FieldTable::default());
        let queue = declared.await.map_err(failed("reach the queue"))?;
        Ok(QueueCounts {
            ready: queue.message_count().into(),
            consumers: queue.consumer_count() as usize,
        })
    }

    /// Starts a consumer. `number` must rise with each consumer on this channel.
    pub(crate) async fn consume(&self, number: u64, prefetch: u16) -> Result<Consumer> {
        self.consume_from(self.queue.as_str(), number, prefetch).await
    }

    /// Like [`consume`](Self::consume), for any queue.
    pub(crate) async fn consume_from(
        &self,
        queue: &str,
        number: u64,
        prefetch: u16,
    ) -> Result<Consumer> {
        let failed = failed("consume");
        self.channel.basic_qos(prefetch, BasicQosOptions::default()).await.map_err(&failed)?;
        // When a channel closes, a quorum queue requeues its consumers' messages in the order of
        // the consumer tags. So the tags must sort by age.
        let (queue, tag) = (queue.into(), format!("wirecall-{number:010}").into());
        let (options, arguments) = (BasicConsumeOptions::default(), FieldTable::default());
        self.channel.basic_consume(queue, tag, options, arguments).await.map_err(&failed)
    }

    /// Cancels a consumer. Its deliveries stay unacked.
    pub(crate) async fn cancel(&self, consumer: &Consumer) -> Result<()> {
        let cancelling = self.channel.basic_cancel(consumer.tag(), BasicCancelOptions::default());
        cancelling.await.map_err(failed("cancel a consumer"))
    }

    /// Fetches one message with `basic.get`, which needs no consumer.
    pub(crate) async fn fetch(&self) -> Result<Option<lapin::message::Delivery>> {
        self.fetch_from(self.queue.as_str()).await
    }

    /// Like [`fetch`](Self::fetch), for any queue.
    pub(crate) async fn fetch_from(&self, queue: &str) -> Result<Option<lapin::message::Delivery>> {
        let fetching = self.channel.basic_get(queue.into(), BasicGetOptions::default());
        Ok(fetching.await.map_err(failed("fetch a message"))?.map(|got| got.delivery))
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.channel.close(200, "OK".into()).await.map_err(failed("close the channel"))
    }
}
