//! What the consumer's state asks of the keys topic, and what it learns from it.

use std::collections::HashMap;

use wirecall_core::{Error, ErrorKind, Result};

use super::{AssignmentId, ConsumerState, Partition};
use crate::{
    keys_topic::{Command, Contents, KeysRecord},
    topology::TopicPartition,
};

#[derive(Default)]
pub(super) struct KeysTopic {
    /// Whether the receiver has ever had a use for the topic. Until then it starts no client.
    pub(super) is_needed: bool,
    /// The results of the last attempts to write to the topic and to read it, once there are any.
    writable: Option<Result<()>>,
    readable: Option<Result<()>>,
    /// What removed partitions have left to write.
    outbox: Vec<KeysRecord>,
    /// Since when the status has found a partition that the topic [holds up](Self::holds_up).
    pub(super) holds_up_since: Option<u64>,
}

impl KeysTopic {
    pub(super) fn is_writable(&self) -> bool {
        matches!(self.writable, Some(Ok(())))
    }

    pub(super) fn is_usable(&self) -> bool {
        self.is_writable() && matches!(self.readable, Some(Ok(())))
    }

    pub(super) fn is_connecting(&self) -> bool {
        !self.is_usable() && self.error().is_none()
    }

    pub(super) fn error(&self) -> Option<&Error> {
        [&self.writable, &self.readable].into_iter().flatten().find_map(|it| it.as_ref().err())
    }

    /// Whether `partition` must deliver nothing for now. With parked keys it cannot commit before
    /// the writer has connected, so what it delivered could run again after a clean stop.
    pub(super) fn holds_up(&self, partition: &Partition) -> bool {
        partition.is_loading() || (self.writable.is_none() && partition.has_parked())
    }

    /// The error for a partition whose table cannot be written, which has this `effect`.
    pub(super) fn cannot_commit(&self, partition: &Partition, effect: &str) -> Error {
        let (kind, cause) = match &self.writable {
            Some(Err(cause)) => (cause.kind(), cause.to_string()),
            _ => (ErrorKind::Connection, "its writer was not connected".into()),
        };
        let text = format!(
            "cannot commit `{}` [{}], so {effect}. It has parked records, and needs write access \
             to the keys topic: {cause}",
            partition.topic(),
            partition.index(),
        );
        Error::new(kind, text)
    }

    /// Keeps what a partition that is being removed has not written yet.
    pub(super) fn take_over_writes(&mut self, partition: &mut Partition) {
        if !matches!(self.writable, Some(Err(_))) {
            self.outbox.extend(partition.take_writes());
        }
    }
}

/// The partitions that wait for the keys topic to be read from its start, and what it has on each.
#[derive(Default)]
pub(in crate::receiver) struct Loads(HashMap<TopicPartition, (AssignmentId, Contents)>);

impl Loads {
    pub(in crate::receiver) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes in the topic's next record. Returns it if no partition here has a use for it.
    pub(in crate::receiver) fn add(&mut self, record: KeysRecord) -> Option<KeysRecord> {
        let Some((_, contents)) = self.0.get_mut(&record.partition) else { return Some(record) };
        contents.add(record.id, record.value);
        None
    }
}

// Reading.
impl ConsumerState {
    pub(in crate::receiver) fn needs_keys_topic(&self) -> bool {
        self.keys_topic.is_needed
    }

    /// Whether an operator may give a command, or anything may have to be parked.
    fn has_blocked(&self) -> bool {
        !self.parking.held_keys.is_empty()
            || self.parking.is_overdue
            || self.partitions.values().any(Partition::has_parked)
    }

    /// Returns `None` if there is no reason to read the keys topic now.
    pub(in crate::receiver) fn begin_keys_read(&self) -> Option<Loads> {
        let loading = self.partitions.iter().filter(|(_, partition)| partition.is_loading());
        let loads = Loads(HashMap::from_iter(loading.map(|(&id, partition)| {
            (partition.topic_partition(), (id, Contents::new(partition.table_pointer())))
        })));
        // Neither a command nor parking can do without the writer.
        (!loads.is_empty() || (self.keys_topic.is_writable() && self.has_blocked()))
            .then_some(loads)
    }

    /// Ends a read. `result` says whether the topic exists and has any record. `commands` are those
    /// that were read for the partitions that are not among `loads`.
    pub(in crate::receiver) fn end_keys_read(
        &mut self,
        loads: Loads,
        commands: Vec<(TopicPartition, u64, Command)>,
        result: Result<bool>,
        now: u64,
    ) {
        // If the topic was deleted, it must be created again, and every table written again.
        let has_failed = result.is_err() && self.keys_topic.is_usable();
        if has_failed || (matches!(result, Ok(false)) && self.keys_topic.is_writable()) {
            self.keys_topic.writable = None;
            self.rewrite_all();
        }
        for (name, (id, mut contents)) in loads.0 {
            // Only a table is worth waiting for. Commands are found whenever the topic can be read.
            let can_load = |it: &&mut Partition| result.is_ok() || it.table_pointer().is_none();
            let Some(partition) = self.partitions.get_mut(&id).filter(can_load) else { continue };
            match partition.load(&mut contents, self.at_most_once, now) {
                Ok(()) if result.is_err() => {}
                Ok(()) => contents.commands.iter().for_each(|it| self.command(&name, it, now)),
                Err(error) => self.fail(error),
            }
        }
        commands.iter().for_each(|(name, id, command)| self.command(name, (id, command), now));
        let was_usable = self.keys_topic.is_usable();
        self.keys_topic.readable = result.map(|is_read| is_read.then_some(())).transpose();
        self.parking.needs_review |= !was_usable || self.parking.is_overdue;
        self.review(now);
    }

    fn command(&mut self, (topic, index): &TopicPartition, (id, it): (&u64, &Command), now: u64) {
        // A partition that is loading finds the command when the topic is read from its start.
        let is_meant = |partition: &&mut Partition| {
            partition.is(topic, *index) && !partition.is_loading() && !partition.is_revoked()
        };
        if let Some(partition) = self.partitions.values_mut().find(is_meant)
            && !self.parking.moves
            && partition.command(*id, it, now)
        {
            self.parking.commanded.insert(it.key.clone());
            self.parking.needs_review = true;
        }
    }
}

// Writing.
impl ConsumerState {
    /// Whether a writer should connect, which also creates the topic.
    pub(in crate::receiver) fn needs_keys_writer(&self) -> bool {
        let has_writes = self.has_blocked() || !self.keys_topic.outbox.is_empty();
        !self.keys_topic.is_writable() && has_writes
    }

    /// Takes in the result of connecting a writer, or the error of a write.
    pub(in crate::receiver) fn set_writable(&mut self, result: Result<()>, now: u64) {
        if result.is_err() {
            self.keys_topic.outbox.clear();
            self.rewrite_all();
        } else {
            self.commit_requested = [true; 2];
        }
        self.keys_topic.writable = Some(result);
        self.parking.needs_review = true;
        self.review(now);
    }

    /// Fails if a move would copy records that it cannot commit, which each rerun would copy again.
    pub(super) fn check_move(&self) -> Result<()> {
        if self.parking.moves
            && matches!(self.keys_topic.writable, Some(Err(_)))
            && let Some(partition) = self.partitions.values().find(|it| it.has_parked())
        {
            return Err(self.keys_topic.cannot_commit(partition, "the move stops"));
        }
        Ok(())
    }

    fn rewrite_all(&mut self) {
        for partition in self.partitions.values_mut().filter(|it| !it.is_loading()) {
            partition.rewrite_table();
            partition.rewrite_errors();
        }
    }

    /// Returns the tombstones and the errors to write now. No commit waits for them.
    pub(in crate::receiver) fn take_keys_writes(&mut self) -> Vec<KeysRecord> {
        if !self.keys_topic.is_writable() {
            return Vec::new();
        }
        let mut records = std::mem::take(&mut self.keys_topic.outbox);
        records.extend(self.partitions.values_mut().flat_map(Partition::take_writes));
        records
    }
}
