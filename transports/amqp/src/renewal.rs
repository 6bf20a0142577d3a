//! Keeps a queue's delivery limit from deleting a message.
//!
//! Each stop of a worker returns all that it has prefetched, and counts towards the limit. So a
//! message that is near it is replaced with a fresh copy, at the back of the queue.

use std::time::Duration;

use tokio::time::timeout;

use crate::{
    address::Settings,
    connection::Link,
    copies::{Copies, Outgoing},
    kind::{DEFAULT_LIMIT, Kind},
    topology::Queue,
    wire::{self, Incoming},
};

/// The returns that are kept in hand, for workers that die before they have made the copy.
const MARGIN: u64 = 4;
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Renewal {
    /// The returns from which a message is replaced, once the queue's limit is known.
    threshold: Option<u64>,
}

impl Renewal {
    /// Takes the messages that it has copied out of `batch`, and returns their tags for an ack.
    pub(crate) async fn renew(
        &mut self,
        batch: &mut Vec<Incoming>,
        settings: &Settings,
        link: &Link,
        copies: &Copies,
    ) -> Vec<u64> {
        if self.threshold.is_none() && batch.iter().any(|incoming| incoming.returns > 0) {
            let limit = match Kind::of(Queue::Main, link, settings).await {
                Ok(Kind::Quorum { limit, .. }) => limit.unwrap_or(u64::MAX),
                _ => settings.delivery_limit.map_or(DEFAULT_LIMIT, u64::from),
            };
            self.threshold = Some(limit.saturating_sub(MARGIN).max(1));
        }
        let worn = batch.iter().filter(|one| self.threshold.is_some_and(|it| one.returns >= it));
        let (tags, outgoing): (Vec<_>, Vec<_>) = worn.filter_map(copy).unzip();
        if tags.is_empty() {
            return tags;
        }
        let (queue, worn) = (&settings.queue, tags.len());
        tracing::warn!(
            queue,
            worn,
            "messages near the delivery limit go to the queue's back, out of key order"
        );
        let results = timeout(TIMEOUT, copies.store(&outgoing)).await.unwrap_or_default();
        let stored = tags.into_iter().zip(&results).filter(|(_, result)| result.is_ok());
        let mut renewed: Vec<_> = stored.map(|(tag, _)| tag).collect();
        if renewed.len() < worn {
            let error = results.iter().find_map(|result| Some(result.as_ref().err()?.to_string()));
            let error = error.as_deref().unwrap_or("the broker has not answered");
            tracing::error!(queue, error, "cannot copy them; more restarts could delete them");
        }
        renewed.sort_unstable();
        batch.retain(|incoming| renewed.binary_search(&incoming.tag).is_err());
        renewed
    }
}

fn copy(original: &Incoming) -> Option<(u64, Outgoing)> {
    let copy = Outgoing::copy(Queue::Main, &original.message, original.progress).ok()?;
    Some((original.tag, Outgoing { properties: wire::as_redelivery(copy.properties), ..copy }))
}
