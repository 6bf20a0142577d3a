//! Stores retries, in one of two ways.
//!
//! Usually the message's visibility timeout is changed to its wait, and SQS's receive count counts
//! the attempt. If that would give the wrong count or due time, a copy that carries both is sent,
//! and the original is deleted. A release takes the same paths, and dead letters are copies too.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;
use wirecall_core::{Error, ErrorKind, Result, transport::Receipt};

use super::{Step, mark_settling, run_batches};
use crate::{
    limits::BATCH,
    receiver::{
        lease::{AttemptState, Lease},
        shared::{ReceiverShared, ReceiverState, SHUTDOWN_POLL_WAIT},
    },
    sender::dead_letter,
    wire::Outgoing,
};

/// How long no copy is tried after one was denied, as it is when a worker only has the permissions
/// to receive.
const PAUSE_AFTER_DENIAL: Duration = Duration::from_secs(60);

/// Whether the message may be replaced with a copy. A copy carries its own attempts and delay, but
/// it goes to the back of the queue, and a crash can leave both it and the original.
pub(super) fn may_replace_with_copy(shared: &ReceiverShared, lease: &Lease, now: Instant) -> bool {
    let must_keep_position = lease.message.key_bytes().is_some() || !lease.wait(now).is_zero();
    !(shared.config.at_most_once || (shared.config.fifo && must_keep_position))
}

/// Sends the copy or the dead letter that `step` needs, if any, and returns the next step.
pub(super) async fn send_copy(shared: &ReceiverShared, step: Step) -> Step {
    let receipt = match step {
        Step::Copy(receipt, message, AttemptState { attempts, due }) => {
            let delay = due.saturating_duration_since(Instant::now());
            let copy = Outgoing::new(&message, shared.config.fifo, attempts, Some(delay));
            if let Err(error) = shared.publisher.publish(Arc::new(copy)).await {
                tracing::warn!(%error, "cannot copy a message, so it may be charged an attempt");
                if error.kind() == ErrorKind::Denied {
                    shared.state.lock().no_copies_until = Instant::now() + PAUSE_AFTER_DENIAL;
                }
                return Step::ChangeVisibility(receipt);
            }
            receipt
        }
        Step::DeadLetter(receipt, letter) => {
            let unused = || Error::new(ErrorKind::Config, "the endpoint has no dead-letter queue");
            let sent = match &shared.dead_letters {
                Some(queue) => dead_letter::send(queue, &letter).await,
                None => Err(unused()),
            };
            match (sent, receipt) {
                (Ok(()), Some(receipt)) => receipt,
                (result, _) => return Step::Finished(result),
            }
        }
        _ => return step,
    };
    if let Some(lease) = shared.state.lock().leases.get_mut(receipt) {
        lease.flags.copied = true;
    }
    Step::Delete(receipt)
}

/// Makes each message invisible until it is due, and returns a result for each.
pub(super) async fn change_visibility(
    shared: &ReceiverShared,
    receipts: Vec<Receipt>,
) -> Vec<Result<()>> {
    let requests = receipts.chunks(BATCH).map(|batch| async move {
        // Wait for extensions in flight. One that arrived after this request would overwrite its
        // timeout.
        let is_extending = |state: &mut ReceiverState| {
            mark_settling(state, batch, |it| it.flags.extensions > 0).contains(&true)
        };
        shared.wait_until(|state| (!is_extending(state)).then_some(())).await;
        let now = Instant::now();
        let changes = {
            let state = &mut *shared.state.lock();
            if state.stopped {
                postpone_past_open_polls(shared, state, batch, now);
            } else {
                // Cache the attempts before the request, because the message can be redelivered
                // before the response arrives.
                batch.iter().for_each(|&receipt| state.leases.cache_attempts(receipt));
            }
            mark_settling(state, batch, |lease| {
                (lease.handle.clone(), lease.cap_visibility(lease.wait(now), now))
            })
        };
        let results = shared.client.change_visibility(&shared.queue.url, &changes).await;
        let state = &mut shared.state.lock();
        for ((receipt, (_, time)), result) in batch.iter().zip(changes).zip(&results) {
            if let (Some(lease), Ok(())) = (state.leases.get_mut(*receipt), result) {
                lease.expires = now + time;
            }
        }
        results
    });
    run_batches(requests.collect()).await
}

/// Postpones the due times at shutdown, when our own open polls could receive a message, cost it an
/// attempt and not run it. A retry is postponed past all open polls, and any other message past
/// those that end soon.
fn postpone_past_open_polls(
    shared: &ReceiverShared,
    state: &mut ReceiverState,
    batch: &[Receipt],
    now: Instant,
) {
    for &receipt in batch {
        let Some(Lease { attempt_state, .. }) = state.leases.get_mut(receipt) else { continue };
        let ends = state.scaler.open().iter().map(|poll| shared.end_of(poll));
        let ends =
            ends.filter(|&end| attempt_state.attempts > 0 || end <= now + SHUTDOWN_POLL_WAIT);
        attempt_state.due = ends.fold(attempt_state.due, Instant::max);
    }
}
