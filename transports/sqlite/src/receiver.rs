//! The receiver, which passes each call to the file's writer thread. The SQL of a dequeue and of an
//! ack is in [`store`](crate::store).

use std::sync::Arc;

use wirecall_core::{
    Error, Result,
    transport::{Delivery, Extent, Intent, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use crate::{
    address::Settings,
    error,
    store::Consumer,
    writer::{self, MAX_BATCH_COUNT, Request, WriterHandle},
};

pub(crate) struct SqliteReceiver {
    writer: Arc<WriterHandle>,
    consumer: Arc<Consumer>,
}

impl SqliteReceiver {
    /// `Intent::at_most_once` needs no special handling, because every settlement is on the disk
    /// when `settle` returns.
    pub(crate) async fn open(settings: Settings, intent: Intent) -> Result<Self> {
        let extent = if intent.dead_letters { Extent::Worker } else { Extent::Queue };
        let (writer, queue) = writer::open_queue(&settings, extent).await?;
        Ok(Self { writer, consumer: Arc::new(Consumer::new(queue, settings, &intent)) })
    }

    /// Waits until the receiver is closed, loses its lease or loses the file, and returns the
    /// reason.
    async fn wait_until_closed(&self) -> Error {
        tokio::select! {
            reason = self.consumer.closed_reason.wait() => reason.clone(),
            reason = self.writer.closed() => reason,
        }
    }
}

#[async_trait]
impl Receiver for SqliteReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        tokio::select! {
            biased;
            reason = self.wait_until_closed() => Err(reason),
            deliveries = self.writer.request(|reply| Request::Receive(self.consumer.clone(), room, reply)) => deliveries?,
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        Err(self.wait_until_closed().await)
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let mut results = Vec::with_capacity(batch.len());
        for chunk in batch.chunks(MAX_BATCH_COUNT) {
            let request = |reply| Request::Settle(self.consumer.clone(), chunk.to_vec(), reply);
            match self.writer.request(request).await {
                Ok(chunk_results) => results.extend(chunk_results),
                // The writer thread has ended, so the lease is not renewed and the messages will be
                // requeued. Their receipts are therefore stale.
                Err(reason) => results.extend(chunk.iter().map(|settlement| {
                    Err(settlement.receipt().map_or_else(|| reason.clone(), |_| error::stale()))
                })),
            }
        }
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.writer
            .request(|reply| Request::Mark(self.consumer.clone(), marks.to_vec(), reply))
            .await?
    }

    async fn close(&self) -> Result<()> {
        self.writer.request(|reply| Request::Close(self.consumer.clone(), reply)).await?
    }
}

impl Drop for SqliteReceiver {
    fn drop(&mut self) {
        self.writer.request_without_reply(|reply| Request::Close(self.consumer.clone(), reply));
    }
}
