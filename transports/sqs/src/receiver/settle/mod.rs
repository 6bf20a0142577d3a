//! Applies the core's settlements. It plans a step for each, sends any copies, and then deletes
//! messages ([`ack`]) or changes their visibility ([`retry`]).

mod ack;
mod retry;

use std::sync::Arc;

use futures_util::{StreamExt, future::join_all, stream};
use tokio::time::Instant;
use wirecall_core::{
    ErrorKind, Message, Result,
    transport::{Receipt, Settlement},
};

use super::{
    lease::{AttemptState, Lease},
    shared::{MAX_REQUESTS, ReceiverShared, ReceiverState},
};
use crate::{error, topology};

/// What is left to do for one settlement.
enum Step {
    /// Nothing is left to do, and this is the result.
    Finished(Result<()>),
    /// Send a copy to the same queue, and then delete the original. If sending fails, change the
    /// original's visibility instead.
    Copy(Receipt, Arc<Message>, AttemptState),
    /// Send a dead letter, and then delete the original.
    DeadLetter(Option<Receipt>, Arc<Message>),
    Delete(Receipt),
    /// Make the message invisible until it is due.
    ChangeVisibility(Receipt),
}

/// Applies `batch`, and returns a result for each settlement.
pub(crate) async fn apply(shared: &ReceiverShared, batch: &[Settlement]) -> Vec<Result<()>> {
    let now = Instant::now();
    let steps: Vec<_> = {
        let state = &mut *shared.state.lock();
        batch.iter().map(|settlement| plan(shared, state, settlement, now)).collect()
    };
    let steps = join_all(steps.into_iter().map(|step| retry::send_copy(shared, step))).await;
    restore_dead_letter_queue(shared, &steps).await;

    let deletes =
        steps.iter().filter_map(|step| if let Step::Delete(it) = step { Some(*it) } else { None });
    let changes = steps
        .iter()
        .filter_map(|step| if let Step::ChangeVisibility(it) = step { Some(*it) } else { None });
    let (deleted, changed) = tokio::join!(
        ack::delete(shared, deletes.collect()),
        retry::change_visibility(shared, changes.collect())
    );

    let (mut deleted, mut changed) = (deleted.into_iter(), changed.into_iter());
    shared.update(|state| {
        let finish = |(settlement, step): (&Settlement, Step)| {
            let result = match step {
                Step::Finished(result) => Some(result),
                Step::Delete(_) => deleted.next(),
                _ => changed.next(),
            };
            finish(state, settlement, result.expect("each step has had its request"))
        };
        batch.iter().zip(steps).map(finish).collect()
    })
}

/// Chooses the first step for `settlement`, and records a retry's attempts and due time in its
/// lease.
fn plan(
    shared: &ReceiverShared,
    state: &mut ReceiverState,
    settlement: &Settlement,
    now: Instant,
) -> Step {
    let Some(receipt) = settlement.receipt() else {
        let Settlement::DeadLetter { copy, .. } = settlement else { unreachable!() };
        return Step::DeadLetter(None, Arc::clone(copy));
    };
    let Some(lease) = state.leases.get_mut(receipt) else {
        return Step::Finished(Err(error::stale()));
    };
    if let Settlement::Retry { attempts, wait, .. } | Settlement::Hold { attempts, wait, .. } =
        *settlement
    {
        lease.attempt_state = AttemptState { attempts, due: now + wait };
        state.stall_detector.retry_waits_until(now + wait);
    }
    let may_copy = state.no_copies_until <= now;
    match settlement {
        _ if lease.flags.copied => Step::Delete(receipt),
        // Delete even if the lease has expired, because no other consumer may have received the
        // message yet.
        Settlement::Done(_) if !shared.config.at_most_once => Step::Delete(receipt),
        _ if lease.has_expired(now) => {
            state.leases.cache_attempts(receipt);
            Step::Finished(Err(error::stale()))
        }
        Settlement::Done(_) => Step::Delete(receipt),
        Settlement::DeadLetter { copy, .. } => Step::DeadLetter(Some(receipt), Arc::clone(copy)),
        Settlement::Hold { .. } if lease.attempt_state.due <= lease.expires => {
            Step::Finished(Ok(()))
        }
        Settlement::Hold { .. } => Step::ChangeVisibility(receipt),
        _ if lease.can_retry_by_visibility(now)
            || !(may_copy && retry::may_replace_with_copy(shared, lease, now)) =>
        {
            Step::ChangeVisibility(receipt)
        }
        _ => Step::Copy(receipt, Arc::clone(&lease.message), lease.attempt_state),
    }
}

/// Recreates the dead-letter queue if it has been deleted, in time for the core's next try.
async fn restore_dead_letter_queue(shared: &ReceiverShared, steps: &[Step]) {
    let missed =
        |step: &Step| matches!(step, Step::Finished(Err(e)) if e.kind() == ErrorKind::NotFound);
    if let Some(queue) = &shared.dead_letters
        && shared.settings.provision
        && steps.iter().any(missed)
        && let Err(error) = topology::ensure(&shared.client, queue.settings()).await
    {
        tracing::warn!(%error, "cannot create the dead-letter queue");
    }
}

/// Marks the leases as settling, which stops their extensions, and reads a value from each.
fn mark_settling<T: Default>(
    state: &mut ReceiverState,
    batch: &[Receipt],
    read: impl Fn(&Lease) -> T,
) -> Vec<T> {
    let mut mark = |receipt| {
        let lease = state.leases.get_mut(receipt)?;
        lease.flags.settling = true;
        Some(read(lease))
    };
    batch.iter().map(|&receipt| mark(receipt).unwrap_or_default()).collect()
}

async fn run_batches(requests: Vec<impl Future<Output = Vec<Result<()>>>>) -> Vec<Result<()>> {
    stream::iter(requests).buffered(MAX_REQUESTS).concat().await
}

/// Returns the settlement's final result. It removes the lease, unless the core still holds the
/// message.
fn finish(state: &mut ReceiverState, settlement: &Settlement, result: Result<()>) -> Result<()> {
    let Some(receipt) = settlement.receipt() else { return result };
    let Some(lease) = state.leases.get_mut(receipt) else { return result };
    lease.flags.settling = false;
    let result = match (settlement, result) {
        (Settlement::Hold { .. }, Ok(())) => return Ok(()),
        (_, Err(error)) if error.kind() == ErrorKind::Stale => Err(error),
        // If a release fails, the message still returns when its visibility timeout ends.
        (Settlement::Release(_), Err(_)) if !lease.flags.copied => Ok(()),
        (_, Err(error)) => return Err(error),
        (_, Ok(())) => Ok(()),
    };
    state.leases.remove(receipt);
    result
}
