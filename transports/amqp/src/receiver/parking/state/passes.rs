//! Reads the groups: taking them over, fetching from their sources, and ending their passes.

use std::mem;

use wirecall_core::Bytes;

use super::{
    Keys,
    group::{LINGER, recount_after, window_limit},
    key::{Key, Place, Slot, Stage},
};
use crate::{
    receiver::parking::table::{Table, accounts_for},
    topology::parking::{GROUPS, ParkingQueue},
};

/// What a new owner has found in a group's two queues.
#[derive(Clone, Copy, Default)]
pub(crate) struct Survey {
    pub(crate) ready: [u64; 2],
    /// The pass of each queue's first message, if both queues have one.
    pub(crate) passes: Option<[u64; 2]>,
    /// The side that has not requeued what it delivered to an earlier owner. Its count is too low.
    pub(crate) stranded: Option<usize>,
}

impl Keys {
    /// Lets keyed arrivals through, since every parked key is known, or cannot be known.
    pub(crate) fn admit_arrivals(&mut self) {
        self.knows_parked_keys = true;
    }

    /// Takes over the parked keys.
    pub(crate) fn take_over(&mut self, surveys: [Survey; GROUPS], table: &Table, now: u64) {
        self.knows_parked_keys = true;
        self.last_position = self.last_position.max(table.position);
        let mut listed = [0; GROUPS];
        for (name, holder, row) in table.rows() {
            let Some(group) = row.entry.group.filter(|&it| surveys[it].ready != [0, 0]) else {
                continue;
            };
            listed[group] += row.entry.waiting;
            let rotates = surveys[group].passes.is_some() && !self.limits.drains;
            let key = self.touch(name);
            let held_as = key.listed.replace(holder);
            key.find_parked(group, rotates);
            (key.stored, key.head) = (row.entry.waiting, row.entry.head.clone());
            self.to_unlist.extend(held_as.map(|holder| (name.clone(), holder)));
            self.to_list.remove(name);
            if let Some(command) = row.command {
                self.command(name, command);
            }
        }
        for ((group, Survey { ready, passes, stranded }), listed) in
            self.groups.iter_mut().zip(surveys).zip(listed)
        {
            group.stranded = stranded;
            group.source = usize::from(ready[0] == 0 && ready[1] > 0);
            if let Some(passes) = passes {
                // A receiver that only drains starts with the destination, which is first in order.
                group.source = usize::from((passes[1] < passes[0]) != self.limits.drains);
                (group.pass, group.has_unknown_copies) = (passes[0].max(passes[1]), true);
            }
            group.has_unknown_keys = !accounts_for(listed, ready);
            if group.has_unknown_keys || group.has_unknown_copies {
                group.recount_by(now);
            } else if listed != ready[0] + ready[1] || stranded.is_some() {
                group.recount_by(now + recount_after(listed));
            }
        }
    }

    /// The queue whose stranded messages keep a group from being read.
    pub(crate) fn stranded(&self, group: usize) -> Option<ParkingQueue> {
        self.groups[group].stranded.map(|side| ParkingQueue::Parked { group, side })
    }

    /// Records that the broker has requeued a group's [stranded](Self::stranded) messages.
    pub(crate) fn requeued(&mut self, group: usize) {
        self.groups[group].stranded = None;
    }

    /// Offers, fetches and copies nothing more.
    pub(crate) fn stop(&mut self) {
        (self.is_leaving, self.knows_parked_keys) = (true, false);
    }

    /// Recalls every message, after a [`stop`](Self::stop). Returns whether the core has none left.
    pub(crate) fn leave(&mut self) -> bool {
        let has_offered = |name: &&Bytes| {
            self.keys.get(*name).is_some_and(|key| key.slots().any(|it| it.stage == Stage::Offered))
        };
        let names: Vec<_> = self.active.iter().filter(has_offered).cloned().collect();
        for name in &names {
            if self.keys.get(name).is_some_and(|key| !key.is_recalling) {
                self.recall(name);
            }
        }
        names.is_empty()
    }

    /// Forgets every key, after the parking queues have been given up. No delivery from the main
    /// queue may have been admitted.
    pub(crate) fn reset(&mut self) {
        let old = mem::replace(self, Self::new(self.limits, self.writer));
        self.last_token = old.last_token;
        old.early.into_iter().for_each(|slot| self.arrive(slot));
    }

    /// Has the next [`step`](Self::step) end the turns of the keys that keep others waiting.
    pub(crate) fn check_turns(&mut self, now: u64) {
        let ended = self.active.iter().filter(|name| self.ends_turn(name, now));
        self.changed.extend(ended.cloned().collect::<Vec<_>>());
    }

    /// Whether a key must make way for the rest of its group.
    pub(super) fn ends_turn(&self, name: &Bytes, now: u64) -> bool {
        let has_turn = |key: &&Key| !key.fetched.is_empty() && !key.rotates && !self.limits.drains;
        let Some(key) = self.keys.get(name).filter(has_turn) else {
            return false;
        };
        let Some(group) = key.group().map(|it| &self.groups[it]).filter(|it| it.is_wanted(now))
        else {
            return false;
        };
        let is_kept_waiting = |(_, other): &(u64, Bytes)| {
            self.keys.get(other).is_some_and(|it| it.rotates || it.turn_started.is_none())
        };
        let has_had_its_turn = || {
            key.turn_started.is_some_and(|started| started + group.longest_turn() <= now)
                && group.waiting.iter().take_while(|(due, _)| *due <= now).any(is_kept_waiting)
        };
        // Until every key is known, no keyed message of the main queue runs, so no key has a turn.
        key.due() > now || group.has_unknown_keys || has_had_its_turn()
    }

    /// When there may next be something to fetch or to copy, if no event comes first.
    pub(crate) fn next_wake(&self, now: u64) -> Option<u64> {
        let readable = self.groups.iter().filter(|group| group.stranded.is_none());
        let times = readable.flat_map(|group| [group.read_at(), group.wanted_at()]);
        times.flatten().min().map(|time| time.max(now + LINGER))
    }

    /// Returns the queue to fetch from for `index`, and the most messages to fetch, if it is time.
    /// The fetch must then be [ended](Self::end_fetch).
    pub(crate) fn start_fetch(&mut self, index: usize, now: u64) -> Option<(ParkingQueue, usize)> {
        let limit = window_limit(&self.groups, index, self.limits.window);
        let group = &mut self.groups[index];
        // A key that still has messages in the window is not waiting to leave. If its own acks made
        // it rotate, each later failure would copy its whole backlog.
        let may_leave =
            |name: &Bytes| self.keys.get(name).is_some_and(|key| key.fetched.is_empty());
        let is_full = group.window.room(limit) == 0 && group.acked.iter().any(may_leave);
        group.full_since = is_full.then(|| group.full_since.unwrap_or(now));
        let most = match self.is_leaving {
            true => usize::from(mem::take(&mut group.needs_probe) || !group.acked.is_empty()),
            false => group.fetch_size(limit, now),
        };
        if most == 0 || group.stranded.is_some() {
            return None;
        }
        group.confirming = mem::take(&mut group.acked);
        (group.was_settled, group.needs_probe) = (group.window.used.messages == 0, false);
        Some((ParkingQueue::pair(index)[group.source], most))
    }

    /// Takes the fetched messages, each with the pass of its stamp. None means that the source is
    /// empty.
    pub(crate) fn end_fetch(&mut self, index: usize, fetched: Vec<(Slot, u64)>, now: u64) {
        for name in mem::take(&mut self.groups[index].confirming) {
            let key = self.touch(&name);
            (key.stored, key.unconfirmed) = (key.stored - 1, key.unconfirmed - 1);
        }
        let group = &mut self.groups[index];
        (group.last_fetch, group.is_exhausted) = (now, fetched.is_empty());
        if fetched.is_empty() && group.was_settled {
            return self.end_pass(index, now);
        }
        for (slot, pass) in fetched {
            let group = &mut self.groups[index];
            group.pass = group.pass.max(pass.saturating_add(1));
            let rotates = group.has_unknown_copies && !self.limits.drains;
            let key = self.admit(&slot);
            if key.place == Place::Worker {
                key.find_parked(index, rotates);
            }
            if key.place != Place::Group(index) {
                // This is a leftover of a failed copy, and the key has since been parked elsewhere.
                key.arrived.push_back(slot);
                continue;
            }
            key.fetched.push_back(slot);
            key.turn_started.get_or_insert(now);
            let seen = key.rotated + key.unconfirmed + key.fetched.len() as u64;
            if key.stored < seen {
                key.stored = seen;
                self.doubt_counts(index, now);
            }
        }
    }

    /// Swaps a group's queues. The source is empty, and the broker has all of its acks.
    fn end_pass(&mut self, index: usize, now: u64) {
        let group = &mut self.groups[index];
        let is_exact = !mem::take(&mut group.has_unknown_copies);
        let mut copies = 0;
        for name in &group.keys {
            let Some(key) = self.keys.get_mut(name) else { continue };
            let rotated = mem::take(&mut key.rotated);
            copies += rotated;
            if is_exact
                && (mem::replace(&mut key.stored, rotated) != rotated || group.has_unknown_keys)
            {
                self.to_list.insert(name.clone());
            }
            (key.rotates, key.turn_started) = (false, None);
            self.changed.insert(name.clone());
        }
        if copies > 0 || !is_exact {
            group.source = 1 - group.source;
        }
        (group.pass, group.is_exhausted) = (0, false);
        group.has_unknown_keys &= !is_exact;
        let is_urgent = group.has_unknown_keys || self.limits.drains;
        let delay = if is_urgent { 0 } else { recount_after(group.stored) };
        group.recount_at = (!is_exact).then_some(now + delay);
        group.rest(if is_exact { copies } else { 0 }, now);
    }

    /// Keeps every key in its group until a pass has counted it, and starts that pass by `time`.
    pub(super) fn doubt_counts(&mut self, index: usize, time: u64) {
        let group = &mut self.groups[index];
        if group.is_counted() {
            self.changed.extend(group.keys.iter().cloned());
        }
        group.recount_by(time);
    }

    /// Checks a group against the `ready` counts of its queues, in case someone has purged them, or
    /// a copy has arrived late.
    pub(crate) fn audit(&mut self, index: usize, ready: [u64; 2], now: u64) {
        let group = &mut self.groups[index];
        let is_idle = group.window.used.messages == 0 && group.acked.is_empty();
        group.needs_probe |= ready[group.source] == 0 && group.stored > 0 && is_idle;
        if ready[0] + ready[1] > group.stored && group.is_counted() {
            let has_copies = ready[1 - group.source] > 0;
            group.has_unknown_copies |= has_copies;
            group.is_exhausted = false;
            for name in group.keys.iter().filter(|_| has_copies && !self.limits.drains) {
                self.keys.entry(name.clone()).and_modify(|key| key.rotates = true);
            }
            self.doubt_counts(index, now);
        }
    }

    /// Has each group that this receiver has read from be fetched once more, to confirm its acks.
    pub(crate) fn confirm_acks(&mut self) {
        self.groups.iter_mut().for_each(|group| group.needs_probe = group.last_fetch > 0);
    }

    /// For how long a group's pass has waited for a handler, in milliseconds.
    pub(crate) fn longest_delay(&self, now: u64) -> u64 {
        let waiting = self.groups.iter().filter(|group| group.window.used.messages > 0);
        let is_kept_waiting = |(_, name): &&(u64, Bytes)| {
            self.keys.get(name).is_some_and(|key| key.fetched.is_empty())
        };
        let since = waiting.filter_map(|group| {
            let due = group.waiting.iter().find(is_kept_waiting).map(|(due, _)| *due);
            let since = due.into_iter().chain(group.full_since).min()?;
            Some(group.last_fetch.max(group.rest_until).max(since))
        });
        since.min().map_or(0, |since| now.saturating_sub(since))
    }

    /// How many messages to fetch from the inbox.
    pub(crate) fn inbox_room(&self) -> usize {
        if self.admits_arrivals() && !self.is_leaving {
            self.inbox.room(self.limits.window)
        } else {
            0
        }
    }
}
