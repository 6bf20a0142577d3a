//! The sender, which adds each message straight to its queue.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::{
    Message, Result,
    transport::{Sender, async_trait},
};

use crate::{error, topology::SharedQueue};

pub(crate) struct MemorySender {
    pub(crate) queue: Arc<SharedQueue>,
    pub(crate) capacity: usize,
}

#[async_trait]
impl Sender for MemorySender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let (message, due) =
            (Arc::new(message), (!delay.is_zero()).then(|| Instant::now() + delay));
        {
            let mut queue = self.queue.state.lock();
            if queue.len() >= self.capacity {
                return Err(error::queue_full(self.capacity));
            }
            queue.push(message, due);
        }
        self.queue.changed.notify_waiters();
        Ok(())
    }
}
