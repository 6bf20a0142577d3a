//! The thread that reads parked records again, with a consumer outside the group. It also checks
//! that retention has not deleted any.

use std::time::{Duration, Instant};

use wirecall_core::Result;

use crate::{
    address::Settings,
    client::Fetcher,
    receiver::{
        shared::SharedState,
        state::{ReadRequest, Usage},
    },
};

/// The consumer stops fetching once nothing has been read for this long.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// How often the starts of the logs are compared with the parked offsets.
const RETENTION_INTERVAL: Duration = Duration::from_secs(5);
/// How long to wait after an error.
const RETRY_AFTER: Duration = Duration::from_secs(1);

struct CatchUp<'a> {
    shared: &'a SharedState,
    settings: &'a Settings,
    fetcher: Option<Fetcher>,
    retention_checked: Instant,
}

pub(super) fn run(shared: &SharedState, settings: &Settings) {
    let mut thread = CatchUp { shared, settings, fetcher: None, retention_checked: Instant::now() };
    let mut pause = Duration::ZERO;
    while shared.is_open_after(pause) {
        let error = thread.step().err();
        pause = if error.is_some() { RETRY_AFTER } else { Duration::ZERO };
        shared.inspect(|state| state.set_read_error(error));
    }
}

impl CatchUp<'_> {
    fn step(&mut self) -> Result<()> {
        if self.retention_checked.elapsed() >= RETENTION_INTERVAL {
            // A partition that cannot be asked must not keep the others from being read.
            if let Err(error) = self.check_retention() {
                tracing::debug!(%error, "cannot ask where the partitions start");
            }
            self.retention_checked = Instant::now();
        }
        match self.shared.next_read(IDLE_AFTER) {
            Some(request) => return self.read(&request),
            None => self.fetcher.iter_mut().for_each(Fetcher::idle),
        }
        Ok(())
    }

    fn fetcher(&mut self) -> Result<&mut Fetcher> {
        Ok(match &mut self.fetcher {
            Some(fetcher) => fetcher,
            none => none.insert(Fetcher::new(self.settings)?),
        })
    }

    fn read(&mut self, request: &ReadRequest) -> Result<()> {
        let (mut records, mut usage) = (Vec::new(), Usage::default());
        let end = self.fetcher()?.read(&request.partition, request.offsets.clone(), |raw| {
            usage += Usage::of(&raw);
            records.push(raw);
            !usage.reaches(request.limit)
        })?;
        self.shared.update(|state, now| state.end_read(request, (records, end), now));
        Ok(())
    }

    fn check_retention(&mut self) -> Result<()> {
        let partitions = self.shared.inspect(|state| state.parked_partitions());
        if !partitions.is_empty() {
            for (partition, log) in partitions.iter().zip(self.fetcher()?.log_ranges(&partitions)?)
            {
                self.shared.update(|state, now| state.log_starts_at(partition, log.start, now));
            }
        }
        Ok(())
    }
}
