//! The sending side.

use std::{sync::Arc, time::Duration};

use wirecall_core::{
    Message, Result,
    transport::{Extent, Sender, async_trait},
};

use crate::{
    address::Location,
    inbox::Post,
    registry::{self, Handle},
    topology::QueueId,
};

pub(crate) struct SqliteSender {
    writer: Arc<Handle>,
    queue: QueueId,
    max_size: Option<u64>,
}

impl SqliteSender {
    pub(crate) async fn open(location: Location) -> Result<Self> {
        let (writer, queue) = registry::open(&location, Extent::Queue).await?;
        Ok(Self { writer, queue, max_size: location.max_size })
    }
}

#[async_trait]
impl Sender for SqliteSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        self.writer.send(Post { queue: self.queue, message, delay, max_size: self.max_size }).await
    }

    fn is_closed(&self) -> bool {
        self.writer.is_closed()
    }
}
