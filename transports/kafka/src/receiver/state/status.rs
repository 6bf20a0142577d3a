//! What the receiver reports to the core about blocked keys and stalls.

use std::ops::Add;

use wirecall_core::{
    Error, ErrorKind,
    transport::{ReceiverStatus, STALL_AFTER},
};

use super::{ConsumerState, Partition, Usage};

fn has_lasted(since: Option<u64>, now: u64) -> bool {
    since.is_some_and(|since| now >= since + STALL_AFTER.as_millis() as u64)
}

impl ConsumerState {
    /// `keys_topic` is that topic's name.
    pub(in crate::receiver) fn status(&mut self, keys_topic: &str, now: u64) -> ReceiverStatus {
        self.review(now);
        let catch_up_stall = self.catch_up_stall(now);
        let keys_topic_error = self.keys_topic_error(keys_topic);
        // An error of the keys topic says better why a partition waits for it.
        let keys_topic_stall = self.keys_topic_stall(keys_topic, now);
        let keys_topic_stall = keys_topic_stall.map(|it| keys_topic_error.clone().unwrap_or(it));

        let totals = || self.partitions.values().map(Partition::parked_totals);
        let parked_keys: u64 = totals().map(|totals| totals.blocked_keys).sum();
        let is_known = !self.partitions.values().any(Partition::is_loading);
        // The core learns from the first status whether a receiver counts blocked keys at all.
        let is_first = !std::mem::replace(&mut self.has_reported_status, true);
        let mut status = ReceiverStatus::default();
        status.blocked_keys =
            (is_known || is_first).then(|| parked_keys + self.parking.held_keys.len() as u64);
        status.parked = is_known.then(|| totals().map(|it| it.keyed + it.delayed).sum());
        status.stalls_when_busy = keys_topic_stall.is_some();
        status.stall = keys_topic_stall.or_else(|| self.stall(now)).or(catch_up_stall);
        status.error = keys_topic_error.or_else(|| self.catch_up_error(now));
        status
    }

    fn keys_topic_stall(&mut self, name: &str, now: u64) -> Option<Error> {
        let waiting = self.partitions.values().find(|it| self.keys_topic.holds_up(it));
        let since = &mut self.keys_topic.holds_up_since;
        *since = waiting.map(|_| since.unwrap_or(now));
        let partition = waiting.filter(|_| has_lasted(*since, now))?;
        let text = format!(
            "`{}` [{}] has blocked keys, and delivers nothing until the worker has read all of \
             `{name}` and connected to write it; check that this topic is online, and that the \
             broker compacts it",
            partition.topic(),
            partition.index(),
        );
        Some(Error::new(ErrorKind::Other, text))
    }

    fn stall(&self, now: u64) -> Option<Error> {
        let partition = self.partitions.values().find(|it| has_lasted(it.full_since(), now))?;
        let cause = match self.parking.is_overdue {
            true if self.are_tables_full() => format!(
                "No more can be parked, since this worker's parked keys take {} MiB; free some \
                 (`wirecall keys list`), or add workers",
                self.max_table_bytes >> 20
            ),
            true => "They wait for a retry or a delay, and cannot be parked".into(),
            false => "They wait behind a handler that is slow or hangs; set a `timeout`".into(),
        };
        let text = format!(
            "`{}` [{}] delivers no more, because its commit metadata is full of unfinished \
             records. {cause}",
            partition.topic(),
            partition.index(),
        );
        Some(Error::new(ErrorKind::Other, text))
    }

    fn catch_up_stall(&mut self, now: u64) -> Option<Error> {
        let in_flight = self.partitions.values().map(|it| it.parked_totals().in_flight);
        let is_full = !self.parking.may_catch_up(in_flight.fold(Usage::default(), Usage::add))
            && self.partitions.values().any(|partition| partition.has_parked_due(now));
        self.catch_up.full_since = is_full.then(|| self.catch_up.full_since.unwrap_or(now));
        let text = "parked keys are due and cannot run, because those that catch up take a \
            quarter of the buffer, behind handlers that are slow or hang; set a `timeout`, or \
            raise `buffer`";
        has_lasted(self.catch_up.full_since, now).then(|| Error::new(ErrorKind::Other, text))
    }

    fn keys_topic_error(&self, name: &str) -> Option<Error> {
        let cause = self.keys_topic.error()?;
        let mut partitions = self.partitions.values();
        let effect = match partitions.find(|it| it.needs_write() || it.is_loading()) {
            Some(it) => format!("`{}` [{}] has parked keys, and must wait", it.topic(), it.index()),
            None if self.parking.is_overdue => "blocked keys cannot be parked".into(),
            None => return None,
        };
        let text = format!(
            "{effect}: {cause}. Create `{name}` with `wirecall provision`, and let the worker read \
             and write it"
        );
        Some(Error::new(cause.kind(), text))
    }

    fn catch_up_error(&self, now: u64) -> Option<Error> {
        let unreadable = self.partitions.keys().find_map(|id| self.read_error(*id)).map(|cause| {
            Error::new(cause.kind(), format!("parked keys wait for their records: {cause}"))
        });
        unreadable.or_else(|| self.partitions.values().find_map(|it| it.recent_loss(now)))
    }
}
