//! One partition, from its assignment to its removal: its buffer, its offsets and its commits.

mod commits;
mod parking;
mod stored;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Delivery, Progress, Receipt},
};

pub(in crate::receiver) use self::commits::{CommitTicket, PendingCommit};
use super::{
    Clock,
    in_flight::Wait,
    parked::{CatchUpLimits, ParkedKeys, TableWriter, Taken},
};
use crate::{
    keys_topic::Errors,
    offsets::{Admission, Checkpoint, CrashGuardState, MARKED, OffsetTracker, SUSPECT_WINDOW},
    record::{RawRecord, Record},
    topology::{Role, TopicPartition},
    wire,
};

/// A record that is fetched and not in flight.
pub(in crate::receiver) struct FetchedRecord {
    raw: RawRecord,
    /// The record is not delivered before this is due.
    not_before: Progress,
    /// Whether the core has released the record, so that the checkpoint lists it already.
    requeued: bool,
}

impl FetchedRecord {
    pub(in crate::receiver) fn new(raw: RawRecord, not_before: Progress) -> Self {
        Self { raw, not_before, requeued: false }
    }
}

/// What a partition may do to find its next record.
#[derive(Clone, Copy)]
pub(super) struct Sources {
    /// Whether it may deliver a parked record.
    pub(super) parked: bool,
    /// Whether it parks the delayed records in its buffer.
    pub(super) parks_delayed: bool,
    pub(super) at_most_once: bool,
}

/// What a partition can deliver next.
pub(super) enum Next {
    /// This record, with the retry state that the checkpoint has for it.
    Record(RawRecord, Progress),
    /// This record, which was parked.
    Parked(Taken),
    /// Nothing, until more records are fetched or finished.
    Nothing,
    /// Nothing, until this much time has passed.
    DueIn(Duration),
}

pub(in crate::receiver) struct Partition {
    role: Role,
    topic: Arc<str>,
    index: i32,
    offsets: OffsetTracker,
    parked: ParkedKeys,
    table: TableWriter,
    is_loading: bool,
    /// Whether a parked record is the next to be delivered, if there is a choice.
    is_parked_turn: bool,
    /// From this offset on, each key's records have been finished in order.
    in_order_from: i64,
    /// The last errors of the records that are held and not parked.
    errors: Errors,
    errors_changed: bool,
    /// The offset of each record that an operator has skipped, with the id of the command.
    skips: BTreeSet<(i64, u64)>,
    /// The last loss of parked records, and until when the endpoint's status shows it.
    loss: Option<(Error, u64)>,
    /// Since when the checkpoint has had no room to list the next record.
    full_since: Option<u64>,
    /// The offset that the last owner committed, and its `next_offset`.
    inherited_offset: i64,
    inherited_below: i64,
    /// The crash guard's state as the last owner committed it.
    inherited: CrashGuardState,
    /// If the last owner died, it may have been handling any record below this offset.
    suspect_below: i64,
    /// The version that says that this worker owns the partition. [`Self::claim`] sets it.
    claim_version: Option<u64>,
    /// The fetched records in offset order. Requeued records are therefore at the front.
    buffer: VecDeque<FetchedRecord>,
    buffered_bytes: usize,
    in_flight: usize,
    paused: bool,
    revoked: bool,
    /// Counts the changes to the checkpoint that are worth a commit.
    version: u64,
    /// The last version that is committed. Tickets share it, since they can outlive the partition.
    committed_version: Arc<AtomicU64>,
}

impl Partition {
    /// `log_end` narrows down which records are suspects. It matters only if the last owner died.
    pub(in crate::receiver) fn new(
        role: Role,
        (topic, index): TopicPartition,
        mut checkpoint: Checkpoint,
        log_end: Option<i64>,
    ) -> Self {
        let inherited_offset = checkpoint.offset();
        let pointer = checkpoint.parked.take().map(|(pointer, _)| pointer);
        // A held record must not run before an operator's command for it is read.
        let has_held = checkpoint.unfinished.values().any(|state| *state != Progress::default());
        let window_end = checkpoint.next_offset.saturating_add(SUSPECT_WINDOW);
        let suspect_below = match checkpoint.crash_guard.is_owned {
            true => window_end.min(log_end.unwrap_or(i64::MAX)),
            false => 0,
        };
        Self {
            role,
            topic,
            index,
            parked: ParkedKeys::default(),
            table: TableWriter::new(pointer),
            is_loading: pointer.is_some() || has_held,
            is_parked_turn: false,
            in_order_from: checkpoint.next_offset,
            errors: Errors::new(),
            errors_changed: false,
            skips: BTreeSet::new(),
            loss: None,
            full_since: None,
            inherited_offset,
            inherited_below: checkpoint.next_offset,
            inherited: checkpoint.crash_guard.clone(),
            suspect_below,
            claim_version: None,
            offsets: OffsetTracker::new(checkpoint),
            buffer: VecDeque::new(),
            buffered_bytes: 0,
            in_flight: 0,
            paused: false,
            revoked: false,
            version: 0,
            committed_version: Arc::default(),
        }
    }

    pub(super) fn set_catch_up_limits(&mut self, limits: CatchUpLimits) {
        self.parked = ParkedKeys::new(limits);
    }

    pub(super) fn full_since(&self) -> Option<u64> {
        self.full_since
    }

    pub(super) fn role(&self) -> Role {
        self.role
    }

    pub(in crate::receiver) fn topic(&self) -> &str {
        &self.topic
    }

    pub(in crate::receiver) fn index(&self) -> i32 {
        self.index
    }

    pub(super) fn topic_partition(&self) -> TopicPartition {
        (Arc::clone(&self.topic), self.index)
    }

    pub(super) fn is(&self, topic: &str, index: i32) -> bool {
        self.index == index && *self.topic == *topic
    }

    pub(in crate::receiver) fn is_paused(&self) -> bool {
        self.paused
    }

    pub(super) fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked
    }

    pub(super) fn revoke(&mut self) {
        self.revoked = true;
    }

    pub(super) fn has_in_flight(&self) -> bool {
        self.in_flight > 0
    }

    pub(super) fn buffered(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }
}

// Delivering and settling.
impl Partition {
    pub(super) fn push(&mut self, record: FetchedRecord) {
        self.buffered_bytes += record.raw.size();
        self.buffer.push_back(record);
    }

    /// Takes the next unfinished record, and counts it as in flight. Parked records take turns with
    /// those in the buffer.
    pub(super) fn take_next(&mut self, sources: Sources, clock: &impl Clock) -> Result<Next> {
        let Sources { parked, parks_delayed, at_most_once } = sources;
        if !parked || self.revoked {
            return self.take_buffered(parks_delayed, clock);
        }
        self.is_parked_turn = !self.is_parked_turn;
        if self.is_parked_turn
            && let taken @ Next::Parked(_) = self.take_parked(at_most_once, clock)
        {
            return Ok(taken);
        }
        // The scan comes last, since the buffer may have records of a key that is catching up.
        Ok(match self.take_buffered(parks_delayed, clock)? {
            Next::Nothing => self.take_parked(at_most_once, clock),
            Next::DueIn(wait) => match self.take_parked(at_most_once, clock) {
                Next::Nothing => Next::DueIn(wait),
                Next::DueIn(parked_wait) => Next::DueIn(wait.min(parked_wait)),
                taken => taken,
            },
            taken => taken,
        })
    }

    /// Takes the next record of the buffer that is neither finished nor to be parked.
    fn take_buffered(&mut self, parks_delayed: bool, clock: &impl Clock) -> Result<Next> {
        while let Some(next) = self.buffer.front().filter(|_| !self.revoked) {
            let (offset, wait) = (next.raw.offset, clock.time_until(next.not_before));
            if !wait.is_zero() {
                return Ok(Next::DueIn(wait));
            }
            let park_in = self.park_in(&next.raw, parks_delayed, clock);
            let unfinished = &self.offsets.checkpoint().unfinished;
            let admission = match next.requeued.then(|| unfinished.get(&offset)).flatten() {
                Some(&retry_state) => Admission::Deliver(retry_state),
                None if park_in.is_some() => self.offsets.admit_parked(offset),
                None => self.offsets.admit(offset),
            };
            let retry_state = match admission {
                Admission::Deliver(retry_state) => Some(retry_state),
                Admission::Skip => {
                    // The checkpoint may have changed: reaching this record may have passed a
                    // listed record that was since deleted, or a gap before a removed range.
                    self.version += 1;
                    None
                }
                Admission::Full => {
                    self.full_since.get_or_insert_with(|| clock.now());
                    break;
                }
                Admission::Rewound => {
                    self.reset_to(offset)?;
                    continue;
                }
            };
            let Some(FetchedRecord { raw, .. }) = self.buffer.pop_front() else { break };
            self.buffered_bytes -= raw.size();
            self.full_since = None;
            match (retry_state, park_in) {
                (None, _) => {}
                (Some(_), Some(place)) => self.park(&raw, place, clock.now()),
                (Some(retry_state), None) => {
                    self.in_flight += 1;
                    return Ok(Next::Record(raw, retry_state));
                }
            }
        }
        Ok(Next::Nothing)
    }

    /// Forgets the checkpoint after the log has gone back, since its offsets name other records.
    /// This fails if records are in flight, as their settlements would finish the wrong records.
    fn reset_to(&mut self, offset: i64) -> Result<()> {
        let text =
            format!("the log of `{}` [{}] has gone back to {offset}", self.topic, self.index);
        if self.in_flight > 0 {
            return Err(Error::new(ErrorKind::Connection, text));
        }
        tracing::warn!("{text}");
        self.offsets = OffsetTracker::new(Checkpoint::at(offset));
        self.offsets.crash_guard_mut().is_owned = self.claim_version.is_some();
        (self.inherited, self.suspect_below) = (CrashGuardState::default(), 0);
        (self.inherited_below, self.in_order_from) = (0, 0);
        self.parked.clear();
        self.skips.clear();
        Ok(())
    }

    /// Decodes a record. Its attempts and due time come from the checkpoint's `retry_state` if
    /// it was ever held, and otherwise from its own headers.
    pub(super) fn delivery(&self, receipt: Receipt, taken: Taken, clock: &impl Clock) -> Delivery {
        let Taken { raw, retry_state, max_crashes } = taken;
        let is_copy = self.role == Role::Delay;
        let crashes = match self.inherited.count(raw.offset, self.suspect_below) {
            count @ ..=MARKED => count.min(max_crashes),
            isolated => isolated,
        };
        let skip = self.skip_of(&raw);
        let in_headers = wire::progress(&raw, is_copy);
        let progress = match retry_state {
            _ if retry_state == Progress::default() || retry_state == in_headers => in_headers,
            // With a wait and no attempts, the core would take the record for a delayed one, and
            // let the rest of its key go ahead.
            Progress { attempts: 0, .. } => Progress::default(),
            _ => retry_state,
        };
        let message = wire::decode(raw, Arc::clone(&self.topic), self.index, is_copy);
        let sent_at = message.properties().and_then(Record::timestamp);

        let mut delivery = Delivery::new(receipt, message);
        (delivery.attempts, delivery.wait) = (progress.attempts, clock.time_until(progress));
        (delivery.sent_at, delivery.crashes, delivery.skip) = (sent_at, crashes, skip);
        // Kafka cannot tell whether a record was delivered before, so any record may have been.
        delivery.redelivered = true;
        delivery
    }

    /// Says why the core may keep a record from the buffer that was held before, or is not due.
    pub(super) fn note_wait(&mut self, raw: &RawRecord, sent: &Delivery, was_held: bool) -> Wait {
        if raw.message_key().is_none() || (!was_held && sent.attempts == 0) {
            self.note_delayed(raw);
            return Wait::Delayed;
        }
        if !was_held {
            self.offsets.set_retry_state(raw.offset, wire::progress(raw, true));
        }
        Wait::Held
    }

    pub(super) fn finish(&mut self, raw: &RawRecord, clock: &impl Clock) {
        self.offsets.finish(raw.offset);
        self.in_flight -= 1;
        self.version += 1;
        if let Some(slot) = self.parked.slot_of_record(raw) {
            let now = clock.now();
            self.parked.finish(slot, raw, now);
            self.rejoin(raw, now);
        }
        if !self.errors.is_empty() || !self.skips.is_empty() {
            self.take_error(raw.offset);
            self.end_skips(raw.offset);
        }
    }

    /// Puts a released record back in the buffer, in offset order. A parked one is read again.
    pub(super) fn requeue(&mut self, raw: RawRecord, clock: &impl Clock) {
        self.in_flight -= 1;
        if let Some(slot) = self.parked.slot_of_record(&raw) {
            return self.parked.release(slot, &raw, clock.now());
        }
        self.buffered_bytes += raw.size();
        let at = self.buffer.partition_point(|next| next.requeued && next.raw.offset < raw.offset);
        let record = FetchedRecord { raw, not_before: Progress::default(), requeued: true };
        self.buffer.insert(at, record);
    }
}
