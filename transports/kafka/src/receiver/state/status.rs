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
        let totals = || self.partitions.values().map(Partition::parked_totals);
        let parked_keys: u64 = totals().map(|totals| totals.blocked_keys).sum();
        let mut status = ReceiverStatus::default();
        status.blocked_keys = Some(parked_keys + self.parking.held_keys.len() as u64);
        status.parked = Some(totals().map(|totals| totals.keyed).sum());
        status.stall = self.stall(now).or(catch_up_stall);
        status.error = self.keys_topic_error(keys_topic).or_else(|| self.catch_up_error(now));
        status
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
        let has_parked = self.partitions.values().any(Partition::has_parked);
        let unreadable = self.catch_up.error.as_ref().filter(|_| has_parked).map(|cause| {
            Error::new(cause.kind(), format!("parked keys wait for their records: {cause}"))
        });
        unreadable.or_else(|| self.partitions.values().find_map(|it| it.recent_loss(now)))
    }
}
