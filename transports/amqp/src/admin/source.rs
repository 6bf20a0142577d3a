//! The queue that a scan reads, and the operations on it that span several channels.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};
use wirecall_core::{Error, ErrorKind, Result, transport::Search};

use super::{channel::ScanChannel, delivery_counts::Segment};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    receiver::{MAX_SORTED_REDELIVERIES, MIN_BYTE_LIMIT, SINGLE_ACTIVE_PREFETCH},
    topology::{QueueCounts, QueueRole, queue_type::QueueType},
};

/// How long the broker may take to notice that a consumer has gone.
const CONSUMER_GONE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the broker may take to requeue a whole queue's messages.
const REQUEUE_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The queue that is being scanned, with the scan's own connection.
pub(crate) struct ScanSource {
    pub(crate) connection: AmqpConnection,
    pub(crate) settings: Arc<Settings>,
    pub(crate) queue: QueueRole,
    pub(crate) queue_type: QueueType,
    pub(crate) search: Search,
}

impl ScanSource {
    /// Returns the queue's counts, after giving the broker time to notice consumers that have just
    /// gone.
    pub(crate) async fn stable_counts(&self) -> Result<QueueCounts> {
        self.until_consumers(0, CONSUMER_GONE_TIMEOUT).await
    }

    /// Polls the queue's counts until it has at most `most` consumers, or until `timeout` has
    /// passed.
    async fn until_consumers(&self, most: usize, timeout: Duration) -> Result<QueueCounts> {
        let deadline = Instant::now() + timeout;
        loop {
            let count = self.queue.count(&self.connection, &self.settings).await?;
            if count.consumers <= most || Instant::now() >= deadline {
                return Ok(count);
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    pub(super) async fn open_channel(&self) -> Result<ScanChannel> {
        let name = self.queue.name(&self.settings);
        ScanChannel::open(&self.connection, &name, &self.queue_type, self.search.force).await
    }

    /// Closes `channel`, and waits until its messages are requeued and only `others` consumers
    /// remain.
    pub(super) async fn requeue(&self, channel: &mut ScanChannel, others: usize) -> Result<()> {
        channel.close().await?;
        if self.until_consumers(others, REQUEUE_TIMEOUT).await?.consumers > others {
            let text = "another consumer has begun to take the queue's messages";
            return Err(Error::new(ErrorKind::Connection, text));
        }
        Ok(())
    }

    /// Sorts the queue's redelivered messages back into their original order. It receives each
    /// segment on that segment's channel, and then closes the channels in order.
    pub(super) async fn sort(&self, segments: &[Segment]) -> Result<()> {
        let (mut channels, total) = (Vec::new(), segments.iter().map(|it| it.messages).sum());
        for &Segment { channel, messages } in segments {
            while channels.len() <= channel {
                channels.push(self.open_channel().await?);
            }
            channels[channel].skip(messages, total).await?;
        }
        let mut others = channels.iter().map(ScanChannel::batch_count).sum();
        for channel in &mut channels {
            others -= channel.batch_count();
            self.requeue(channel, others).await?;
        }
        Ok(())
    }

    /// Returns how many messages and bytes a scan may requeue to a quorum queue, such that a worker
    /// can still restore their order. The limit is half of what a worker sorts, which leaves room
    /// for later scans. With a single active consumer it is the prefetch.
    pub(super) fn reorder_limit(&self) -> Option<(u64, usize)> {
        match self.queue_type {
            // No worker consumes dead letters, whichever queue they are kept in.
            _ if self.search.whole || self.search.force => None,
            QueueType::Quorum { single_active: true, .. } => {
                let prefetch = self.settings.prefetch.map_or(SINGLE_ACTIVE_PREFETCH, u16::from);
                Some((prefetch.into(), usize::MAX))
            }
            QueueType::Quorum { .. } => {
                Some((MAX_SORTED_REDELIVERIES as u64 / 2, MIN_BYTE_LIMIT / 2))
            }
            _ => None,
        }
    }
}
