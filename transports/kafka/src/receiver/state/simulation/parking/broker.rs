//! The steps that reach the broker, and the check of what it stores.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::RangeInclusive,
};

use bytes::Bytes;
use wirecall_core::{Error, ErrorKind, transport::Progress};

use super::{DAY, ROLES, Simulation};
use crate::{
    keys_topic::{Command, Contents, KeysRecord, RecordId},
    offsets::Checkpoint,
    receiver::state::{FetchedBatch, FetchedRecord, Partition, PendingCommit},
    record::{Packer, RawRecord},
    topology::{Role, TopicPartition},
};

/// The records that are not finished, each with the retry state of its last hold.
type Unfinished = BTreeMap<i64, Progress>;

#[derive(Clone, Copy)]
pub(super) struct LogRecord {
    pub(super) key: Option<u32>,
    /// The due time of a delayed record, or zero.
    pub(super) due: u64,
}

impl LogRecord {
    fn key_bytes(self) -> Bytes {
        self.key.map(|key| key.to_string()).unwrap_or_default().into()
    }
}

pub(super) struct Log {
    pub(super) role: Role,
    pub(super) name: TopicPartition,
    /// Every record that the log ever had. `raw` has those that are not `deleted`.
    pub(super) records: BTreeMap<i64, LogRecord>,
    pub(super) deleted: BTreeSet<i64>,
    /// The key and the offset of each record that has a key and is not delayed.
    pub(super) ordered: BTreeSet<(u32, i64)>,
    raw: BTreeMap<i64, RawRecord>,
    pub(super) commit: (i64, String),
    /// The records that were unfinished at that commit's snapshot, and those produced since.
    committed: Unfinished,
    /// Every command that was ever given.
    pub(super) commands: Vec<Command>,
    pub(super) assignment: Option<Assignment>,
    assignments: usize,
}

pub(super) struct Assignment {
    pub(super) id: usize,
    pub(super) unfinished: Unfinished,
    position: i64,
    pub(super) is_revoked: bool,
}

impl Log {
    pub(super) fn new((role, topic, index): (Role, &str, i32)) -> Self {
        Self {
            role,
            name: (topic.into(), index),
            records: BTreeMap::new(),
            deleted: BTreeSet::new(),
            ordered: BTreeSet::new(),
            raw: BTreeMap::new(),
            commit: (0, String::new()),
            committed: Unfinished::new(),
            commands: Vec::new(),
            assignment: None,
            assignments: 0,
        }
    }

    fn end(&self) -> i64 {
        self.records.last_key_value().map_or(0, |(last, _)| last + 1)
    }

    /// Appends a record, `gap` offsets after the end.
    pub(super) fn produce(&mut self, record: LogRecord, gap: i64) {
        let (offset, due) = (self.end() + gap, record.due.to_string());
        let headers = [(&b"wirecall-due"[..], Some(due.as_bytes()))].into_iter();
        let mut raw = Packer::default().pack(headers, Some(&record.key_bytes()), Some(b"{}"));
        raw.offset = offset;
        self.records.insert(offset, record);
        self.raw.insert(offset, raw);
        self.ordered.extend(record.key.filter(|_| record.due == 0).map(|key| (key, offset)));
        self.committed.insert(offset, Progress::default());
        if let Some(assignment) = &mut self.assignment {
            assignment.unfinished.insert(offset, Progress::default());
        }
    }

    pub(super) fn delete(&mut self, offsets: RangeInclusive<i64>) {
        self.deleted.extend(self.raw.extract_if(offsets, |_, _| true).map(|(at, _)| at));
    }

    /// Whether a command applies to the record at `offset`, if it has this retry state.
    pub(super) fn is_commanded(&self, offset: i64, state: Progress) -> bool {
        self.commands.iter().any(|it| it.offset == offset && (it.skips || it.retry_state == state))
    }

    pub(super) fn is_all_committed(&self) -> bool {
        self.commit.0 == self.end() && !self.commit.1.starts_with("wirecall/4")
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint::decode(self.commit.0, &self.commit.1).unwrap()
    }
}

/// Each commit with its log's index, and with the log's end and unfinished records at the snapshot.
pub(super) struct CommitInProgress {
    commits: Vec<(PendingCommit, usize, i64, Unfinished)>,
    is_written: bool,
}

impl CommitInProgress {
    pub(super) fn has_written_pieces(&self) -> bool {
        self.is_written && self.commits.iter().any(|(commit, ..)| !commit.pieces.is_empty())
    }
}

pub(super) fn refused() -> Error {
    Error::new(ErrorKind::Denied, "refused")
}

// The logs and their assignments.
impl Simulation<'_> {
    pub(super) fn produce_any(&mut self, index: usize) {
        let key = (self.rng.u8(..10) > 0).then(|| self.rng.u32(..self.keys));
        let due = match self.rng.u8(..16) {
            0 => self.clock.0 + self.rng.u64(..5000),
            1 => self.clock.0 + DAY + 1,
            _ => 0,
        };
        self.logs[index].produce(LogRecord { key, due }, self.rng.i64(0..2));
    }

    /// Deletes a record, as compaction or retention does. Like Kafka, it keeps the last one.
    pub(super) fn delete(&mut self, index: usize) {
        let log = &mut self.logs[index];
        let mut offsets = log.raw.range(log.commit.0..).map(|(offset, _)| *offset);
        let offset = offsets.nth(self.rng.usize(..8)).filter(|offset| offset + 1 < log.end());
        let Some(offset) = offset else { return };
        let from = if self.rng.bool() { offset } else { 0 };
        log.delete(from..=offset);
        if from == 0 && self.rng.bool() {
            self.state.log_starts_at(&log.name, offset + 1, self.clock.0);
        }
    }

    pub(super) fn assign(&mut self, index: usize) {
        let log = &mut self.logs[index];
        if log.assignment.is_none() {
            let checkpoint = log.checkpoint();
            log.assignments += 1;
            log.assignment = Some(Assignment {
                id: log.assignments,
                unfinished: log.committed.clone(),
                position: checkpoint.first_unparked(),
                is_revoked: false,
            });
            self.state.assign(Partition::new(log.role, log.name.clone(), checkpoint, None));
        }
    }

    /// Revokes a partition. The next call commits and removes all of its consumer's revoked ones.
    pub(super) fn advance_revocation(&mut self, index: usize) {
        let Log { role, name, assignment: Some(assignment), .. } = &mut self.logs[index] else {
            return;
        };
        let role = *role;
        if !std::mem::replace(&mut assignment.is_revoked, true) {
            self.state.revoke(role, |topic, index| *topic == *name.0 && index == name.1);
            let is_busy =
                |it: &Partition| it.is_revoked() && it.parked_totals().in_flight.records > 0;
            let is_busy = self.state.partitions.values().any(is_busy);
            return self.reach_if(is_busy, "a partition is revoked with parked records in flight");
        }
        self.state.disown_revoked(role);
        self.commit(role);
        let removed = self.state.remove_revoked(role);
        self.may_leave_garbage |= removed.iter().any(Partition::needs_write);
        for log in self.logs.iter_mut().filter(|log| log.role == role) {
            log.assignment.take_if(|assignment| assignment.is_revoked);
        }
    }

    pub(super) fn poll(&mut self, index: usize, count: usize) {
        let Log { role, name, raw, assignment: Some(assignment), .. } = &mut self.logs[index]
        else {
            return;
        };
        let mut records = Vec::new();
        for (offset, raw) in raw.range(assignment.position..).take(count) {
            records.push(FetchedRecord::new(raw.clone(), Progress::default()));
            assignment.position = offset + 1;
        }
        self.state
            .buffer(*role, FetchedBatch { topic: name.0.to_string(), index: name.1, records });
    }

    /// Makes one read of the catch-up thread.
    pub(super) fn read(&mut self) {
        let Some(request) = self.state.next_read(self.clock.0) else { return };
        let log = self.logs.iter().find(|log| log.name == request.partition).unwrap();
        assert!(!request.offsets.is_empty(), "progress: an empty read");
        let limit = if self.has_faults { self.rng.usize(1..20) } else { request.limit.records };
        let found = log.raw.range(request.offsets.start..).take(limit).map(|(_, raw)| raw.clone());
        let records: Vec<_> = found.collect();
        let end = records.last().map_or(request.offsets.end, |last| last.offset + 1);
        self.records_read += records.len();
        self.state.end_read(&request, Ok((records, end)), self.clock.0);
    }
}

// Commits.
impl Simulation<'_> {
    /// Ends the commit that is under way, and makes another.
    pub(super) fn commit(&mut self, role: Role) {
        for begins in [false, true] {
            if begins {
                self.advance_commit(role);
            }
            while self.commits[role as usize].is_some() {
                self.advance_commit(role);
            }
        }
    }

    /// Takes a snapshot, writes its pieces, or commits it.
    pub(super) fn advance_commit(&mut self, role: Role) {
        self.commits[role as usize] = match self.commits[role as usize].take() {
            None => {
                let with_model = |commit: PendingCommit| {
                    let index =
                        self.logs.iter().position(|it| it.name == commit.partition).unwrap();
                    let log = &self.logs[index];
                    (commit, index, log.end(), log.assignment.as_ref().unwrap().unfinished.clone())
                };
                let commits =
                    self.state.pending_commits(role).into_iter().map(with_model).collect();
                Some(CommitInProgress { commits, is_written: false })
            }
            Some(CommitInProgress { mut commits, is_written: false }) => {
                let pieces =
                    commits.iter().flat_map(|(commit, ..)| commit.pieces.clone()).collect();
                if !self.write(pieces) {
                    commits.retain(|(commit, ..)| commit.pieces.is_empty());
                }
                Some(CommitInProgress { commits, is_written: true })
            }
            Some(CommitInProgress { commits, is_written: true }) => {
                commits.into_iter().for_each(|commit| self.store_commit(commit));
                None
            }
        };
    }

    fn store_commit(&mut self, commit: (PendingCommit, usize, i64, Unfinished)) {
        let (commit, index, end, unfinished) = commit;
        if self.has_fault(16) {
            return;
        }
        let log = &mut self.logs[index];
        assert!(commit.offset >= log.commit.0, "order: {:?} commits backwards", log.name);
        assert!(commit.metadata.len() <= 4096, "bounds: the metadata is too long");
        let before = log.checkpoint().parked;
        log.commit = (commit.offset, commit.metadata.clone());
        log.committed = log.committed.split_off(&end);
        log.committed.extend(unfinished);
        if let Some(((before, _), (after, _))) = before.zip(log.checkpoint().parked) {
            self.reach_if(before.id == after.id && before != after, "a table grows by a piece");
            self.reach_if(before.id != after.id, "a table is replaced by its owner");
        }
        self.check_stored(index);
        // The broker's answer may be lost.
        if !self.has_fault(16) {
            commit.confirm();
        }
    }

    /// Checks that a partition's commit and its table say exactly which records are unfinished.
    fn check_stored(&mut self, index: usize) {
        let log = &self.logs[index];
        let checkpoint = log.checkpoint();
        let mut contents = Contents::new(checkpoint.parked.map(|(pointer, _)| pointer));
        for ((_, id), value) in self.keys_topic.iter().filter(|((name, _), _)| *name == log.name) {
            contents.add(*id, Some(value.clone()));
        }
        let rows = contents.take_rows(checkpoint.next_offset).expect("lost: a committed table");
        let (alone, keyed): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.key.is_empty());
        let alone: HashMap<_, _> = alone.into_iter().map(|row| row.listed[0]).collect();
        let keyed: HashMap<_, _> = keyed.into_iter().map(|row| (&row.key[..], row)).collect();
        let mut has_finished_inside = false;
        for (&offset, raw) in &log.raw {
            let row = raw.message_key().and_then(|key| keyed.get(key));
            let places = [
                checkpoint.unfinished.get(&offset).copied(),
                (offset >= checkpoint.next_offset).then(Progress::default),
                alone.get(&offset).copied(),
                row.and_then(|row| row.retry_state(offset)),
            ];
            let found = Vec::from_iter(places.into_iter().flatten());
            let Some(&expected) = log.committed.get(&offset) else {
                assert!(found.is_empty(), "repeat: the finished record {offset} is stored");
                has_finished_inside |= row.is_some_and(|row| row.first() < Some(offset));
                continue;
            };
            assert!(found.len() == 1, "lost: {offset} is stored in {} places", found.len());
            assert!(offset >= log.commit.0, "lost: the committed offset passes {offset}");
            let is_kept = found[0] == expected
                || (found[0].attempts == expected.attempts
                    && (expected.attempts == 0 || log.is_commanded(offset, expected)));
            assert!(is_kept, "retry state: {offset} has {found:?}, and not {expected:?}");
        }
        self.reach_if(has_finished_inside, "a finished record lies among those of a parked key");
    }
}

// The keys topic.
impl Simulation<'_> {
    /// Writes records for the worker, of which only some may be stored if the write fails.
    fn write(&mut self, mut records: Vec<KeysRecord>) -> bool {
        let fails = !records.is_empty() && self.has_fault(16);
        if fails {
            records.retain(|_| self.rng.bool());
            self.state.set_writable(Err(refused()), self.clock.0);
        }
        self.reach_if(fails, "a write fails");
        self.store(records);
        !fails
    }

    fn store(&mut self, records: Vec<KeysRecord>) {
        let mut has_tombstone = false;
        for KeysRecord { partition, id, value } in records {
            match value {
                Some(value) => _ = self.keys_topic.insert((partition, id), value),
                None => has_tombstone |= self.keys_topic.remove(&(partition, id)).is_some(),
            }
        }
        if has_tombstone {
            (0..self.logs.len()).for_each(|index| self.check_stored(index));
        }
    }

    pub(super) fn write_keys(&mut self) {
        if self.state.needs_keys_writer() {
            let result = if self.has_fault(6) { Err(refused()) } else { Ok(()) };
            self.state.set_writable(result, self.clock.0);
        }
        let records = self.state.take_keys_writes();
        self.write(records);
    }

    /// Reads the whole topic, and so reads each command again until it is removed.
    pub(super) fn read_keys(&mut self) {
        let Some(mut loads) = self.state.begin_keys_read() else { return };
        if self.has_fault(16) {
            return self.state.end_keys_read(loads, Vec::new(), Err(refused()), self.clock.0);
        }
        let mut commands = Vec::new();
        for ((partition, id), value) in self.keys_topic.clone() {
            let record = KeysRecord { partition, id, value: Some(value.clone()) };
            if let Some(KeysRecord { partition, id: RecordId::Command(id), .. }) = loads.add(record)
            {
                commands.push((partition, id, Command::decode(&value).unwrap()));
            }
        }
        let has_table = |it: &Partition| it.is_loading() && it.table_pointer().is_some();
        self.reach_if(self.state.partitions.values().any(has_table), "a table is loaded");
        self.state.end_keys_read(loads, commands, Ok(true), self.clock.0);
    }

    /// Gives a command for a record that the last commit shows as failed.
    pub(super) fn give_command(&mut self, index: usize) {
        let log = &mut self.logs[index];
        let held = Vec::from_iter(log.committed.iter().filter(|(_, state)| state.attempts > 0));
        let Some(&(&offset, &retry_state)) = self.rng.choice(&held) else { return };
        let key = log.records[&offset].key_bytes();
        let command = Command { skips: self.rng.bool(), offset, retry_state, key };
        let id = RecordId::Command(log.commands.len() as u64);
        self.keys_topic.insert((log.name.clone(), id), command.encode());
        log.commands.push(command);
    }

    /// Lets a worker go on that has lost its partitions. Only its commits are refused.
    pub(super) fn let_dead_worker_write(&mut self) {
        let Some(state) = &mut self.dead_worker else { return };
        state.set_writable(Ok(()), self.clock.0);
        let commits = Vec::from_iter(ROLES.into_iter().flat_map(|it| state.pending_commits(it)));
        let mut records = state.take_keys_writes();
        records.extend(commits.into_iter().flat_map(|commit| commit.pieces));
        state.set_writable(Err(refused()), self.clock.0);
        self.reach_if(!records.is_empty(), "a dead worker writes");
        self.store(records);
    }
}
