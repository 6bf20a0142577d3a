//! One partition, for as long as this worker owns it.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use wirecall_core::{Error, ErrorKind, Result, transport::Progress};

use crate::{
    checkpoint::Checkpoint,
    offsets::{Admission, Offsets},
    raw::Raw,
    suspects::{REACH, Suspects},
};

/// Which of a receiver's two consumers a partition belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Main,
    Delay,
}

/// A record that is fetched and not lent.
pub(crate) struct Fetched {
    pub(crate) raw: Raw,
    /// When its stay in a delay topic ends.
    pub(crate) release: Progress,
    /// It was lent before and has come back, so the offsets know it already.
    pub(crate) returned: bool,
}

/// How much a partition may have fetched ahead.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    pub(crate) records: usize,
    pub(crate) bytes: usize,
}

pub(crate) enum Next {
    /// With what the offsets have noted of it.
    Lend(Raw, Progress),
    /// Nothing until more is fetched or finished.
    Nothing,
    NotBefore(Duration),
}

pub(crate) struct Partition {
    pub(crate) role: Role,
    pub(crate) topic: Arc<str>,
    pub(crate) index: i32,
    offsets: Offsets,
    /// What the last owner left, and the offset below which it may have had records when it died.
    inherited: (Suspects, i64),
    /// The change that says that we have the partition, once there is a record to lend.
    opening: Option<u64>,
    ahead: VecDeque<Fetched>,
    ahead_bytes: usize,
    pub(crate) lent: usize,
    pub(crate) paused: bool,
    pub(crate) revoked: bool,
    /// Counts the changes to the checkpoint that are worth a commit.
    pub(crate) changes: u64,
    /// How many of them are committed. Those who wait for a commit outlive the partition.
    pub(crate) committed: Arc<AtomicU64>,
}

impl Partition {
    /// `log_end` is asked only if the last owner died.
    pub(crate) fn new(
        role: Role,
        topic: Arc<str>,
        index: i32,
        checkpoint: Checkpoint,
        log_end: impl FnOnce() -> Option<i64>,
    ) -> Self {
        let reach = match checkpoint.suspects.is_open {
            true => checkpoint.horizon.saturating_add(REACH).min(log_end().unwrap_or(i64::MAX)),
            false => 0,
        };
        Self {
            role,
            topic,
            index,
            inherited: (checkpoint.suspects.clone(), reach),
            opening: None,
            offsets: Offsets::new(checkpoint),
            ahead: VecDeque::new(),
            ahead_bytes: 0,
            lent: 0,
            paused: false,
            revoked: false,
            changes: 0,
            committed: Arc::default(),
        }
    }

    pub(crate) fn is(&self, role: Role, topic: &str, index: i32) -> bool {
        self.index == index && self.role == role && *self.topic == *topic
    }

    pub(crate) fn push(&mut self, fetched: Fetched) {
        self.ahead_bytes += fetched.raw.size();
        self.ahead.push_back(fetched);
    }

    /// Whether a commit says that we have the partition, or it has nothing to lend. If not, the
    /// next commit will.
    pub(crate) fn open(&mut self) -> bool {
        let Some(first) = self.ahead.front().filter(|_| !self.revoked) else { return true };
        if self.opening.is_none() {
            // With no commit yet, the checkpoint is at zero, which may be before the log's start.
            if *self.offsets.checkpoint() == Checkpoint::default() {
                self.offsets = Offsets::new(Checkpoint::at(first.raw.offset));
            }
            self.changes +=
                u64::from(!std::mem::replace(&mut self.offsets.suspects().is_open, true));
        }
        self.committed.load(Ordering::Acquire) >= *self.opening.get_or_insert(self.changes)
    }

    /// Notes that we leave in good order.
    pub(crate) fn close(&mut self) {
        if self.opening.is_some() {
            self.offsets.suspects().close(&self.inherited.0);
            self.changes += 1;
        }
    }

    /// The crash guard's count for a record.
    pub(crate) fn crashes(&self, offset: i64) -> u32 {
        self.inherited.0.count(offset, self.inherited.1)
    }

    pub(crate) fn mark(&mut self, offset: i64, count: u32) {
        self.offsets.suspects().mark(offset, count);
        self.changes += 1;
    }

    pub(crate) fn lend(&mut self) -> Result<Next> {
        while let Some(next) = self.ahead.front().filter(|_| !self.revoked) {
            let (offset, wait) = (next.raw.offset, next.release.wait());
            if !wait.is_zero() {
                return Ok(Next::NotBefore(wait));
            }
            let unfinished = &self.offsets.checkpoint().unfinished;
            let noted = match next.returned.then(|| unfinished.get(&offset)).flatten() {
                Some(&noted) => Admission::Lend(noted),
                None => self.offsets.admit(offset),
            };
            let noted = match noted {
                Admission::Lend(noted) => Some(noted),
                Admission::Skip => {
                    // It may have passed a gap that was listed, or that lay before a removed run.
                    self.changes += 1;
                    None
                }
                Admission::Full => break,
                Admission::Rewound => {
                    self.start_over(offset)?;
                    continue;
                }
            };
            let Some(Fetched { raw, .. }) = self.ahead.pop_front() else { break };
            self.ahead_bytes -= raw.size();
            if let Some(noted) = noted {
                self.lent += 1;
                return Ok(Next::Lend(raw, noted));
            }
        }
        Ok(Next::Nothing)
    }

    /// The offsets that were committed name other records now, so they are forgotten.
    fn start_over(&mut self, offset: i64) -> Result<()> {
        let text =
            format!("the log of `{}` [{}] has gone back to {offset}", self.topic, self.index);
        if self.lent > 0 {
            return Err(Error::new(ErrorKind::Connection, text));
        }
        tracing::warn!("{text}");
        self.offsets = Offsets::new(Checkpoint::at(offset));
        self.offsets.suspects().is_open = self.opening.is_some();
        self.inherited = Default::default();
        Ok(())
    }

    pub(crate) fn finish(&mut self, offset: i64) {
        self.offsets.finish(offset);
        self.lent -= 1;
        self.changes += 1;
    }

    pub(crate) fn note(&mut self, offset: i64, progress: Progress) {
        self.offsets.note(offset, progress);
        self.changes += 1;
    }

    /// Puts a record that was lent back in its place.
    pub(crate) fn give_back(&mut self, raw: Raw) {
        self.lent -= 1;
        self.ahead_bytes += raw.size();
        let place =
            self.ahead.partition_point(|next| next.returned && next.raw.offset < raw.offset);
        self.ahead.insert(place, Fetched { raw, release: Progress::default(), returned: true });
    }

    /// The checkpoint, if it has changed since the last commit.
    pub(crate) fn uncommitted(&self) -> Option<&Checkpoint> {
        (self.changes > self.committed.load(Ordering::Acquire)).then(|| self.offsets.checkpoint())
    }

    /// How many records of `log` are not finished, when the consumer has read up to `position`.
    pub(crate) fn lag(&self, log: Range<i64>, position: i64) -> u64 {
        let checkpoint = self.offsets.checkpoint();
        // All else that it has read past is a gap, such as a transaction's marker.
        let unread = self.ahead.front().map_or(position, |next| next.raw.offset);
        let unread = unread.max(checkpoint.horizon).max(log.start);
        checkpoint.count(log.start..checkpoint.horizon) + checkpoint.count(unread..log.end)
    }

    pub(crate) fn fetched_ahead(&self) -> usize {
        self.ahead.len()
    }

    /// Whether it has fetched all of `share`, divided by `divisor`.
    pub(crate) fn has(&self, share: Share, divisor: usize) -> bool {
        self.ahead.len() * divisor >= share.records || self.ahead_bytes * divisor >= share.bytes
    }
}
