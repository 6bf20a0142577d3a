//! What a receiver reports about itself: its blocked keys, and whether one of its limits stalls it.

use std::collections::HashSet;

use parking_lot::Mutex;
use tokio::time::Instant;
use wirecall_core::{
    Error, ErrorKind,
    transport::{ReceiverStatus, STALL_AFTER},
};

use super::{consume::buffer::DeliveryBuffer, parking::now, shared::ReceiverShared};
use crate::topology::parking::GROUPS;

/// For how many milliseconds a pass may wait for a handler before that counts as a stall.
const PASS_STALL_AFTER: u64 = 30_000;

#[derive(Default)]
pub(super) struct StatusCheck {
    /// The last delivery tag, and since when the core has been kept from any message after it.
    stuck: Mutex<Option<(u64, Instant)>>,
}

impl StatusCheck {
    pub(super) fn status(&self, shared: &ReceiverShared) -> ReceiverStatus {
        let (mut status, backlog) = (ReceiverStatus::default(), *shared.parking.backlog.lock());
        status.error = shared.parking.error(now());
        let mut stuck = self.stuck.lock();
        let buffer = shared.buffer.lock();
        (status.blocked_keys, status.parked) =
            (Some(buffer.keys.blocked()), Some(buffer.keys.parked()));

        let (is_full, last_tag) = {
            let unacked = shared.channel.unacked();
            (unacked.is_full() && backlog > 0, unacked.highest())
        };
        let is_stuck = buffer.is_awaited && (is_full || buffer.keys.has_early_arrivals());
        let since = stuck.filter(|&(tag, _)| tag == last_tag);
        *stuck = is_stuck.then(|| since.unwrap_or((last_tag, Instant::now())));
        let text = match *stuck {
            Some((_, since)) if since.elapsed() >= STALL_AFTER => cause(shared, &buffer),
            _ if buffer.keys.longest_delay(now()) >= PASS_STALL_AFTER => Some(
                "parked keys are due, but wait for the handler of another parked key; if it hangs, \
                 set a `timeout`"
                    .into(),
            ),
            _ => None,
        };
        status.stall =
            stranded(shared, &buffer).or(text).map(|text| Error::new(ErrorKind::Other, text));
        status
    }
}

/// Says which parking queue cannot be read, if there is one.
fn stranded(shared: &ReceiverShared, buffer: &DeliveryBuffer) -> Option<String> {
    let name = (0..GROUPS).find_map(|group| buffer.keys.stranded(group))?.name(&shared.settings);
    Some(format!(
        "the keys that are parked in `{name}` wait, because another consumer has their first \
         messages. If a program reads that queue, stop it. If a broker node was lost, start it \
         again, and then restart the node that leads that queue"
    ))
}

/// Says why no message reaches the core, unless every unacked one could be running.
fn cause(shared: &ReceiverShared, buffer: &DeliveryBuffer) -> Option<String> {
    if buffer.keys.has_early_arrivals() {
        let text = "keyed messages wait until this worker knows which keys are parked: another \
                    worker is finishing its parked messages, or the table of blocked keys is being \
                    rebuilt. If this lasts, look for a standby whose handler hangs";
        return Some(text.into());
    }
    let (unacked, mut keys) = (shared.channel.unacked(), HashSet::new());
    let followers = unacked.kept().filter_map(|slot| slot.message.key_bytes());
    let followers = followers.filter(|&key| !keys.insert(key)).count();
    let is_delayed = unacked.kept().any(|slot| !slot.progress.wait().is_zero());
    let has_waiting = followers > 0 || is_delayed || buffer.keys.held().messages > 0;
    let cure = match shared.fixed_prefetch() {
        Some(_) => "raise `prefetch` and `buffer`",
        None => "raise `buffer`",
    };
    (has_waiting || buffer.keys.withheld().messages > 0).then(|| {
        format!(
            "the prefetch is full, so no other message can run: the worker holds {} messages, and \
             {followers} of them wait behind an earlier one of their key. If a handler is slow or \
             hangs, set a `timeout`; if it fails, see `wirecall keys list`; or {cure}",
            unacked.len()
        )
    })
}
