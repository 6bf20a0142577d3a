//! Acks messages. On SQS, an ack is a delete.

use tokio::time::Instant;
use wirecall_core::{Result, transport::Receipt};

use super::{mark_settling, run_batches};
use crate::{error, limits::BATCH, receiver::shared::ReceiverShared};

/// Deletes the messages in batches, and returns a result for each.
pub(super) async fn delete(shared: &ReceiverShared, receipts: Vec<Receipt>) -> Vec<Result<()>> {
    let requests = receipts.chunks(BATCH).map(|batch| async move {
        let handles = mark_settling(&mut shared.state.lock(), batch, |lease| lease.handle.clone());
        let mut results = shared.client.delete(&shared.queue.url, &handles).await;
        // SQS can report success for a late delete, and still leave the message with its next
        // consumer.
        if shared.config.at_most_once {
            let (state, now) = (&mut shared.state.lock(), Instant::now());
            let expired = mark_settling(state, batch, |lease| lease.has_expired(now));
            let late = results.iter_mut().zip(expired).filter(|(_, expired)| *expired);
            late.for_each(|(result, _)| *result = Err(error::stale()));
        }
        results
    });
    run_batches(requests.collect()).await
}
