//! Group commit: many steps in one transaction, each with an outcome of its own.

use std::{path::Path, sync::Arc, time::Instant};

use wirecall_core::{
    Result,
    transport::{Delivery, Mark, Room, Settlement},
};

use crate::{
    claim,
    error::{self, Failure},
    file::File,
    inbox::{Post, Reply},
    lease::{Leases, Owner, OwnerId},
    space::{self, Allowance},
    store::{self, Store},
    wire,
};

/// The least piece of work that can fail by itself.
#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    Renew(&'a Arc<Owner>),
    Expire(OwnerId),
    Settle(&'a Arc<Owner>, &'a Settlement),
    Mark(&'a Arc<Owner>, &'a [Mark]),
    Close(&'a Arc<Owner>),
    Send(&'a Post, &'a Reply<Result<()>>),
    Claim(&'a Arc<Owner>, Room),
}

/// What a step lent, which for all but a claim is nothing.
pub(crate) type Outcome = Result<Vec<Delivery>>;

/// Commits `steps` in order, and returns an outcome for each.
pub(crate) fn commit(file: &mut File, leases: &mut Leases, steps: &[Step<'_>]) -> Vec<Outcome> {
    let mut outcomes = vec![Ok(Vec::new()); steps.len()];
    let mut group: Vec<_> = steps.iter().copied().zip(&mut outcomes).collect();
    commit_or_split(file, leases, &mut group);
    outcomes
}

/// A failure undoes the whole transaction, and a full disk shows only at the commit. So there is
/// no telling which step was at fault, but by trying them in ever smaller groups.
fn commit_or_split(file: &mut File, leases: &mut Leases, group: &mut [(Step<'_>, &mut Outcome)]) {
    let mut result = try_commit(file, leases, group);
    if matches!(&result, Err(Failure::Sqlite(error)) if error::is_full(error)) && file.checkpoint()
    {
        result = try_commit(file, leases, group);
    }
    match result {
        Ok(()) => {}
        Err(Failure::Sqlite(error)) if group.len() > 1 && !error::is_busy(&error) => {
            // What space there is goes first to the steps that make more.
            group.sort_by_key(|(step, _)| matches!(step, Step::Send(..)));
            let (front, back) = group.split_at_mut(group.len() / 2);
            commit_or_split(file, leases, front);
            commit_or_split(file, leases, back);
        }
        Err(failure) => {
            let failed = Err(failure.into());
            group.iter_mut().for_each(|(_, outcome)| outcome.clone_from(&failed));
        }
    }
}

fn try_commit(
    file: &mut File,
    leases: &mut Leases,
    group: &mut [(Step<'_>, &mut Outcome)],
) -> Result<(), Failure> {
    let mut owners: Vec<_> = group.iter().filter_map(|(step, _)| step.owner()).collect();
    owners.sort_by_key(|owner| owner.id);
    owners.dedup_by_key(|owner| owner.id);

    let asked = Instant::now();
    let (holders, began) = file.write(|db, path| {
        // Read under the lock, so that no lease is renewed or lost between this and the commit.
        let (now, wall) = (Instant::now(), store::wall_clock());
        leases.observe(store::leases(db)?, now, wall);
        leases.excuse(now - asked, now);

        let mut run = Run { store: Store::new(db, wall), path, leases, allowance: None };
        for (step, outcome) in &mut *group {
            **outcome = match run.apply(*step) {
                Ok(deliveries) => Ok(deliveries),
                Err(Failure::Declined(error)) => Err(error),
                Err(failure) => return Err(failure),
            };
        }
        let holders = owners.iter().map(|owner| run.store.renew(owner));
        Ok((holders.collect::<Result<Vec<_>, _>>()?, now))
    })?;
    for (owner, holds) in owners.into_iter().zip(holders) {
        leases.committed(owner, holds && !owner.ended.initialized(), began);
    }
    Ok(())
}

impl<'a> Step<'a> {
    fn owner(self) -> Option<&'a Arc<Owner>> {
        match self {
            Self::Renew(owner) | Self::Settle(owner, _) | Self::Claim(owner, _) => Some(owner),
            Self::Expire(_) | Self::Mark(..) | Self::Close(_) | Self::Send(..) => None,
        }
    }
}

/// One try at a group.
struct Run<'a> {
    store: Store<'a>,
    path: &'a Path,
    leases: &'a Leases,
    allowance: Option<Allowance>,
}

impl Run<'_> {
    fn apply(&mut self, step: Step<'_>) -> Result<Vec<Delivery>, Failure> {
        match step {
            // Every owner in the group is renewed at its end.
            Step::Renew(_) => {}
            Step::Expire(owner) if self.leases.has_lapsed(owner, Instant::now()) => {
                tracing::warn!(file = %self.path.display(), "a worker's lease ran out");
                self.store.expire(owner)?;
            }
            Step::Expire(_) => {}
            Step::Settle(owner, settlement) => self.store.settle(owner, settlement)?,
            Step::Mark(owner, marks) => {
                marks.iter().try_for_each(|mark| self.store.mark(owner, mark))?;
            }
            Step::Close(owner) => self.store.give_back(owner.id)?,
            // The caller gave up while we waited for the lock.
            Step::Send(_, reply) if reply.is_closed() => {}
            Step::Send(post, _) => {
                self.admit(post)?;
                self.store.insert(post.queue, &post.message, post.delay)?;
            }
            Step::Claim(owner, room) => {
                return match owner.ended.get() {
                    Some(why) => Err(why.clone().into()),
                    None => claim::claim(&mut self.store, owner, room),
                };
            }
        }
        Ok(Vec::new())
    }

    fn admit(&mut self, post: &Post) -> Result<(), Failure> {
        let (db, size) = (self.store.db, wire::size(&post.message));
        if let Some(max_size) = post.max_size {
            space::check_max_size(db, size, max_size)?;
        }
        let allowance = match &mut self.allowance {
            Some(allowance) => allowance,
            none => none.insert(Allowance::measure(db, self.path)?),
        };
        Ok(allowance.spend(size)?)
    }
}
