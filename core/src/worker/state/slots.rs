//! The jobs that are running, each in the slot of its runner.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::job::{DeliveryState, Job};
use crate::{message::Message, transport::Receipt};

/// An attempt is unusually long once it has run this long, and [`LONG_FACTOR`] times as long as is
/// usual.
const LONG_AFTER: Duration = Duration::from_secs(10);
const LONG_FACTOR: u32 = 4;

/// How long a slot's attempt has run.
#[derive(Clone, Copy)]
struct Timing {
    started: Instant,
    /// How long it had run when it was last reported as unusually long.
    reported: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Slots {
    /// There are as many slots as the highest concurrency so far.
    jobs: Vec<Option<Job>>,
    /// The timing of each slot that has a job.
    timings: Vec<Option<Timing>>,
    /// How long an attempt usually takes. It follows the attempts that end, but only samples them.
    usual: Duration,
    /// Whether the next attempt that ends is a sample.
    wants_sample: bool,
    /// How many running attempts have been reported as unusually long.
    long_running: usize,
    /// The slots whose jobs are [`Orphaned`](DeliveryState::Orphaned).
    orphans: Vec<usize>,
}

impl Slots {
    pub(super) fn len(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn grow_to(&mut self, slots: usize) {
        self.jobs.resize_with(slots.max(self.jobs.len()), || None);
        self.timings.resize(self.jobs.len(), None);
    }

    pub(super) fn insert(&mut self, slot: usize, job: Job, now: Instant) -> &mut Job {
        self.timings[slot] = Some(Timing { started: now, reported: None });
        self.jobs[slot].insert(job)
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Job> {
        self.jobs[slot].as_mut()
    }

    pub(super) fn jobs_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        self.jobs.iter_mut().flatten()
    }

    pub(super) fn take(&mut self, slot: usize, now: Instant) -> Option<Job> {
        let job = self.jobs[slot].take()?;
        if let Some(Timing { started, reported }) = self.timings[slot].take() {
            self.long_running -= usize::from(reported.is_some());
            if std::mem::take(&mut self.wants_sample) {
                self.usual = (self.usual * 3 + (now - started)) / 4;
            }
        }
        if job.delivery() == DeliveryState::Orphaned {
            self.orphans.retain(|&orphan| orphan != slot);
        }
        Some(job)
    }

    /// Returns the attempts that have become unusually long, or have doubled their time since they
    /// were last returned. Each call also asks for one more sample of the usual time.
    pub(super) fn long_running(&mut self, now: Instant) -> Vec<(Arc<Message>, Duration)> {
        self.wants_sample = true;
        let unusual = LONG_AFTER.max(self.usual * LONG_FACTOR);
        let mut found = Vec::new();
        for (job, timing) in self.jobs.iter().zip(&mut self.timings) {
            let (Some(job), Some(Timing { started, reported })) = (job, timing) else { continue };
            let elapsed = now - *started;
            if elapsed >= reported.map_or(unusual, |last| last * 2) {
                self.long_running += usize::from(reported.replace(elapsed).is_none());
                found.push((Arc::clone(&job.message), elapsed));
            }
        }
        found
    }

    pub(super) fn long_running_count(&self) -> usize {
        self.long_running
    }

    /// Takes the receipt from each job, since the connection that issued it is gone.
    pub(super) fn orphan_all(&mut self) {
        for (slot, job) in self.jobs.iter_mut().enumerate() {
            if let Some(job) = job.as_mut().filter(|job| job.receipt().is_some()) {
                job.set_delivery(DeliveryState::Orphaned);
                self.orphans.push(slot);
            }
        }
    }

    /// Gives `receipt` to the orphan that `matches` picks. Returns whether there was one.
    pub(super) fn reattach(&mut self, receipt: Receipt, matches: impl Fn(&Job) -> bool) -> bool {
        let is_match = |&slot: &usize| self.jobs[slot].as_ref().is_some_and(&matches);
        let Some(index) = self.orphans.iter().position(is_match) else { return false };
        if let Some(job) = &mut self.jobs[self.orphans.swap_remove(index)] {
            job.set_delivery(DeliveryState::Unacked(receipt));
        }
        true
    }
}
