//! Restores the order and the attempts of redelivered messages, before the core sees them.

use std::{cmp::Reverse, time::Duration};

use tokio::time::Instant;
use wirecall_core::{ErrorKind, Result, transport::Receipt};

use super::ConsumeTask;
use crate::{
    receiver::{
        ack::ConsumerChannel,
        parking::state::key::{Origin, Slot, Stage},
        retry::journal::{self, JournalReader},
        shared::ReceiverShared,
    },
    wire::Incoming,
};

/// The most redeliveries that are collected to be sorted back into order.
pub(crate) const MAX_SORTED_REDELIVERIES: usize = 16_384;
/// How long redeliveries may pause before the queue is asked whether it has more.
const IDLE_TIMEOUT: Duration = Duration::from_millis(20);
/// How long to wait for more while part of the initial backlog has not arrived. The rest may never
/// arrive, if another worker has taken it.
const BACKLOG_IDLE_TIMEOUT: Duration = Duration::from_secs(2);

impl ConsumeTask {
    /// Sorts keyed redeliveries back into their original order.
    ///
    /// A quorum queue puts returned messages ahead of new ones, but behind those that were returned
    /// earlier. So a worker that receives only some of them and then stops rotates their order. The
    /// messages that were originally first then have a higher delivery count. So this collects all
    /// the redeliveries, and sorts them by that count.
    pub(super) async fn restore_order(&mut self, batch: &mut Vec<Incoming>) -> Result<()> {
        let needs_order = |it: &Incoming| it.delivery_count > 0 && it.message.key_bytes().is_some();
        if !batch.iter().any(needs_order) {
            return Ok(());
        }
        while batch.last().is_some_and(|last| last.redelivered) {
            let sizes = batch.iter().map(|incoming| incoming.message.body().len());
            let (bytes, largest) = (sizes.clone().sum::<usize>(), sizes.max().unwrap_or(0));
            let room = self.byte_limit().saturating_sub(bytes) / largest.max(1);
            if room == 0 || batch.len() >= MAX_SORTED_REDELIVERIES {
                tracing::warn!("too many redeliveries to check their order");
                break;
            }
            if self.subscription.is_full() {
                // With a single active consumer, every worker receives all returned messages in one
                // prefetch, so there are no more to collect.
                if self.shared.settings.single_active {
                    break;
                }
                // Order comes before the buffer's limit, which an earlier worker may not have had.
                // Past the limit, each step doubles the excess, so that few consumers are needed.
                let unacked = self.shared.channel.unacked().len();
                let step = unacked.abs_diff(self.shared.unacked_limit()).max(1);
                let more = batch.len().clamp(16, 2048).min(room).min(step);
                self.resize(more as u16, batch).await?;
                self.follows_demand = false;
            } else if !self.receive_within(IDLE_TIMEOUT, batch).await?
                && self.shared.channel.ready_count().await? == 0
            {
                // The queue has no more ready messages, but some deliveries may still be on their
                // way.
                let backlog_arrived = batch.last().is_some_and(|last| last.tag >= self.backlog);
                let timeout = if backlog_arrived { IDLE_TIMEOUT } else { BACKLOG_IDLE_TIMEOUT };
                if !self.receive_within(timeout, batch).await? {
                    self.backlog = 0;
                    break;
                }
            }
        }
        batch.sort_by_key(|incoming| Reverse(incoming.delivery_count));
        Ok(())
    }

    async fn receive_within(
        &mut self,
        timeout: Duration,
        batch: &mut Vec<Incoming>,
    ) -> Result<bool> {
        self.subscription.receive_until(Instant::now() + timeout, batch).await
    }
}

/// Restores the attempts and due times of redeliveries from the journal. Under at most once, it
/// acks and drops those that may already have run.
pub(crate) async fn restore_progress(
    shared: &ReceiverShared,
    journal: &mut JournalReader,
    channel: &ConsumerChannel,
    batch: &mut Vec<Incoming>,
) -> Result<()> {
    let ReceiverShared { settings, intent, republisher, .. } = shared;
    let may_have_entry =
        |incoming: &Incoming| incoming.redelivered && shared.is_journaled(&incoming.message);
    let is_suspect = |incoming: &Incoming| shared.is_suspect(incoming.redelivered);
    if !batch.iter().any(|incoming| may_have_entry(incoming) || is_suspect(incoming)) {
        return Ok(());
    }
    match journal.catch_up(settings, republisher).await {
        Err(error) if intent.at_most_once && error.kind() != ErrorKind::Denied => {
            return Err(error);
        }
        Err(error) => tracing::warn!(%error, "redelivered messages count their attempts anew"),
        Ok(()) => {}
    }
    let mut taken = Vec::new();
    batch.retain_mut(|incoming| {
        match journal.get(&incoming.message).filter(|_| may_have_entry(incoming)) {
            Some(journal::TAKEN) if intent.at_most_once => {
                tracing::warn!(
                    id = incoming.message.id(),
                    "dropping a redelivery that may have run"
                );
                taken.push(incoming.tag);
                false
            }
            Some(stored) if stored != journal::TAKEN => {
                incoming.progress = stored;
                true
            }
            _ => true,
        }
    });
    channel.ack(taken).await
}

/// Turns a delivery from the main queue into a slot. `journal` must have caught up if it is a
/// redelivery.
pub(crate) fn to_slot(
    shared: &ReceiverShared,
    journal: &JournalReader,
    incoming: Incoming,
    arrival: u64,
) -> Slot {
    let Incoming { tag, message, progress, redelivered, .. } = incoming;
    let crashes = if shared.is_suspect(redelivered) { journal.crashes(&message).max(1) } else { 0 };
    let (origin, stage) = (Origin::Main, Stage::Withheld);
    Slot {
        receipt: Receipt(tag),
        arrival,
        message: message.into(),
        progress,
        crashes,
        origin,
        stage,
    }
}
