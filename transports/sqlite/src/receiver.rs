//! The receiving side.

use std::sync::Arc;

use wirecall_core::{
    Error, Result,
    transport::{Delivery, Extent, Intent, Mark, Receipt, Receiver, Room, Settlement, async_trait},
};

use crate::{
    address::Location,
    error,
    inbox::{BATCH_COUNT, Request},
    lease::Owner,
    registry::{self, Handle},
};

pub(crate) struct SqliteReceiver {
    writer: Arc<Handle>,
    owner: Arc<Owner>,
}

impl SqliteReceiver {
    /// At most once needs nothing special, as every settlement is on the disk when it returns.
    pub(crate) async fn open(location: Location, intent: Intent) -> Result<Self> {
        let extent = if intent.dead_letters { Extent::Worker } else { Extent::Queue };
        let (writer, queue) = registry::open(&location, extent).await?;
        Ok(Self { writer, owner: Arc::new(Owner::new(queue, location)) })
    }

    /// Waits until the lease or the file is lost.
    async fn ended(&self) -> Error {
        tokio::select! {
            why = self.owner.ended.wait() => why.clone(),
            why = self.writer.closed() => why,
        }
    }
}

#[async_trait]
impl Receiver for SqliteReceiver {
    async fn receive(&self, room: Room) -> Result<Vec<Delivery>> {
        tokio::select! {
            biased;
            why = self.ended() => Err(why),
            lent = self.writer.ask(|reply| Request::Claim(self.owner.clone(), room, reply)) => lent?,
        }
    }

    async fn recalled(&self) -> Result<Vec<Receipt>> {
        Err(self.ended().await)
    }

    async fn settle(&self, batch: &[Settlement]) -> Vec<Result<()>> {
        let mut results = Vec::with_capacity(batch.len());
        for chunk in batch.chunks(BATCH_COUNT) {
            let request = |reply| Request::Settle(self.owner.clone(), chunk.to_vec(), reply);
            match self.writer.ask(request).await {
                Ok(answers) => results.extend(answers),
                // With the writer gone nothing renews the lease, so nothing stays lent.
                Err(why) => results.extend(chunk.iter().map(|settlement| {
                    Err(settlement.receipt().map_or_else(|| why.clone(), |_| error::stale()))
                })),
            }
        }
        results
    }

    async fn mark(&self, marks: &[Mark]) -> Result<()> {
        self.writer.ask(|reply| Request::Mark(self.owner.clone(), marks.to_vec(), reply)).await?
    }

    async fn close(&self) -> Result<()> {
        self.writer.ask(|reply| Request::Close(self.owner.clone(), reply)).await?
    }
}

impl Drop for SqliteReceiver {
    fn drop(&mut self) {
        self.writer.tell(|reply| Request::Close(self.owner.clone(), reply));
    }
}
