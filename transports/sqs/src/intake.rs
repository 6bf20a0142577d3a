//! Polling the queue.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep_until};
use uuid::Uuid;
use wirecall_core::Result;

use crate::{
    client::Poll,
    marks,
    pace::Ticket,
    session::{Session, State},
    topology,
    wire::Incoming,
};

/// Asks for one message without waiting, so that a receive that is denied fails the start.
pub(crate) async fn probe(session: &Session) -> Result<()> {
    fetch(session, &Poll { wait: Duration::ZERO, ..request(session, 1) }).await.map(drop)
}

/// Carries out one poll of the receiver's pace.
pub(crate) async fn poll(session: Arc<Session>, ticket: Ticket) {
    if ticket.start > Instant::now() {
        sleep_until(ticket.start).await;
    }
    let again = |state: &mut State| state.unanswered.pop();
    let poll =
        again(&mut session.state.lock()).unwrap_or_else(|| request(&session, ticket.messages));
    let result = fetch(&session, &poll).await;
    session.update(|state| match result {
        Ok(count) => state.pace.answered(ticket, count),
        Err(error) => {
            let (failures, lasted) = state.pace.failed(ticket, Instant::now());
            // Leases outlive connections, and giving them up would have their messages run twice.
            let leases_may_hold = !state.book.is_empty() && lasted < session.terms.visibility;
            if leases_may_hold || (failures == 1 && error.is_temporary()) {
                tracing::warn!(queue = session.queue.url, %error, "a poll failed; trying again");
                state.unanswered.extend(poll.attempt_id.is_some().then_some(poll));
            } else {
                state.fail(error);
            }
        }
    });
}

fn request(session: &Session, messages: usize) -> Poll {
    let attempt_id = session.terms.fifo.then(|| Uuid::now_v7().to_string());
    Poll { messages, wait: session.settings.wait, visibility: session.terms.visibility, attempt_id }
}

/// Puts what a poll brings in the book, and returns how many that is.
async fn fetch(session: &Session, poll: &Poll) -> Result<usize> {
    let asked = Instant::now();
    let answer = session.client.receive(&session.queue.url, poll).await;
    let now = Instant::now();
    let raw = answer.map_err(|error| topology::name_if_missing(error, &session.settings))?;
    let mut messages: Vec<_> =
        raw.into_iter().filter_map(|raw| Incoming::new(raw, session.terms.fifo)).collect();
    marks::read(session, &mut messages).await;
    let count = messages.len();
    session.state.lock().book.admit(messages, asked, now);
    Ok(count)
}
