//! Counting what a group has not finished. It blocks.
//!
//! Offsets alone would count gaps, and do not tell what is due. So the first records past the
//! horizon are read, and only the rest of a long backlog is counted by its offsets.

use std::{slice, time::SystemTime};

use rdkafka::Offset;
use wirecall_core::{Result, transport::Progress};

use super::{onlooker::Onlooker, reader::Reader, survey::Backlog};
use crate::{partition::Role, topology, watermarks};

/// The most records, and about the most bytes, that are read of one partition.
const SAMPLE: usize = 1000;
const SAMPLE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Tally {
    pub(super) ready: u64,
    pub(super) delayed: u64,
}

impl Tally {
    pub(super) fn total(&self) -> u64 {
        self.ready + self.delayed
    }

    fn add(&mut self, progress: Progress) {
        *if progress.wait().is_zero() { &mut self.ready } else { &mut self.delayed } += 1;
    }
}

pub(super) fn tally(onlooker: &Onlooker, backlogs: &[Backlog]) -> Result<Tally> {
    let mut tally = Tally::default();
    for backlog in backlogs.iter().filter(|backlog| backlog.size() > 0) {
        let Backlog { checkpoint, log, .. } = backlog;
        checkpoint.unfinished.range(..log.end).for_each(|(_, &noted)| tally.add(noted));

        let waits = backlog.role == Role::Delay && backlog.place.1 > 0;
        let mut unlisted = backlog.clone();
        unlisted.checkpoint.unfinished.clear();
        let mut reader = Reader::new(unlisted, false);
        let sample = reader.batch(onlooker, SAMPLE, SAMPLE_BYTES);
        reader.pause(onlooker)?;
        for read in sample? {
            // A delayed send is ready for a worker to put it in the delay topic.
            tally.add(if waits { read.progress } else { Progress::default() });
        }

        let rest = reader.position..log.end;
        let due = if waits && !rest.is_empty() { overdue(onlooker, backlog)? } else { rest.end };
        let due = due.max(rest.start).min(rest.end);
        tally.ready += checkpoint.count(rest.start..due);
        tally.delayed += checkpoint.count(due..rest.end);
    }
    Ok(tally)
}

/// The offset before which all records of a tier are due, to judge by their age alone.
fn overdue(onlooker: &Onlooker, Backlog { place, log, .. }: &Backlog) -> Result<i64> {
    let Some(wait) = topology::longest_wait_in(place.1) else { return Ok(log.start) };
    let then = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(wait);
    let (then, timeout) =
        (Offset::Offset(then.as_millis() as i64), onlooker.settings.connect_timeout);
    let younger =
        watermarks::offsets_at(&*onlooker.consumer()?, slice::from_ref(place), then, timeout);
    let younger = younger.map_err(onlooker.failed("look up an offset by its time"))?;
    Ok(younger.get(place).copied().unwrap_or(log.end))
}
