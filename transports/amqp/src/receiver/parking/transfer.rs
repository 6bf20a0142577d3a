//! Copies messages to the parking queues, and acks the originals once the copies are confirmed.

use std::{collections::HashSet, pin::pin, time::Duration};

use tokio::time::timeout;
use wirecall_core::{Error, ErrorKind, Result, transport::Receipt};

use super::{
    CANNOT_PARK,
    state::copies::{RETRY_AFTER, Transfer},
};
use crate::{
    Properties,
    receiver::{retry::republish::Outgoing, shared::ReceiverShared},
    wire,
};

/// The room in a frame for the headers that a rotation, or the broker, may add to a parked message.
const HEADER_MARGIN: usize = 256;

/// Carries out `transfers`, and returns the receipts of those that are done. It fails only if the
/// receiver's connection is lost. `listed` is the result of writing their keys' entries.
pub(super) async fn run(
    shared: &ReceiverShared,
    transfers: &[Transfer],
    listed: &Result<()>,
) -> Result<HashSet<Receipt>> {
    // After one of a key's messages has failed, no later one may take its place.
    let (mut failed_keys, mut error) = (HashSet::new(), None);
    let (mut sent, mut copies) = (Vec::new(), Vec::new());
    for transfer in transfers {
        let key = transfer.slot.message.key_bytes();
        match transfer.check_entry(listed).and_then(|()| copy(shared, transfer)) {
            _ if failed_keys.contains(&key) => {}
            Ok(copy) => {
                sent.push(transfer);
                copies.push(copy);
            }
            Err(failure) => {
                failed_keys.insert(key);
                error = Some(failure);
            }
        }
    }

    failed_keys.clear();
    let mut done = HashSet::new();
    for (Transfer { slot, .. }, result) in sent.into_iter().zip(publish(shared, &copies).await) {
        let key = slot.message.key_bytes();
        if let Err(failure) = result {
            failed_keys.insert(key);
            error = Some(failure);
        } else if !failed_keys.contains(&key) {
            done.insert(slot.receipt);
        }
    }
    if let Some(error) = error {
        shared.parking.report(CANNOT_PARK, &error);
    }
    shared.ack(done.iter().copied().collect()).await?;
    Ok(done)
}

/// Waits for the confirms however long they take, since a second try could overtake the first.
async fn publish(shared: &ReceiverShared, copies: &[Outgoing]) -> Vec<Result<()>> {
    let mut publishing = pin!(shared.republisher.publish(copies));
    loop {
        if let Ok(results) = timeout(Duration::from_millis(RETRY_AFTER), &mut publishing).await {
            return results;
        }
        let text = "the broker has not confirmed the copies; it may be short of memory or disk";
        shared.parking.report(CANNOT_PARK, &Error::new(ErrorKind::Timeout, text));
    }
}

fn copy(shared: &ReceiverShared, transfer: &Transfer) -> Result<Outgoing> {
    let Transfer { slot, queue, stamp, .. } = transfer;
    let properties =
        stamp.add_to(wire::encode_parked(&slot.message, slot.progress)?, &slot.message);
    let mut copy = Outgoing { queue: queue.role(), properties, body: slot.message.body().clone() };
    if slot.message.properties().is_some_and(Properties::redelivered) {
        copy.properties = wire::as_redelivery(copy.properties);
    }
    let margin = if stamp.pass == 0 { HEADER_MARGIN } else { 0 };
    let limit = shared.connection.lapin().configuration().frame_max() as usize;
    if wire::frame_size(&copy.properties) + margin > limit {
        let text = "a message's headers leave no room in their frame for those of a parked copy";
        return Err(Error::new(ErrorKind::TooLarge, text));
    }
    Ok(copy)
}
