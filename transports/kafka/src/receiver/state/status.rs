//! What the receiver reports to the core about blocked keys and stalls.

use wirecall_core::{
    Error, ErrorKind,
    transport::{ReceiverStatus, STALL_AFTER},
};

use super::{ConsumerState, Partition};

impl ConsumerState {
    /// `keys_topic` is that topic's name.
    pub(in crate::receiver) fn status(&mut self, keys_topic: &str, now: u64) -> ReceiverStatus {
        self.review(now);
        let totals = || self.partitions.values().map(Partition::parked_totals);
        let parked_keys: u64 = totals().map(|totals| totals.blocked_keys).sum();
        let mut status = ReceiverStatus::default();
        status.blocked_keys = Some(parked_keys + self.parking.held_keys.len() as u64);
        status.parked = Some(totals().map(|totals| totals.keyed).sum());
        status.stall = self.stall(now);
        status.error = self.keys_topic_error(keys_topic).or_else(|| self.catch_up_error(now));
        status
    }

    fn stall(&self, now: u64) -> Option<Error> {
        let is_stalled = |partition: &&Partition| {
            partition
                .full_since()
                .is_some_and(|since| now >= since + STALL_AFTER.as_millis() as u64)
        };
        let partition = self.partitions.values().find(is_stalled)?;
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
            "`{}` [{}] delivers no more, because its commit metadata is full of unfinished records. \
             {cause}",
            partition.topic(),
            partition.index(),
        );
        Some(Error::new(ErrorKind::Other, text))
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
