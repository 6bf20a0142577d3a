//! Watches the main queue's other consumers. One that leaves may leave parked messages behind, and
//! one that stays breaks the order of keys.

use std::{mem, sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::Result;

use crate::receiver::{ack::ConsumerChannel, shared::ReceiverShared};

/// A consumer that is seen for less than this may be one that has just been replaced, or has died.
const SHARED_AFTER: Duration = Duration::from_millis(500);

pub(super) struct Neighbours {
    shared: Arc<ReceiverShared>,
    channel: ConsumerChannel,
    /// How many there were at the last poll.
    count: usize,
    /// Since when every poll has found some.
    shared_since: Option<Instant>,
    /// Whether no poll has found any.
    pub(super) is_alone: bool,
    has_warned: bool,
}

impl Neighbours {
    pub(super) async fn open(shared: Arc<ReceiverShared>) -> Result<Self> {
        let channel =
            ConsumerChannel::new(shared.connection.channel().await?, &shared.settings.queue);
        Ok(Self {
            shared,
            channel,
            count: 0,
            shared_since: None,
            is_alone: true,
            has_warned: false,
        })
    }

    /// Counts the other consumers, and returns whether their number has changed.
    pub(super) async fn poll(&mut self) -> Result<bool> {
        let ReceiverShared { settings, intent, channel, parking, .. } = &*self.shared;
        // A quorum queue counts a cancelled consumer until its deliveries are acked. While this
        // receiver replaces its consumer, it has one more than it knows of.
        let own = || if settings.quorum { channel.unacked().consumers() } else { 1 };
        let (before, counts) = (own(), self.channel.counts_of(&settings.queue).await?);
        *parking.backlog.lock() = counts.ready;
        let count = counts.consumers.saturating_sub(before.max(own()));
        let last_count = mem::replace(&mut self.count, count);

        self.is_alone &= count == 0;
        self.shared_since = (count > 0).then(|| self.shared_since.unwrap_or_else(Instant::now));
        let is_shared = self.shared_since.is_some_and(|since| since.elapsed() >= SHARED_AFTER)
            && !settings.single_active
            && !intent.moves;
        if is_shared
            && self.shared.buffer.lock().has_seen_keys
            && !mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!(
                queue = settings.queue,
                "messages have keys, but the queue has other consumers, so a key's messages can run \
                 out of order; use `single-active=true`, or `partitions=N` to share the load"
            );
        }
        Ok(count != last_count)
    }
}
