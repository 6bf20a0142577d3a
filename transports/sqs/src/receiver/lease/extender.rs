//! The visibility extender, which keeps every held message invisible until it is settled.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, MissedTickBehavior, interval};
use wirecall_core::{Error, ErrorKind};

use super::table::Extension;
use crate::{
    limits::BATCH,
    receiver::shared::{MAX_REQUESTS, ReceiverShared},
};

/// Extends leases until it is aborted. It runs as a task of its own, so that a busy endpoint cannot
/// delay it.
pub(crate) async fn run(shared: Arc<ReceiverShared>) {
    let mut ticks = interval((shared.config.visibility / 20).min(Duration::from_secs(1)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut requests = FuturesUnordered::new();
    // The error of the last extension, if that failed.
    let mut last_error: Option<Error> = None;
    loop {
        tokio::select! {
            _ = ticks.tick() => {}
            Some(failure) = requests.next() => {
                if let (None, Some(error)) = (&last_error, &failure) {
                    tracing::warn!(queue = shared.queue.url, %error, "cannot extend a visibility");
                }
                last_error = failure;
                if last_error.is_some() {
                    continue;
                }
            }
        }
        let now = Instant::now();
        let extensions = shared.update(|state| {
            state.leases.recall_expired(now);
            let expired = state.leases.take_expired_count();
            if expired > 0 {
                tracing::warn!(
                    queue = shared.queue.url,
                    lapsed = expired,
                    "leases ran out; messages may run twice"
                );
                last_error.take().into_iter().for_each(|error| state.fail(error));
            }
            state.leases.start_extensions((MAX_REQUESTS - requests.len()) * BATCH, now)
        });
        requests
            .extend(extensions.chunks(BATCH).map(|batch| extend_batch(&shared, batch.to_vec())));
    }
}

/// Extends one batch of leases. Returns an error if any of them should be tried again.
async fn extend_batch(shared: &ReceiverShared, batch: Vec<Extension>) -> Option<Error> {
    let (receipts, changes): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let sent = Instant::now();
    let results = shared.client.change_visibility(&shared.queue.url, &changes).await;
    shared.update(|state| {
        let mut failure = None;
        for ((receipt, (_, time)), result) in receipts.into_iter().zip(changes).zip(results) {
            let Some(lease) = state.leases.get_mut(receipt) else { continue };
            lease.flags.extensions -= 1;
            match result {
                Ok(()) => lease.expires = lease.expires.max(sent + time),
                Err(error) if error.kind() == ErrorKind::Stale => lease.expires = sent,
                Err(error) => failure = Some(error),
            }
        }
        failure
    })
}
