//! Receives messages from the queue, and adds them to the lease table.

pub(super) mod scaler;

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep_until};
use uuid::Uuid;
use wirecall_core::Result;

use self::scaler::OpenPoll;
use super::{
    crash_tags,
    shared::{ReceiverShared, ReceiverState},
    stall,
};
use crate::{Properties, client::ReceiveRequest, topology, wire::Incoming};

/// Polls for one message without waiting, so that a missing permission to receive fails at startup.
pub(crate) async fn probe(shared: &ReceiverShared) -> Result<()> {
    fetch(shared, &ReceiveRequest { wait: Duration::ZERO, ..request(shared, 1) }).await.map(drop)
}

/// The task for one poll that the scaler has opened.
pub(crate) async fn run(shared: Arc<ReceiverShared>, open_poll: OpenPoll) {
    if open_poll.start > Instant::now() {
        sleep_until(open_poll.start).await;
    }
    let unanswered = |state: &mut ReceiverState| state.unanswered.pop();
    let poll = unanswered(&mut shared.state.lock())
        .unwrap_or_else(|| request(&shared, open_poll.messages));
    let result = fetch(&shared, &poll).await;
    let was_empty = matches!(result, Ok(0));
    shared.update(|state| match result {
        Ok(count) => state.scaler.answered(open_poll, count),
        Err(error) => {
            let (failures, lasted) = state.scaler.failed(open_poll, Instant::now());
            // Leases survive a lost connection. Failing the receiver would give them up, and their
            // messages would run twice.
            let leases_may_hold = !state.leases.is_empty() && lasted < shared.config.visibility;
            if leases_may_hold || (failures == 1 && error.is_temporary()) {
                tracing::warn!(queue = shared.queue.url, %error, "a poll failed; trying again");
                state.unanswered.extend(poll.attempt_id.is_some().then_some(poll));
            } else {
                state.fail(error);
            }
        }
    });
    stall::check(&shared, was_empty).await;
}

fn request(shared: &ReceiverShared, messages: usize) -> ReceiveRequest {
    let attempt_id = shared.config.fifo.then(|| Uuid::now_v7().to_string());
    ReceiveRequest {
        messages,
        wait: shared.settings.wait,
        visibility: shared.config.visibility,
        attempt_id,
    }
}

/// Sends one poll, adds its messages to the lease table, and returns how many there were.
async fn fetch(shared: &ReceiverShared, poll: &ReceiveRequest) -> Result<usize> {
    let requested_at = Instant::now();
    let response = shared.client.receive(&shared.queue.url, poll).await;
    let now = Instant::now();
    let raw = response.map_err(|error| topology::name_if_missing(error, &shared.settings))?;
    let mut messages: Vec<_> =
        raw.into_iter().filter_map(|raw| Incoming::new(raw, shared.config.fifo)).collect();
    crash_tags::read(shared, &mut messages).await;
    let count = messages.len();
    let state = &mut *shared.state.lock();
    if messages.iter().any(|it| Properties::of(&it.message).receive_count() <= 1) {
        state.stall_detector.new_message_arrived(now);
    }
    state.leases.insert(messages, requested_at, now);
    Ok(count)
}
