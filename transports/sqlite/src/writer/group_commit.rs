//! Group commit: runs many steps in one transaction, and gives each step its own result.

use std::{path::Path, sync::Arc, time::Instant};

use wirecall_core::{
    Result,
    transport::{Delivery, Mark, Room, Settlement},
};

use super::write_queue::{Reply, SendRequest};
use crate::{
    database::{
        Database,
        disk_space::{self, SendQuota},
    },
    error::{self, StoreError},
    store::{self, Consumer, ConsumerId, LeaseTable, Store, dequeue},
    wire,
};

/// The smallest unit of work that can fail by itself.
#[derive(Clone, Copy)]
pub(super) enum Step<'a> {
    Renew(&'a Arc<Consumer>),
    Expire(ConsumerId),
    Settle(&'a Arc<Consumer>, &'a Settlement),
    Mark(&'a Arc<Consumer>, &'a [Mark]),
    Close(&'a Arc<Consumer>),
    Send(&'a SendRequest, &'a Reply<Result<()>>),
    Receive(&'a Arc<Consumer>, Room),
}

/// A step's deliveries or its error. Only a `Receive` step has any deliveries.
pub(super) type StepResult = Result<Vec<Delivery>>;

/// Commits `steps` in order, and returns a result for each.
pub(super) fn commit(
    file: &mut Database,
    leases: &mut LeaseTable,
    steps: &[Step<'_>],
) -> Vec<StepResult> {
    let mut step_results = vec![Ok(Vec::new()); steps.len()];
    let mut group: Vec<_> = steps.iter().copied().zip(&mut step_results).collect();
    commit_or_split(file, leases, &mut group);
    step_results
}

/// Commits the group, or splits it in halves if SQLite fails. A failure rolls back the whole
/// transaction, and a full disk shows only at the commit. So the only way to find the step at fault
/// is to try ever smaller groups.
fn commit_or_split(
    file: &mut Database,
    leases: &mut LeaseTable,
    group: &mut [(Step<'_>, &mut StepResult)],
) {
    let mut result = try_commit(file, leases, group);
    if matches!(&result, Err(StoreError::Sqlite(error)) if error::is_full(error))
        && file.checkpoint()
    {
        result = try_commit(file, leases, group);
    }
    match result {
        Ok(()) => {}
        Err(StoreError::Sqlite(error)) if group.len() > 1 && !error::is_busy(&error) => {
            // Sends go last, so that any free space is used first by the steps that free more.
            group.sort_by_key(|(step, _)| matches!(step, Step::Send(..)));
            let (front, back) = group.split_at_mut(group.len() / 2);
            commit_or_split(file, leases, front);
            commit_or_split(file, leases, back);
        }
        Err(failure) => {
            let failed = Err(failure.into());
            group.iter_mut().for_each(|(_, step_result)| step_result.clone_from(&failed));
        }
    }
}

fn try_commit(
    file: &mut Database,
    leases: &mut LeaseTable,
    group: &mut [(Step<'_>, &mut StepResult)],
) -> Result<(), StoreError> {
    let mut consumers: Vec<_> = group.iter().filter_map(|(step, _)| step.consumer()).collect();
    consumers.sort_by_key(|consumer| consumer.id);
    consumers.dedup_by_key(|consumer| consumer.id);

    let lock_requested = Instant::now();
    let (in_flight_flags, locked_at) = file.write(|db, path| {
        // Read the leases under the write lock, so that none is renewed or lost between this read
        // and the commit.
        let (now, now_unix_millis) = (Instant::now(), store::unix_millis());
        leases.observe(store::leases(db)?, now, now_unix_millis);
        leases.extend_after_stall(now - lock_requested, now);

        let mut runner =
            StepRunner { store: Store::new(db, now_unix_millis), path, leases, quota: None };
        for (step, step_result) in &mut *group {
            **step_result = match runner.apply(*step) {
                Ok(deliveries) => Ok(deliveries),
                Err(StoreError::Rejected(error)) => Err(error),
                Err(failure) => return Err(failure),
            };
        }
        let in_flight_flags = consumers.iter().map(|consumer| runner.store.renew(consumer));
        Ok((in_flight_flags.collect::<Result<Vec<_>, _>>()?, now))
    })?;
    for (consumer, has_in_flight) in consumers.into_iter().zip(in_flight_flags) {
        leases.record_commit(
            consumer,
            has_in_flight && !consumer.closed_reason.initialized(),
            locked_at,
        );
    }
    Ok(())
}

impl<'a> Step<'a> {
    /// The consumer whose lease is renewed along with this step.
    fn consumer(self) -> Option<&'a Arc<Consumer>> {
        match self {
            Self::Renew(consumer) | Self::Settle(consumer, _) | Self::Receive(consumer, _) => {
                Some(consumer)
            }
            Self::Expire(_) | Self::Mark(..) | Self::Close(_) | Self::Send(..) => None,
        }
    }
}

/// Applies the steps of one transaction.
struct StepRunner<'a> {
    store: Store<'a>,
    path: &'a Path,
    leases: &'a LeaseTable,
    /// Measured at the first send of the transaction.
    quota: Option<SendQuota>,
}

impl StepRunner<'_> {
    fn apply(&mut self, step: Step<'_>) -> Result<Vec<Delivery>, StoreError> {
        match step {
            // `try_commit` renews the lease of every consumer in the group after the last step.
            Step::Renew(_) => {}
            Step::Expire(consumer) if self.leases.has_expired(consumer, Instant::now()) => {
                tracing::warn!(file = %self.path.display(), "a worker's lease ran out");
                self.store.expire(consumer)?;
            }
            Step::Expire(_) => {}
            Step::Settle(consumer, settlement) => self.store.settle(consumer, settlement)?,
            Step::Mark(consumer, marks) => {
                marks.iter().try_for_each(|mark| self.store.mark(consumer, mark))?;
            }
            Step::Close(consumer) => self.store.requeue_all(consumer.id)?,
            // The caller dropped the send while this thread waited for the write lock.
            Step::Send(_, reply) if reply.is_closed() => {}
            Step::Send(send, _) => {
                self.check_space(send)?;
                self.store.insert(send.queue, &send.message, send.delay)?;
            }
            Step::Receive(consumer, room) => {
                return match consumer.closed_reason.get() {
                    Some(reason) => Err(reason.clone().into()),
                    None => dequeue::dequeue(&mut self.store, consumer, room),
                };
            }
        }
        Ok(Vec::new())
    }

    fn check_space(&mut self, send: &SendRequest) -> Result<(), StoreError> {
        let (db, size) = (self.store.db, wire::size(&send.message));
        if let Some(max_size) = send.max_size {
            disk_space::check_max_size(db, size, max_size)?;
        }
        let quota = match &mut self.quota {
            Some(quota) => quota,
            none => none.insert(SendQuota::measure(db, self.path)?),
        };
        Ok(quota.spend(size)?)
    }
}
