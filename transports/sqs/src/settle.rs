//! Settlements, as copies, deletes and changes of visibility.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::time::Instant;
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Receipt, Settlement},
};

use crate::{
    dead_letters, error,
    lease::{Lease, Standing},
    limits::BATCH,
    session::{LAST_POLLS, REQUESTS, Session, State},
    topology,
    wire::Outgoing,
};

/// How long copies are not tried after one is denied, as with only the permissions to receive.
const AFTER_DENIAL: Duration = Duration::from_secs(60);

/// What is left to do for one settlement.
enum Step {
    Answer(Result<()>),
    /// Store a copy in the queue, then delete. If that fails, hide.
    Copy(Receipt, Arc<Message>, Standing),
    /// Store a dead letter, then delete.
    Park(Option<Receipt>, Arc<Message>),
    Delete(Receipt),
    /// Make it invisible until it is due.
    Hide(Receipt),
}

pub(crate) async fn settle(session: &Session, batch: &[Settlement]) -> Vec<Result<()>> {
    let now = Instant::now();
    let steps: Vec<_> = {
        let state = &mut *session.state.lock();
        batch.iter().map(|settlement| plan(session, state, settlement, now)).collect()
    };
    let steps = join_all(steps.into_iter().map(|step| store(session, step))).await;
    restore_dead_letter_queue(session, &steps).await;

    let deletes =
        steps.iter().filter_map(|step| if let Step::Delete(it) = step { Some(*it) } else { None });
    let hides =
        steps.iter().filter_map(|step| if let Step::Hide(it) = step { Some(*it) } else { None });
    let (deleted, hidden) =
        tokio::join!(delete(session, deletes.collect()), hide(session, hides.collect()));

    let (mut deleted, mut hidden) = (deleted.into_iter(), hidden.into_iter());
    session.update(|state| {
        let conclude = |(settlement, step): (&Settlement, Step)| {
            let result = match step {
                Step::Answer(result) => Some(result),
                Step::Delete(_) => deleted.next(),
                _ => hidden.next(),
            };
            conclude(state, settlement, result.expect("each step has had its request"))
        };
        batch.iter().zip(steps).map(conclude).collect()
    })
}

fn plan(session: &Session, state: &mut State, settlement: &Settlement, now: Instant) -> Step {
    let Some(receipt) = settlement.receipt() else {
        let Settlement::DeadLetter { copy, .. } = settlement else { unreachable!() };
        return Step::Park(None, Arc::clone(copy));
    };
    let Some(lease) = state.book.lease(receipt) else { return Step::Answer(Err(error::stale())) };
    if let Settlement::Retry { attempts, wait, .. } | Settlement::Hold { attempts, wait, .. } =
        *settlement
    {
        lease.standing = Standing { attempts, due: now + wait };
    }
    let may_copy = state.no_copies_until <= now;
    match settlement {
        _ if lease.flags.copied => Step::Delete(receipt),
        // Even after a lapse, nobody else may have had it yet.
        Settlement::Done(_) if !session.terms.at_most_once => Step::Delete(receipt),
        _ if lease.has_lapsed(now) => {
            state.book.remember(receipt);
            Step::Answer(Err(error::stale()))
        }
        Settlement::Done(_) => Step::Delete(receipt),
        Settlement::DeadLetter { copy, .. } => Step::Park(Some(receipt), Arc::clone(copy)),
        Settlement::Hold { .. } if lease.standing.due <= lease.expires => Step::Answer(Ok(())),
        Settlement::Hold { .. } => Step::Hide(receipt),
        _ if lease.can_be_hidden(now) || !(may_copy && suits_a_copy(session, lease, now)) => {
            Step::Hide(receipt)
        }
        _ => Step::Copy(receipt, Arc::clone(&lease.message), lease.standing),
    }
}

/// A copy has its own count and delay, but it goes to the back, and a crash can leave two.
fn suits_a_copy(session: &Session, lease: &Lease, now: Instant) -> bool {
    let needs_its_place = lease.message.key_bytes().is_some() || !lease.wait(now).is_zero();
    !(session.terms.at_most_once || (session.terms.fifo && needs_its_place))
}

/// Stores the copy that a step needs, and returns the step after it.
async fn store(session: &Session, step: Step) -> Step {
    let receipt = match step {
        Step::Copy(receipt, message, Standing { attempts, due }) => {
            let delay = due.saturating_duration_since(Instant::now());
            let copy = Outgoing::new(&message, session.terms.fifo, attempts, Some(delay));
            if let Err(error) = session.copies.publish(Arc::new(copy)).await {
                tracing::warn!(%error, "cannot copy a message, so it may be charged an attempt");
                if error.kind() == ErrorKind::Denied {
                    session.state.lock().no_copies_until = Instant::now() + AFTER_DENIAL;
                }
                return Step::Hide(receipt);
            }
            receipt
        }
        Step::Park(receipt, letter) => {
            let unused = || Error::new(ErrorKind::Config, "the endpoint has no dead-letter queue");
            let parked = match &session.dead_letters {
                Some(queue) => dead_letters::park(queue, &letter).await,
                None => Err(unused()),
            };
            match (parked, receipt) {
                (Ok(()), Some(receipt)) => receipt,
                (result, _) => return Step::Answer(result),
            }
        }
        _ => return step,
    };
    if let Some(lease) = session.state.lock().book.lease(receipt) {
        lease.flags.copied = true;
    }
    Step::Delete(receipt)
}

/// Creates the dead-letter queue anew if it is gone, in time for the core's next try.
async fn restore_dead_letter_queue(session: &Session, steps: &[Step]) {
    let missed =
        |step: &Step| matches!(step, Step::Answer(Err(e)) if e.kind() == ErrorKind::NotFound);
    if let Some(queue) = &session.dead_letters
        && session.settings.provision
        && steps.iter().any(missed)
        && let Err(error) = topology::ensure(&session.client, queue.settings()).await
    {
        tracing::warn!(%error, "cannot create the dead-letter queue");
    }
}

async fn delete(session: &Session, receipts: Vec<Receipt>) -> Vec<Result<()>> {
    let requests = receipts.chunks(BATCH).map(|batch| async move {
        let handles = begin(&mut session.state.lock(), batch, |lease| lease.handle.clone());
        let mut results = session.client.delete(&session.queue.url, &handles).await;
        // SQS can answer a late delete with success, and leave the message to its next holder.
        if session.terms.at_most_once {
            let (state, now) = (&mut session.state.lock(), Instant::now());
            let lapsed = begin(state, batch, |lease| lease.has_lapsed(now));
            let late = results.iter_mut().zip(lapsed).filter(|(_, lapsed)| *lapsed);
            late.for_each(|(result, _)| *result = Err(error::stale()));
        }
        results
    });
    run(requests.collect()).await
}

async fn hide(session: &Session, receipts: Vec<Receipt>) -> Vec<Result<()>> {
    let requests = receipts.chunks(BATCH).map(|batch| async move {
        // A renewal that arrived after this would replace the wait with its own.
        let is_renewing =
            |state: &mut State| begin(state, batch, |it| it.flags.renewals > 0).contains(&true);
        session.until(|state| (!is_renewing(state)).then_some(())).await;
        let now = Instant::now();
        let changes = {
            let state = &mut *session.state.lock();
            if state.stopped {
                outwait_last_polls(session, state, batch, now);
            } else {
                // Before the request, as the message can be back before its answer is.
                batch.iter().for_each(|&receipt| state.book.remember(receipt));
            }
            begin(state, batch, |lease| (lease.handle.clone(), lease.allow(lease.wait(now), now)))
        };
        let results = session.client.hide(&session.queue.url, &changes).await;
        let state = &mut session.state.lock();
        for ((receipt, (_, time)), result) in batch.iter().zip(changes).zip(&results) {
            if let (Some(lease), Ok(())) = (state.book.lease(*receipt), result) {
                lease.expires = now + time;
            }
        }
        results
    });
    run(requests.collect()).await
}

/// At shutdown, our own open polls would charge a message and not run it. A retry outwaits them
/// all, and any other message those that end soon.
fn outwait_last_polls(session: &Session, state: &mut State, batch: &[Receipt], now: Instant) {
    for &receipt in batch {
        let Some(Lease { standing, .. }) = state.book.lease(receipt) else { continue };
        let ends = state.pace.open().iter().map(|poll| session.end_of(poll));
        let ends = ends.filter(|&end| standing.attempts > 0 || end <= now + LAST_POLLS);
        standing.due = ends.fold(standing.due, Instant::max);
    }
}

/// Keeps renewals off some leases, and reads something of each.
fn begin<T: Default>(state: &mut State, batch: &[Receipt], read: impl Fn(&Lease) -> T) -> Vec<T> {
    let mut begin = |receipt| {
        let lease = state.book.lease(receipt)?;
        lease.flags.settling = true;
        Some(read(lease))
    };
    batch.iter().map(|&receipt| begin(receipt).unwrap_or_default()).collect()
}

async fn run(requests: Vec<impl Future<Output = Vec<Result<()>>>>) -> Vec<Result<()>> {
    stream::iter(requests).buffered(REQUESTS).concat().await
}

/// Ends the lease, unless the message is still the core's.
fn conclude(state: &mut State, settlement: &Settlement, result: Result<()>) -> Result<()> {
    let Some(receipt) = settlement.receipt() else { return result };
    let Some(lease) = state.book.lease(receipt) else { return result };
    lease.flags.settling = false;
    let result = match (settlement, result) {
        (Settlement::Hold { .. }, Ok(())) => return Ok(()),
        (_, Err(error)) if error.kind() == ErrorKind::Stale => Err(error),
        // Left alone, it goes back by itself.
        (Settlement::Release(_), Err(_)) if !lease.flags.copied => Ok(()),
        (_, Err(error)) => return Err(error),
        (_, Ok(())) => Ok(()),
    };
    state.book.end(receipt);
    result
}
