//! At-most-once delivery, where a message is acked before its handler runs.
//!
//! A crash loses every message that is acked and not finished. So each of them takes one unit of
//! the endpoint's concurrency, from the moment that its ack is queued until it is handled or its
//! dead letter is stored.

use std::collections::VecDeque;

use super::job::{DeliveryState, Job, Stage};

/// The jobs of which the worker has, or soon has, the only copy, apart from those that are running.
/// Under at least once it stays empty.
#[derive(Default)]
pub(super) struct AtMostOnce {
    /// How many acks the broker has not confirmed yet.
    unconfirmed_acks: usize,
    /// The jobs that are acked and wait for a runner.
    acked: VecDeque<Job>,
    unstored_dead_letters: usize,
}

impl AtMostOnce {
    /// Notes that the job's ack is about to be queued.
    pub(super) fn begin_ack(&mut self, job: &mut Job) {
        job.enter(Stage::AckingBeforeRun);
        self.unconfirmed_acks += 1;
    }

    /// Takes a job whose ack is confirmed, and keeps it for [`next_job`](Self::next_job).
    pub(super) fn ack_confirmed(&mut self, mut job: Job) {
        job.set_delivery(DeliveryState::Acked);
        self.unconfirmed_acks -= 1;
        self.acked.push_back(job);
    }

    /// Notes that an ack will never be answered. The broker may have applied it all the same.
    pub(super) fn ack_abandoned(&mut self, job: &Job) {
        self.unconfirmed_acks -= 1;
        tracing::warn!(id = job.message.id(), "an at-most-once message may be lost");
    }

    /// How many jobs are acked and can run.
    pub(super) fn ready_count(&self) -> usize {
        self.acked.len()
    }

    /// How many jobs are about to run, whether or not their acks are confirmed.
    pub(super) fn starting(&self) -> usize {
        self.unconfirmed_acks + self.acked.len()
    }

    pub(super) fn next_job(&mut self) -> Option<Job> {
        self.acked.pop_front()
    }

    pub(super) fn dead_letter_queued(&mut self, job: &Job) {
        self.unstored_dead_letters += usize::from(job.is_acked());
    }

    pub(super) fn dead_letter_stored(&mut self, job: &Job) {
        self.unstored_dead_letters -= usize::from(job.is_acked());
    }

    pub(super) fn unstored_dead_letters(&self) -> usize {
        self.unstored_dead_letters
    }
}
