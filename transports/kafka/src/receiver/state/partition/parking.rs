//! Moves a partition's records between its checkpoint and its table of parked keys.

use std::{ops::Range, sync::Arc, time::Duration};

use wirecall_core::{Error, ErrorKind, transport::Progress};

use super::{Next, Partition};
use crate::{
    receiver::state::{
        Clock, Usage,
        parked::{MAX_TEXT, Missing, Taken, Totals},
    },
    record::RawRecord,
    topology::{Role, SHORTEST_WAIT},
    wire,
};

/// For how many milliseconds the endpoint's status shows that parked records were lost.
const REPORT_LOSS_FOR: u64 = 5 * 60 * 1000;

/// Where a record goes in place of being delivered.
#[derive(Clone, Copy)]
pub(super) enum ParkIn {
    /// The row of its key, in this slot.
    Key(usize),
    /// A row of its own, until the due time that its headers give.
    Delayed(Progress),
}

// Parking.
impl Partition {
    pub(in crate::receiver::state) fn parked_totals(&self) -> Totals {
        self.parked.totals()
    }

    pub(in crate::receiver::state) fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    pub(in crate::receiver::state) fn has_parked_due(&self, now: u64) -> bool {
        self.parked.has_due(now)
    }

    /// Where `raw` must be parked, if anywhere.
    pub(super) fn park_in(
        &self,
        raw: &RawRecord,
        parks_delayed: bool,
        clock: &impl Clock,
    ) -> Option<ParkIn> {
        let delayed = || parks_delayed.then(|| self.delay_of(raw, clock))?.map(ParkIn::Delayed);
        self.parked.slot_of_key(raw).map(ParkIn::Key).or_else(delayed)
    }

    /// The due time of a record that is far from due, and does not hold back its key meanwhile.
    fn delay_of(&self, raw: &RawRecord, clock: &impl Clock) -> Option<Progress> {
        let progress = wire::progress(raw, self.role == Role::Delay);
        let is_retry_of_key = progress.attempts > 0 && raw.message_key().is_some();
        (!is_retry_of_key && clock.time_until(progress) >= SHORTEST_WAIT).then_some(progress)
    }

    /// Parks a record that the main reader has admitted.
    pub(super) fn park(&mut self, raw: &RawRecord, place: ParkIn, now: u64) {
        let retry_state = self.offsets.unlist(raw.offset);
        match place {
            ParkIn::Key(slot) => {
                let listed = (raw.offset < self.inherited_below).then_some(retry_state);
                self.parked.add(slot, raw.offset, listed, now);
                self.take_error(raw.offset);
            }
            ParkIn::Delayed(progress) => {
                self.note_delayed(raw);
                self.parked.park_delayed(raw.offset, progress, now);
            }
        }
    }

    /// Notes a record that may be finished before the earlier records of its key, or after the
    /// later ones.
    pub(in crate::receiver::state) fn note_delayed(&mut self, raw: &RawRecord) {
        if raw.message_key().is_some() {
            self.in_order_from = self.in_order_from.max(raw.offset + 1);
        }
    }

    /// Parks a record that the core has, with its key or else `alone`. The caller must recall it,
    /// and must then call [`Self::park_requeued`].
    pub(in crate::receiver::state) fn park_in_flight(
        &mut self,
        raw: &RawRecord,
        alone: bool,
        now: u64,
    ) {
        if !self.offsets.checkpoint().unfinished.contains_key(&raw.offset) {
            return self.parked.slot_of_record(raw).map_or((), |it| self.parked.recall(it, now));
        }
        let (listed, error) = (self.offsets.unlist(raw.offset), self.take_error(raw.offset));
        let (key, retry_state) = match raw.message_key().filter(|_| !alone) {
            Some(key) => (key, listed),
            None => (&[][..], wire::progress(raw, self.role == Role::Delay)),
        };
        self.parked.park_in_flight(key, (raw, retry_state, error), self.in_order_from, now);
    }

    /// Parks the released records of the parked keys, which the scan could otherwise overtake.
    pub(in crate::receiver::state) fn park_requeued(&mut self, now: u64) {
        let mut position = 0;
        while let Some(next) = self.buffer.get(position).filter(|next| next.requeued) {
            let (offset, Some(slot)) = (next.raw.offset, self.parked.slot_of_key(&next.raw)) else {
                position += 1;
                continue;
            };
            self.buffered_bytes -= next.raw.size();
            self.buffer.remove(position);
            self.take_error(offset);
            self.parked.add(slot, offset, Some(self.offsets.unlist(offset)), now);
        }
    }

    /// Stores the retry state and the error of a record in flight that has failed. Returns whether
    /// the record is parked, in which case the caller must recall it.
    pub(in crate::receiver::state) fn hold(
        &mut self,
        raw: &RawRecord,
        mut retry_state: Progress,
        error: Option<&str>,
        clock: &impl Clock,
    ) -> bool {
        let error = error.map(|text| Arc::from(&text[..text.floor_char_boundary(MAX_TEXT)]));
        self.version += 1;
        if self.is_skipped(raw.offset) {
            retry_state.due = clock.now();
        }
        if let Some(slot) = self.parked.slot_of_record(raw) {
            self.parked.hold(slot, (raw, retry_state, error), clock.now());
            return true;
        }
        self.offsets.set_retry_state(raw.offset, retry_state);
        if let Some(error) = error {
            self.errors_changed |= self.errors.get(&raw.offset) != Some(&error);
            self.errors.insert(raw.offset, error);
        }
        false
    }

    pub(super) fn take_error(&mut self, offset: i64) -> Option<Arc<str>> {
        let error = self.errors.remove(&offset);
        self.errors_changed |= error.is_some();
        error
    }
}

// Catching up.
impl Partition {
    /// Takes the next parked record that is due, and counts it as in flight.
    pub(super) fn take_parked(&mut self, at_most_once: bool, clock: &impl Clock) -> Next {
        let (now, next_offset) = (clock.now(), self.offsets.checkpoint().next_offset);
        while let Some(taken) = self.parked.take_next(next_offset, now) {
            self.report_missing(now);
            let Taken { raw, .. } = &taken;
            let delay = at_most_once.then(|| self.delay_of(raw, clock)).flatten();
            // A delayed record would wait in the core, and take up its key's window meanwhile.
            if let Some((progress, slot)) = delay.zip(self.parked.slot_of_record(raw)) {
                self.parked.finish(slot, raw, now);
                self.park(raw, ParkIn::Delayed(progress), now);
                continue;
            }
            self.in_flight += 1;
            self.rejoin(raw, now);
            return Next::Parked(taken);
        }
        self.report_missing(now);
        let wait = |due: u64| Next::DueIn(Duration::from_millis(due.saturating_sub(now)));
        self.parked.next_due().map_or(Next::Nothing, wait)
    }

    /// Gives `raw`'s key back to the main reader, if it has caught up.
    pub(super) fn rejoin(&mut self, raw: &RawRecord, now: u64) {
        self.parked.rejoin(raw, now, |records| {
            let is_relisted = self.offsets.relist(records);
            if is_relisted {
                // A delayed record among these, or after them, may be finished out of order.
                self.in_order_from = self.offsets.checkpoint().next_offset;
            }
            is_relisted
        });
    }

    /// The offsets that the scan needs to be read, and whether that takes a seek.
    pub(in crate::receiver::state) fn wanted_read(&self) -> Option<(Range<i64>, bool)> {
        let (from, seeks) = self.parked.wanted_read().filter(|_| !self.revoked)?;
        Some((from..self.offsets.checkpoint().next_offset, seeks))
    }

    pub(in crate::receiver::state) fn add_read(
        &mut self,
        offsets: Range<i64>,
        records: Vec<RawRecord>,
        keep: Usage,
        now: u64,
    ) {
        self.parked.add_read(offsets, records, keep, now);
    }

    pub(in crate::receiver::state) fn log_starts_at(&mut self, start: i64, now: u64) {
        self.parked.log_starts_at(start, now);
        self.report_missing(now);
    }

    fn report_missing(&mut self, now: u64) {
        for Missing { key, count, may_be_more } in std::mem::take(&mut self.parked.missing) {
            let whose = match String::from_utf8_lossy(&key) {
                key if key.is_empty() => "that were delayed".into(),
                key => format!("of the key {:?}", key.chars().take(100).collect::<String>()),
            };
            let what = match (count, may_be_more) {
                (0, _) => format!("parked records {whose} may have been"),
                (_, true) => format!("at least {count} parked records {whose} were"),
                (_, false) => format!("{count} parked records {whose} were"),
            };
            let text = format!(
                "{what} deleted from `{}` [{}] before they ran, by retention or compaction; the \
                 rest go on. Free blocked keys sooner, or keep the topic's records for longer",
                self.topic, self.index,
            );
            self.report_loss(Error::new(ErrorKind::NotFound, text), now);
        }
    }

    pub(super) fn report_loss(&mut self, error: Error, now: u64) {
        tracing::error!("{error}");
        self.loss = Some((error, now + REPORT_LOSS_FOR));
    }

    /// The last loss of parked records, if it was recent.
    pub(in crate::receiver::state) fn recent_loss(&self, now: u64) -> Option<Error> {
        self.loss.as_ref().filter(|(_, until)| now < *until).map(|(error, _)| error.clone())
    }
}
