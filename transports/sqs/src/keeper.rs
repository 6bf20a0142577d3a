//! Keeping every held message invisible until it is settled.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, MissedTickBehavior, interval};
use wirecall_core::{Error, ErrorKind};

use crate::{
    book::Renewal,
    limits::BATCH,
    session::{REQUESTS, Session},
};

/// Renews leases until it is aborted. It is a task of its own, so that a busy endpoint cannot delay it.
pub(crate) async fn keep(session: Arc<Session>) {
    let mut ticks = interval((session.terms.visibility / 20).min(Duration::from_secs(1)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut requests = FuturesUnordered::new();
    // Why the last renewal failed, if it did.
    let mut trouble: Option<Error> = None;
    loop {
        tokio::select! {
            _ = ticks.tick() => {}
            Some(failure) = requests.next() => {
                if let (None, Some(error)) = (&trouble, &failure) {
                    tracing::warn!(queue = session.queue.url, %error, "cannot extend a visibility");
                }
                trouble = failure;
                if trouble.is_some() {
                    continue;
                }
            }
        }
        let now = Instant::now();
        let renewals = session.update(|state| {
            state.book.sweep(now);
            let lapsed = state.book.take_lapses();
            if lapsed > 0 {
                tracing::warn!(
                    queue = session.queue.url,
                    lapsed,
                    "leases ran out; messages may run twice"
                );
                trouble.take().into_iter().for_each(|error| state.fail(error));
            }
            state.book.renewals((REQUESTS - requests.len()) * BATCH, now)
        });
        requests.extend(renewals.chunks(BATCH).map(|batch| renew(&session, batch.to_vec())));
    }
}

/// Returns an error if one of them should be tried again.
async fn renew(session: &Session, batch: Vec<Renewal>) -> Option<Error> {
    let (receipts, changes): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let sent = Instant::now();
    let results = session.client.hide(&session.queue.url, &changes).await;
    session.update(|state| {
        let mut failure = None;
        for ((receipt, (_, time)), result) in receipts.into_iter().zip(changes).zip(results) {
            let Some(lease) = state.book.lease(receipt) else { continue };
            lease.flags.renewals -= 1;
            match result {
                Ok(()) => lease.expires = lease.expires.max(sent + time),
                Err(error) if error.kind() == ErrorKind::Stale => lease.expires = sent,
                Err(error) => failure = Some(error),
            }
        }
        failure
    })
}
