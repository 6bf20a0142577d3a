//! Keeps the table of blocked keys up to date, and applies the commands that it carries.

use std::mem;

use wirecall_core::Bytes;

use super::Keys;
use crate::receiver::parking::table::{
    Table,
    record::{Command, Entry, Item, Record},
};

impl Keys {
    pub(crate) fn has_changes_to_list(&self) -> bool {
        !self.to_list.is_empty() || !self.to_unlist.is_empty()
    }

    /// Returns a record with no items, for the [changes](Self::take_changes).
    pub(crate) fn record(&self, base: u64, now: u64) -> Record {
        let (writer, position) = (self.writer, self.last_position);
        Record { writer, written_at: now, base, position, items: Vec::new() }
    }

    /// Returns what the table has not been told yet.
    pub(crate) fn take_changes(&mut self) -> Vec<Item> {
        let mut removed = mem::take(&mut self.to_unlist);
        let mut items = Vec::new();
        for name in mem::take(&mut self.to_list) {
            let Some(key) = self.keys.get_mut(&name) else { continue };
            // The next owner could take a half-rebuilt table for a whole one.
            if key.needs_lookup || key.group().is_some_and(|it| self.groups[it].has_unknown_keys) {
                continue;
            }
            let entry = key.entry();
            let holder = entry.as_ref().map(|entry| entry.holder(self.writer));
            let old = mem::replace(&mut key.listed, holder).filter(|&old| Some(old) != holder);
            removed.extend(old.map(|old| (name.clone(), old)));
            items.extend(entry.map(|entry| Item::Put(name, entry)));
        }
        // Removals come last, so that a reader never misses a key that has only changed its holder.
        removed.retain(|(name, holder)| !self.is_listed(name, *holder));
        items.extend(removed.into_iter().map(|(name, holder)| Item::Remove(name, holder)));
        items
    }

    fn is_listed(&self, name: &Bytes, holder: u64) -> bool {
        self.keys.get(name).is_some_and(|key| key.listed == Some(holder))
    }

    pub(crate) fn needs_lookup(&self) -> bool {
        self.active.iter().any(|name| self.keys.get(name).is_some_and(|key| key.needs_lookup))
    }

    /// Takes over the entries that earlier workers wrote for redelivered heads, with their
    /// commands.
    pub(crate) fn look_up(&mut self, table: &Table) {
        let needs_lookup = |name: &&Bytes| self.keys.get(*name).is_some_and(|key| key.needs_lookup);
        let names: Vec<_> = self.active.iter().filter(needs_lookup).cloned().collect();
        for name in names {
            let key = self.touch(&name);
            key.needs_lookup = false;
            let Some(head) = &mut key.head else { continue };
            let found = table.rows_of(&name).find_map(|(holder, row)| {
                let old =
                    row.entry.head.as_ref().filter(|it| it.fingerprint == head.fingerprint)?;
                Some((holder, old, row.command))
            });
            let Some((holder, old, command)) = found else { continue };
            (head.token, head.is_skipped) = (old.token, old.is_skipped);
            head.error.clone_from(&old.error);
            // The journal does not know that an operator has ended the wait.
            if old.progress.attempts == head.progress.attempts || old.is_skipped {
                head.progress.due = old.progress.due;
            }
            if holder != Entry::PARKED {
                self.to_unlist.push((name.clone(), holder));
            }
            if let Some(command) = command {
                self.command(&name, command);
            }
        }
    }

    /// Acts on a record that has been added to the table.
    pub(crate) fn read(&mut self, record: &Record) {
        for item in &record.items {
            match item {
                Item::Command(name, command) => self.command(name, *command),
                // Another worker has taken this one to be gone.
                Item::Remove(name, holder) if self.is_listed(name, *holder) => {
                    self.to_list.insert(name.clone());
                }
                Item::Put(..) | Item::Remove(..) => {}
            }
        }
    }

    pub(super) fn command(&mut self, name: &Bytes, command: Command) {
        let Some(key) = self.keys.get_mut(name) else { return };
        let Some(head) = key.head.as_mut().filter(|head| command.applies_to(head)) else { return };
        (head.progress.due, head.is_skipped) = (0, command.skips);
        if let Some(group) = key.group() {
            self.groups[group].rest_until = 0;
        }
        self.recall(name);
    }

    /// Compares the keys with a table that has just been read. It may be a new one, or have
    /// commands that came while this receiver could not read it.
    pub(crate) fn reconcile(&mut self, table: &Table) {
        let mut commands = Vec::new();
        for (name, key) in &self.keys {
            let row = table.rows_of(name).find(|(holder, _)| key.listed == Some(*holder));
            if row.map(|(_, row)| &row.entry) != key.entry().as_ref() {
                self.to_list.insert(name.clone());
            }
            commands.extend(row.and_then(|(_, row)| Some((name.clone(), row.command?))));
        }
        commands.into_iter().for_each(|(name, command)| self.command(&name, command));
    }

    /// Writes this receiver's outdated entries again, and removes the entries that are nobody's.
    ///
    /// An entry of a worker that is gone is nobody's only if this receiver `gets_deliveries`, since
    /// the message would have come here or to another worker, which would have taken the entry
    /// over. So it stays while a delivery here has yet to be looked up.
    pub(crate) fn sweep(&mut self, table: &Table, is_owner: bool, gets_deliveries: bool, now: u64) {
        let is_outdated = table.outdated();
        let has_looked_up_all = gets_deliveries
            && self.admits_arrivals()
            && !self.has_early_arrivals()
            && !self.needs_lookup();
        for (name, holder, row) in table.rows() {
            let is_left_over = match holder {
                Entry::PARKED => is_owner && self.admits_arrivals(),
                _ => holder == self.writer || (has_looked_up_all && table.is_gone(holder, now)),
            };
            if self.is_listed(name, holder) {
                self.to_list.extend(is_outdated(row).then(|| name.clone()));
            } else if is_left_over {
                self.to_unlist.push((name.clone(), holder));
            }
        }
    }
}
