//! The sender, which passes each message to the file's writer thread.

use std::{sync::Arc, time::Duration};

use wirecall_core::{
    Message, Result,
    transport::{Extent, Sender, async_trait},
};

use crate::{
    address::Settings,
    topology::QueueId,
    writer::{self, SendRequest, WriterHandle},
};

pub(crate) struct SqliteSender {
    writer: Arc<WriterHandle>,
    queue: QueueId,
    max_size: Option<u64>,
}

impl SqliteSender {
    pub(crate) async fn open(settings: Settings) -> Result<Self> {
        let (writer, queue) = writer::open_queue(&settings, Extent::Queue).await?;
        Ok(Self { writer, queue, max_size: settings.max_size })
    }
}

#[async_trait]
impl Sender for SqliteSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        self.writer
            .send(SendRequest { queue: self.queue, message, delay, max_size: self.max_size })
            .await
    }

    fn is_closed(&self) -> bool {
        self.writer.is_closed()
    }
}
