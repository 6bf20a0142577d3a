//! The thread that reads parked records again, with a consumer outside the group. It also checks
//! that retention has not deleted any.

use std::{
    slice,
    time::{Duration, Instant},
};

use wirecall_core::Result;

use crate::{
    address::Settings,
    client::Fetcher,
    receiver::{
        shared::SharedState,
        state::{ReadRequest, Usage},
    },
    record::RawRecord,
    topology::TopicPartition,
};

/// The consumer stops fetching once nothing has been read for this long.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// How often the starts of the logs are compared with the parked offsets.
const RETENTION_INTERVAL: Duration = Duration::from_secs(5);
/// That interval doubles up to this while the check fails, since no read is made during a check.
const MAX_RETENTION_INTERVAL: Duration = Duration::from_secs(60);

struct CatchUp<'a> {
    shared: &'a SharedState,
    settings: &'a Settings,
    fetcher: Option<Fetcher>,
}

pub(super) fn run(shared: &SharedState, settings: &Settings) {
    let mut thread = CatchUp { shared, settings, fetcher: None };
    let (mut checked, mut interval) = (Instant::now(), RETENTION_INTERVAL);
    while !shared.is_closing() {
        if checked.elapsed() >= interval {
            let partitions = shared.inspect(|state| state.parked_partitions());
            interval = match thread.check_retention(&partitions) {
                Ok(()) => RETENTION_INTERVAL,
                Err(error) => {
                    tracing::debug!(%error, "cannot ask where the partitions start");
                    (2 * interval).min(MAX_RETENTION_INTERVAL)
                }
            };
            checked = Instant::now();
        }
        match shared.next_read(IDLE_AFTER) {
            Some(request) => {
                let result = thread.read(&request);
                shared.update(|state, now| state.end_read(&request, result, now));
            }
            None => thread.fetcher.iter_mut().for_each(Fetcher::idle),
        }
    }
}

impl CatchUp<'_> {
    fn fetcher(&mut self) -> Result<&mut Fetcher> {
        Ok(match &mut self.fetcher {
            Some(fetcher) => fetcher,
            none => none.insert(Fetcher::new(self.settings)?),
        })
    }

    fn read(&mut self, request: &ReadRequest) -> Result<(Vec<RawRecord>, i64)> {
        let (mut records, mut usage) = (Vec::new(), Usage::default());
        let end = self.fetcher()?.read(&request.partition, request.offsets.clone(), |raw| {
            usage += Usage::of(&raw);
            records.push(raw);
            !usage.reaches(request.limit)
        })?;
        // The scan would take records that retention has just deleted for an ordinary gap.
        if records.first().is_none_or(|first| first.offset > request.offsets.start) {
            self.check_retention(slice::from_ref(&request.partition))?;
        }
        Ok((records, end))
    }

    fn check_retention(&mut self, partitions: &[TopicPartition]) -> Result<()> {
        if !partitions.is_empty() {
            for (partition, log) in partitions.iter().zip(self.fetcher()?.log_ranges(partitions)?) {
                self.shared.update(|state, now| state.log_starts_at(partition, log.start, now));
            }
        }
        Ok(())
    }
}
