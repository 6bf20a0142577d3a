//! Chooses the keys to park, and the messages to copy to a parking queue.

use std::{cmp::Reverse, collections::HashSet, sync::Arc};

use wirecall_core::{Bytes, Result, transport::Receipt};

use super::{
    Keys,
    group::{self, recount_after},
    key::{Key, Origin, Place, Slot, Stage, Usage, has_offered},
    key_of,
};
use crate::{
    receiver::parking::table::record::{MAX_ERROR, cut},
    topology::parking::{KEY_STREAM_BYTES, ParkingQueue},
    wire::parked::Stamp,
};

/// How long to wait after parking has failed, in milliseconds.
pub(crate) const RETRY_AFTER: u64 = 3_000;
/// The most that the table may grow to. The stream must have room for three times the table.
const MAX_TABLE_BYTES: usize = KEY_STREAM_BYTES * 5 / 16;
/// About the most that an entry has, beside its key.
const ENTRY_BYTES: usize = MAX_ERROR + 128;

/// A message to publish to a parking queue, and then to ack.
pub(crate) struct Transfer {
    pub(crate) slot: Slot,
    pub(crate) queue: ParkingQueue,
    pub(crate) stamp: Stamp,
    /// Whether the key has nothing in its group yet.
    is_first: bool,
}

impl Transfer {
    /// Fails if the copy must not be made, given the result of writing its key's entry.
    ///
    /// The next owner copes with a wrong count. But it may not notice a key that has no entry,
    /// since another key's count can be too high by as much.
    pub(crate) fn check_entry(&self, listed: &Result<()>) -> Result<()> {
        if self.is_first { listed.clone() } else { Ok(()) }
    }
}

impl Keys {
    /// Whether some key should be [parked](Self::park).
    pub(crate) fn needs_parking(&self, now: u64) -> bool {
        let is_crowded = self.held.reaches(self.limits.held);
        (is_crowded || self.inbox.used.messages > 0 || self.parked() > 0)
            && self.candidates(now).any(|(_, key)| is_crowded || blocks_a_window(key))
    }

    /// Whether the table has room for more keys.
    pub(crate) fn has_room_for_keys(&self) -> bool {
        self.key_bytes + self.keys.len() * ENTRY_BYTES < MAX_TABLE_BYTES
    }

    /// Starts to park the keys that take up the most room, until half of the limit is free. A
    /// receiver that does not own the parking queues hands the keys to the owner.
    pub(crate) fn park(&mut self, is_owner: bool, now: u64) {
        let limit = self.limits.held;
        let weight = |held: Usage| {
            (held.messages as u128 * limit.bytes as u128)
                .max(held.bytes as u128 * limit.messages as u128)
        };
        let candidates = self.candidates(now);
        let mut candidates: Vec<_> = candidates
            .map(|(name, key)| (name.clone(), key.tally.held, blocks_a_window(key)))
            .collect();
        candidates.sort_by_key(|&(_, held, _)| Reverse(weight(held)));

        let mut left = if self.held.reaches(limit) { self.held } else { Usage::default() };
        for (name, held, blocks_a_window) in candidates {
            if left.reaches(limit.share(2)) {
                left -= held;
            } else if !blocks_a_window {
                continue;
            }
            let looks_deep = held.messages > 1 && held.reaches(limit.share(8));
            let group = group::choose(&self.groups, looks_deep);
            self.touch(&name).place = if is_owner { Place::Group(group) } else { Place::Inbox };
            // The next key's group depends on this one's.
            self.update_totals(&name, self.groups[group].is_counted());
        }
    }

    fn candidates(&self, now: u64) -> impl Iterator<Item = (&Bytes, &Key)> {
        let keys = self.active.iter().filter_map(|name| Some((name, self.keys.get(name)?)));
        let may_park = !self.limits.drains && !self.is_leaving;
        keys.filter(move |(_, key)| {
            may_park && key.tally.held.messages > 0 && !key.needs_lookup && key.copy_after <= now
        })
    }

    /// Returns the messages to copy now, in order. Their keys' entries must be written first, and
    /// nothing may be fetched until they have been [`transferred`](Self::transferred).
    pub(crate) fn start_transfers(&mut self, now: u64) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        if self.limits.drains || self.is_leaving {
            return transfers;
        }
        // The table's position covers a clock that is behind the last owner's, and the clock covers
        // a table that is lost.
        self.last_position = self.last_position.max(now * 1000);
        let is_crowded = self.withheld.reaches(self.limits.held);
        for name in &self.active {
            let Some(key) = self.keys.get_mut(name) else { continue };
            if now < key.copy_after {
                continue;
            }
            let group = key.group().map(|index| (index, &mut self.groups[index]));
            let is_first = group.is_some() && key.stored == 0;
            let mut copy = |key: &Key, slot: &Slot, queue, pass| {
                self.last_position += 1;
                let slot = Slot { progress: key.progress_of(slot), ..slot.clone() };
                let stamp = Stamp { pass, position: self.last_position };
                transfers.push(Transfer { slot, queue, stamp, is_first });
            };
            let has_arrivals = !key.arrived.is_empty() && !has_offered(&key.arrived);
            let mut arrivals_go_to =
                (has_arrivals && key.place == Place::Inbox).then_some(ParkingQueue::Inbox);
            if let Some((index, group)) = group {
                let pair = ParkingQueue::pair(index);
                if key.rotates && !has_offered(&key.fetched) {
                    key.fetched
                        .iter()
                        .for_each(|it| copy(key, it, pair[1 - group.source], group.pass));
                    key.fetched.iter_mut().for_each(|slot| slot.stage = Stage::Copying);
                }
                if has_arrivals && (is_crowded || !is_about_to_rejoin(key)) {
                    arrivals_go_to = Some(pair[group.source]);
                    key.stored += key.arrived.len() as u64;
                    key.arrived.iter().for_each(|it| group.window.expect(Usage::of(it).bytes));
                    group.is_exhausted = false;
                    self.changed.insert(name.clone());
                    self.to_list.insert(name.clone());
                }
            }
            if let Some(queue) = arrivals_go_to {
                key.arrived.iter().for_each(|slot| copy(key, slot, queue, 0));
                key.arrived.iter_mut().for_each(|slot| slot.stage = Stage::Copying);
            }
        }
        transfers
    }

    /// Records which of `transfers` were confirmed and acked. Once one of a key's has failed, the
    /// rest of the key must not have been acked.
    pub(crate) fn transferred(
        &mut self,
        transfers: &[Transfer],
        acked: &HashSet<Receipt>,
        now: u64,
    ) {
        for Transfer { slot, queue, stamp, .. } in transfers {
            if acked.contains(&slot.receipt) {
                self.stored(slot.receipt);
                continue;
            }
            let (name, is_rotation) = (key_of(slot), stamp.pass > 0);
            self.released(slot.receipt);
            let key = self.touch(&name);
            key.copy_after = now + RETRY_AFTER;
            key.stored -= u64::from(!is_rotation && key.group().is_some());
            let stays_parked = key.stored > 0 || key.head_receipt.is_none();
            if *queue == ParkingQueue::Inbox || !stays_parked {
                key.place = Place::Worker;
            }
            // The broker may have stored the copy all the same.
            if let ParkingQueue::Parked { group, .. } = *queue {
                self.doubt_counts(group, now + recount_after(self.groups[group].stored));
                self.groups[group].has_unknown_copies |= is_rotation;
            }
        }
    }

    fn stored(&mut self, receipt: Receipt) {
        let Some((_, key, _, was_fetched)) = self.remove(receipt) else { return };
        key.rotated += u64::from(was_fetched);
        if key.head_receipt.take_if(|head| *head == receipt).is_none() {
            return;
        }
        if key.place == Place::Inbox {
            key.head = None;
        } else if let Some(error) = key.head.as_mut().and_then(|head| head.error.as_mut()) {
            *error = Arc::from(cut(error));
        }
    }
}

/// Whether a key holds messages from a parking queue, which cannot be read on until they are gone.
fn blocks_a_window(key: &Key) -> bool {
    key.arrived.iter().any(|slot| slot.origin != Origin::Main)
}

/// Whether a key's last parked messages are being handled. Its arrivals then wait in the worker if
/// there is room, or else a busy key would never leave its group.
fn is_about_to_rejoin(key: &Key) -> bool {
    key.head.is_none()
        && !key.rotates
        && key.stored <= key.fetched.len() as u64 + key.unconfirmed
        && !blocks_a_window(key)
}
