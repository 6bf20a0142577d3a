//! The jobs that are running, each in the slot of its runner.

use super::job::{DeliveryState, Job};
use crate::transport::Receipt;

#[derive(Default)]
pub(super) struct Slots {
    /// There are as many slots as the highest concurrency so far.
    jobs: Vec<Option<Job>>,
    /// The slots whose jobs are [`Orphaned`](DeliveryState::Orphaned).
    orphans: Vec<usize>,
}

impl Slots {
    pub(super) fn len(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn grow_to(&mut self, slots: usize) {
        self.jobs.resize_with(slots.max(self.jobs.len()), || None);
    }

    pub(super) fn insert(&mut self, slot: usize, job: Job) -> &mut Job {
        self.jobs[slot].insert(job)
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> Option<&mut Job> {
        self.jobs[slot].as_mut()
    }

    pub(super) fn jobs_mut(&mut self) -> impl Iterator<Item = &mut Job> {
        self.jobs.iter_mut().flatten()
    }

    pub(super) fn take(&mut self, slot: usize) -> Option<Job> {
        let job = self.jobs[slot].take()?;
        if job.delivery() == DeliveryState::Orphaned {
            self.orphans.retain(|&orphan| orphan != slot);
        }
        Some(job)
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
