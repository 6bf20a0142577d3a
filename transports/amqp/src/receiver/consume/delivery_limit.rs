//! Keeps a quorum queue's delivery limit from deleting a message.
//!
//! Each time a worker stops, all of its prefetched messages return to the queue, and that counts
//! towards the limit. So a message that is near the limit is replaced with a fresh copy at the back
//! of the queue.

use std::time::Duration;

use tokio::time::timeout;

use crate::{
    address::Settings,
    connection::AmqpConnection,
    receiver::retry::republish::{Outgoing, Republisher},
    topology::{
        QueueRole,
        queue_type::{DEFAULT_DELIVERY_LIMIT, QueueType},
    },
    wire::{self, Incoming},
};

/// How many deliveries before the limit a message is replaced. The margin allows for workers that
/// die before they have published the copy.
const MARGIN: u64 = 4;
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct DeliveryLimitRequeue {
    /// The delivery count at which a message is replaced. It is `None` until the queue's limit is
    /// known.
    threshold: Option<u64>,
}

impl DeliveryLimitRequeue {
    /// Republishes the messages in `batch` that are near the limit. Removes those that were
    /// republished from `batch`, and returns their tags for the caller to ack.
    pub(crate) async fn requeue(
        &mut self,
        batch: &mut Vec<Incoming>,
        settings: &Settings,
        connection: &AmqpConnection,
        republisher: &Republisher,
    ) -> Vec<u64> {
        if self.threshold.is_none() && batch.iter().any(|incoming| incoming.delivery_count > 0) {
            let limit = match QueueType::discover(QueueRole::Main, connection, settings).await {
                Ok(QueueType::Quorum { limit, .. }) => limit.unwrap_or(u64::MAX),
                _ => settings.delivery_limit.map_or(DEFAULT_DELIVERY_LIMIT, u64::from),
            };
            self.threshold = Some(limit.saturating_sub(MARGIN).max(1));
        }
        let near_limit = batch
            .iter()
            .filter(|incoming| self.threshold.is_some_and(|it| incoming.delivery_count >= it));
        let (tags, outgoing): (Vec<_>, Vec<_>) = near_limit.filter_map(copy).unzip();
        if tags.is_empty() {
            return tags;
        }
        let (queue, count) = (&settings.queue, tags.len());
        tracing::warn!(
            queue,
            // Users' log queries may name this field.
            worn = count,
            "messages near the delivery limit go to the queue's back, out of key order"
        );
        let results =
            timeout(PUBLISH_TIMEOUT, republisher.publish(&outgoing)).await.unwrap_or_default();
        let stored = tags.into_iter().zip(&results).filter(|(_, result)| result.is_ok());
        let mut requeued: Vec<_> = stored.map(|(tag, _)| tag).collect();
        if requeued.len() < count {
            let error = results.iter().find_map(|result| Some(result.as_ref().err()?.to_string()));
            let error = error.as_deref().unwrap_or("the broker has not answered");
            tracing::error!(queue, error, "cannot copy them; more restarts could delete them");
        }
        requeued.sort_unstable();
        batch.retain(|incoming| requeued.binary_search(&incoming.tag).is_err());
        requeued
    }
}

fn copy(original: &Incoming) -> Option<(u64, Outgoing)> {
    let copy = Outgoing::copy(QueueRole::Main, &original.message, original.progress).ok()?;
    Some((original.tag, Outgoing { properties: wire::as_redelivery(copy.properties), ..copy }))
}
