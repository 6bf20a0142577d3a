//! Decides what becomes of each message of a blocked or parked key. It does no I/O and reads no
//! clock. Times are Unix milliseconds.
//!
//! This file has the events of single messages, and [`Keys::advance`], which applies the rules to
//! one key after each event. [`copies`] parks and rotates messages, [`passes`] reads the groups,
//! and [`listing`] keeps the table up to date.

pub(super) mod copies;
mod group;
pub(crate) mod key;
mod listing;
pub(super) mod passes;
#[cfg(test)]
mod scenarios;
#[cfg(test)]
mod simulation;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    mem,
    sync::Arc,
};

use wirecall_core::{
    Bytes,
    transport::{Progress, Receipt},
};

use self::{
    group::{Group, Window},
    key::{Key, Origin, Place, Slot, Stage, Tally, Usage, has_offered},
};
use crate::topology::parking::GROUPS;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Parking starts when the messages of blocked keys take up this much of the worker.
    pub(crate) held: Usage,
    /// How much may be in the worker from the inbox, and from each group on average.
    pub(crate) window: Usage,
    /// Whether the receiver only drains what is parked: it copies nothing, and waits for no retry.
    pub(crate) drains: bool,
}

/// A message for the core.
pub(crate) struct Offer {
    pub(crate) slot: Slot,
    pub(crate) skip: Option<Arc<str>>,
}

/// The keys that are blocked or parked. The messages of all other keys pass it by.
pub(crate) struct Keys {
    limits: Limits,
    /// Identifies this receiver in the table.
    writer: u64,
    last_token: u64,
    last_position: u64,
    keys: BTreeMap<Bytes, Key>,
    /// The key of each delivery in `keys`.
    receipts: HashMap<Receipt, Bytes>,
    /// The keys that have a delivery.
    active: BTreeSet<Bytes>,
    /// The keys that are new, and may have earlier deliveries in the core.
    new: BTreeSet<Bytes>,
    /// The keys that an event has changed since they were last advanced.
    changed: BTreeSet<Bytes>,
    /// The keys whose deliveries the core has yet to be asked for.
    to_recall: BTreeSet<Bytes>,
    /// The keys whose entries are to be written, and the entries that are to be removed.
    to_list: BTreeSet<Bytes>,
    to_unlist: Vec<(Bytes, u64)>,
    groups: [Group; GROUPS],
    inbox: Window,
    /// Whether it is known which keys are parked. Until then, keyed arrivals wait in `early`.
    knows_parked_keys: bool,
    early: VecDeque<Slot>,
    /// Whether the core is offered nothing more, because the receiver gives up the parking queues.
    is_leaving: bool,
    offers: Vec<Offer>,
    held: Usage,
    withheld: Usage,
    blocked: u64,
    /// The size of all keys.
    key_bytes: usize,
}

impl Keys {
    pub(crate) fn new(limits: Limits, writer: u64) -> Self {
        Self {
            limits,
            writer,
            last_token: writer,
            last_position: 0,
            keys: BTreeMap::new(),
            receipts: HashMap::new(),
            active: BTreeSet::new(),
            new: BTreeSet::new(),
            changed: BTreeSet::new(),
            to_recall: BTreeSet::new(),
            to_list: BTreeSet::new(),
            to_unlist: Vec::new(),
            groups: Default::default(),
            inbox: Window::default(),
            knows_parked_keys: false,
            early: VecDeque::new(),
            is_leaving: false,
            offers: Vec::new(),
            held: Usage::default(),
            withheld: Usage::default(),
            blocked: 0,
            key_bytes: 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub(crate) fn blocked(&self) -> u64 {
        self.blocked
    }

    pub(crate) fn parked(&self) -> u64 {
        self.groups.iter().map(|group| group.stored).sum()
    }

    /// The deliveries that wait in the worker for a retry.
    pub(crate) fn held(&self) -> Usage {
        self.held
    }

    /// How many deliveries the main queue should have on their way for parking to keep up.
    pub(crate) fn wanted(&self) -> usize {
        let Usage { messages, bytes } = self.withheld;
        let by_size = self.limits.held.bytes / (bytes / messages.max(1)).max(1);
        let is_parking = self.parked() > 0 && !self.limits.drains && !self.has_early_arrivals();
        if is_parking { (2 * messages).min(self.limits.held.messages).min(by_size) } else { 0 }
    }

    /// The deliveries from the main queue that are kept from the core.
    pub(crate) fn withheld(&self) -> Usage {
        self.withheld
    }

    /// Whether keyed deliveries wait until it is known which keys are parked.
    pub(crate) fn has_early_arrivals(&self) -> bool {
        !self.early.is_empty()
    }

    /// Whether a keyed delivery from the main queue must [`arrive`](Self::arrive), and not go
    /// straight to the core.
    pub(crate) fn intercepts(&self, key: &Bytes, progress: Progress) -> bool {
        progress.attempts > 0
            || !self.admits_arrivals()
            || self.has_early_arrivals()
            || self.keys.contains_key(key)
    }

    fn admits_arrivals(&self) -> bool {
        self.knows_parked_keys && !self.groups.iter().any(|group| group.has_unknown_keys)
    }

    /// Takes a delivery from the main queue or the inbox.
    pub(crate) fn arrive(&mut self, slot: Slot) {
        if slot.origin == Origin::Main && (self.has_early_arrivals() || !self.admits_arrivals()) {
            self.withheld += Usage::of(&slot);
            self.early.push_back(slot);
        } else {
            self.admit(&slot).arrived.push_back(slot);
        }
    }

    /// Records that the core holds `slot` for a retry at `slot.progress`.
    pub(crate) fn hold(&mut self, slot: &Slot, error: Option<Arc<str>>) {
        let (name, token) = (key_of(slot), self.next_token());
        let key = self.touch(&name);
        let head = key.set_head(slot, token);
        (head.progress, head.error) = (slot.progress, error.or(head.error.take()));
        if head.is_skipped {
            // The skip came while the message ran, and it has failed again.
            head.progress.due = 0;
            self.recall(&name);
        }
    }

    /// Records that the core has given a delivery back.
    pub(crate) fn released(&mut self, receipt: Receipt) {
        let Some(name) = self.receipts.get(&receipt).cloned() else { return };
        if let Some(slot) = self.touch(&name).slot_mut(receipt) {
            slot.stage = Stage::Withheld;
        }
    }

    /// Records that the core has settled a delivery, and that its ack has been sent.
    pub(crate) fn acked(&mut self, receipt: Receipt) {
        let Some((name, key, slot, was_fetched)) = self.remove(receipt) else { return };
        if key.head_receipt.take_if(|head| *head == receipt).is_some() {
            key.head = None;
        }
        if let (Origin::Group(group), true) = (slot.origin, was_fetched) {
            key.unconfirmed += 1;
            self.groups[group].acked.push(name);
        }
    }

    /// Returns the deliveries to take back from the core. Each must then be released or acked.
    pub(crate) fn take_recalls(&mut self) -> Vec<Receipt> {
        let names = mem::take(&mut self.to_recall);
        let keys = names.iter().filter_map(|name| self.keys.get(name));
        let slots = keys.filter(|key| key.is_recalling).flat_map(Key::slots);
        slots.filter(|slot| slot.stage == Stage::Offered).map(|slot| slot.receipt).collect()
    }

    pub(crate) fn has_recalls(&self) -> bool {
        !self.to_recall.is_empty()
    }

    /// Whether an event has happened that [`step`](Self::step) has not followed up.
    pub(crate) fn has_events(&self) -> bool {
        !self.changed.is_empty() || self.has_early_arrivals()
    }

    /// Follows up the events since the last call, and returns the messages for the core, in order.
    ///
    /// `unacked` lists the keyed deliveries from the main queue. It is read only if a
    /// key has just been blocked.
    pub(crate) fn step(&mut self, unacked: impl Iterator<Item = Slot>, now: u64) -> Vec<Offer> {
        if self.admits_arrivals() {
            for slot in mem::take(&mut self.early) {
                self.withheld -= Usage::of(&slot);
                self.admit(&slot).arrived.push_back(slot);
            }
        }
        if !self.new.is_empty() {
            self.adopt(unacked);
        }
        while let Some(name) = self.changed.pop_first() {
            self.advance(&name, now);
        }
        mem::take(&mut self.offers)
    }

    /// Adds the deliveries that the core got before their keys were known here.
    fn adopt(&mut self, unacked: impl Iterator<Item = Slot>) {
        let new = mem::take(&mut self.new);
        let first_early = self.early.front().map_or(u64::MAX, |slot| slot.arrival);
        let mut earlier: Vec<_> = unacked
            .filter(|slot| slot.arrival < first_early)
            .filter(|slot| slot.message.key_bytes().is_some_and(|key| new.contains(key)))
            .filter(|slot| !self.receipts.contains_key(&slot.receipt))
            .collect();
        earlier.sort_by_key(|slot| slot.arrival);
        for slot in earlier.into_iter().rev() {
            self.admit(&slot).arrived.push_front(Slot { stage: Stage::Offered, ..slot });
        }
    }

    /// Applies the rules to one key.
    fn advance(&mut self, name: &Bytes, now: u64) {
        let token = self.next_token();
        let ends_turn = self.ends_turn(name, now);
        let Some(key) = self.keys.get_mut(name) else { return };
        let group = key.group().map(|group| &self.groups[group]);
        let is_counted = group.is_none_or(Group::is_counted);
        let has_none_parked = is_counted && key.stored == 0;

        if key.head_receipt.is_none() {
            let has_copies =
                key.rotated > 0 || (key.rotates && group.is_some_and(|it| it.has_unknown_copies));
            let first = match has_none_parked {
                true => key.arrived.front(),
                false => key.fetched.front().filter(|_| !has_copies || self.limits.drains),
            };
            match first.cloned() {
                Some(first) => key.needs_lookup = key.match_head(&first, token) && has_none_parked,
                None if has_none_parked => key.head = None,
                None => {}
            }
        }
        if has_none_parked && (key.head.is_none() || self.limits.drains) {
            (key.place, key.rotates, key.turn_started) = (Place::Worker, false, None);
        }
        // The head may only just have been found.
        let ends_turn = ends_turn || (key.due() > now && group.is_some_and(|it| it.is_wanted(now)));
        key.rotates |= ends_turn && !key.fetched.is_empty() && !self.limits.drains;

        let parks = key.place != Place::Worker && !self.limits.drains;
        let must_recall =
            (parks && has_offered(&key.arrived)) || (key.rotates && has_offered(&key.fetched));
        if must_recall && !mem::replace(&mut key.is_recalling, true) {
            self.to_recall.insert(name.clone());
        }
        key.is_recalling &= has_offered(&key.fetched) || has_offered(&key.arrived);
        if !(key.is_recalling || key.needs_lookup || self.is_leaving) {
            offer(key, self.limits.drains, &mut self.offers);
        }
        self.update_totals(name, is_counted);
    }

    /// Brings the totals and the indexes up to date with a key, and forgets it if it is free.
    fn update_totals(&mut self, name: &Bytes, is_counted: bool) {
        let Some(key) = self.keys.get_mut(name) else { return };
        let is_plain = |slot: &Slot| {
            (slot.origin, slot.stage, slot.progress.attempts) == (Origin::Main, Stage::Offered, 0)
        };
        let is_free = key.place == Place::Worker
            && key.head.is_none()
            && !key.is_recalling
            && key.slots().all(is_plain);
        let new =
            if is_free { Tally::default() } else { key.tally(is_counted, self.limits.drains) };
        let old = mem::replace(&mut key.tally, new);
        self.held += new.held;
        self.held -= old.held;
        self.withheld += new.withheld;
        self.withheld -= old.withheld;
        self.blocked = self.blocked + u64::from(new.is_blocked) - u64::from(old.is_blocked);
        if let Some((group, stored, read_at)) = old.parked {
            let group = &mut self.groups[group];
            group.keys.remove(name);
            group.stored -= stored;
            read_at.map(|time| group.waiting.remove(&(time, name.clone())));
        }
        if let Some((group, stored, read_at)) = new.parked {
            let group = &mut self.groups[group];
            group.keys.insert(name.clone());
            group.stored += stored;
            group.waiting.extend(read_at.map(|time| (time, name.clone())));
        }
        if is_free || key.slots().next().is_none() {
            self.active.remove(name);
        } else {
            self.active.insert(name.clone());
        }
        if is_free && let Some(key) = self.keys.remove(name) {
            for slot in key.slots() {
                self.receipts.remove(&slot.receipt);
            }
            self.to_list.remove(name);
            self.to_unlist.extend(key.listed.map(|holder| (name.clone(), holder)));
            self.key_bytes -= name.len();
        }
    }

    /// Returns a key for an event that changes it, and adds the key if it is new.
    fn touch(&mut self, name: &Bytes) -> &mut Key {
        self.changed.insert(name.clone());
        self.to_list.insert(name.clone());
        self.keys.entry(name.clone()).or_insert_with(|| {
            self.new.insert(name.clone());
            self.key_bytes += name.len();
            Key::default()
        })
    }

    /// Accounts for a delivery, which the caller must add to the key that this returns.
    fn admit(&mut self, slot: &Slot) -> &mut Key {
        if let Some(window) = self.window(slot.origin) {
            window.add(Usage::of(slot));
        }
        let name = key_of(slot);
        self.receipts.insert(slot.receipt, name.clone());
        self.touch(&name)
    }

    /// Removes a delivery. Also returns whether it was among its key's fetched messages.
    fn remove(&mut self, receipt: Receipt) -> Option<(Bytes, &mut Key, Slot, bool)> {
        let name = self.receipts.remove(&receipt)?;
        let (slot, was_fetched) = self.touch(&name).remove(receipt)?;
        if let Some(window) = self.window(slot.origin) {
            window.used -= Usage::of(&slot);
        }
        if let Origin::Group(group) = slot.origin {
            self.groups[group].is_exhausted = false;
        }
        Some((name.clone(), self.keys.get_mut(&name)?, slot, was_fetched))
    }

    fn recall(&mut self, name: &Bytes) {
        self.touch(name).is_recalling = true;
        self.to_recall.insert(name.clone());
    }

    fn window(&mut self, origin: Origin) -> Option<&mut Window> {
        match origin {
            Origin::Main => None,
            Origin::Inbox => Some(&mut self.inbox),
            Origin::Group(group) => Some(&mut self.groups[group].window),
        }
    }

    fn next_token(&mut self) -> u64 {
        self.last_token = self.last_token.wrapping_add(1);
        self.last_token
    }
}

/// Offers the core those of a key's messages that are next in order.
fn offer(key: &mut Key, drains: bool, offers: &mut Vec<Offer>) {
    // A parked head that has failed is likely to fail again, so it goes alone.
    let fetched = match (key.rotates, key.head_receipt) {
        (true, _) => 0,
        (false, Some(head)) if !drains => {
            key.fetched.iter().position(|slot| slot.receipt == head).map_or(0, |index| index + 1)
        }
        (false, _) => key.fetched.len(),
    };
    // A receiver that only drains cannot park a message from another parking queue, and must not
    // let it hold up that queue.
    let is_next =
        |slot: &&mut Slot| key.place == Place::Worker || (drains && slot.origin != Origin::Main);
    let slots = key.fetched.iter_mut().take(fetched).chain(key.arrived.iter_mut().filter(is_next));
    for slot in slots.filter(|slot| slot.stage == Stage::Withheld) {
        slot.stage = Stage::Offered;
        let head = key.head.as_ref().filter(|_| key.head_receipt == Some(slot.receipt));
        let mut progress = head.map_or(slot.progress, |head| head.progress);
        let skip = head.filter(|it| it.is_skipped).map(|it| it.error.clone().unwrap_or_default());
        if skip.is_some() || (drains && slot.origin != Origin::Main && progress.attempts > 0) {
            progress.due = 0;
        }
        offers.push(Offer { slot: Slot { progress, ..slot.clone() }, skip });
    }
}

/// A message that another program has put in a parking queue may have no key.
fn key_of(slot: &Slot) -> Bytes {
    slot.message.key_bytes().cloned().unwrap_or_default()
}
