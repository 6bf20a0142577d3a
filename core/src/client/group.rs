//! Sends one call to many sessions.

use std::{collections::BTreeMap, fmt, sync::Arc};

use parking_lot::{Mutex, MutexGuard};

use super::{Call, Producer, Session};
use crate::error::{ErrorKind, Result};

/// A set of sessions that are called together. Clones share the members. A session that has ended
/// leaves the group.
///
/// ```
/// # use wirecall_core::{self as wirecall, Fault, Group};
/// #[wirecall::contract(crate = wirecall)]
/// pub trait Ticker {
///     #[one_way]
///     async fn price(&self, cents: u64) -> Result<(), Fault>;
/// }
///
/// fn publish(subscribers: &Group, cents: u64) -> wirecall::Result<usize> {
///     subscribers.send(|ticker: TickerClient| ticker.price(cents))
/// }
/// # assert_eq!(publish(&Group::new(), 7).unwrap(), 0);
/// ```
#[derive(Clone, Default)]
pub struct Group(Arc<Mutex<Members>>);

#[derive(Default)]
struct Members {
    by_id: BTreeMap<u64, Session>,
    /// The size above which `add` next removes the sessions that have ended.
    prune_at: usize,
}

impl Group {
    /// A group with no members.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a session, unless it is already a member.
    pub fn add(&self, session: &Session) {
        let mut members = self.0.lock();
        members.by_id.insert(session.id(), session.clone());
        if members.by_id.len() > members.prune_at {
            members.prune();
        }
    }

    /// Removes a session from the group, and leaves it open.
    pub fn remove(&self, id: u64) -> Option<Session> {
        self.0.lock().by_id.remove(&id)
    }

    /// The member with this id.
    pub fn get(&self, id: u64) -> Option<Session> {
        self.0.lock().by_id.get(&id).filter(|session| !session.is_closed()).cloned()
    }

    /// The members, oldest first.
    pub fn sessions(&self) -> Vec<Session> {
        self.pruned().by_id.values().cloned().collect()
    }

    /// Makes a one-way call to each member, and returns the number of members for which it was
    /// queued.
    ///
    /// This never waits. A member that has a whole [`buffer`](crate::Endpoint::buffer) of bytes
    /// still to read is disconnected, so no member misses a call and stays connected. All members
    /// see the calls in the same order, because the group is locked meanwhile. So `call` must not
    /// use the group.
    ///
    /// If the call cannot be made to some member, as when it is too large, the other members still
    /// get it, and this returns that error.
    pub fn send<C: From<Producer>>(&self, call: impl Fn(C) -> Call) -> Result<usize> {
        let (mut queued, mut failure) = (0, None);
        for session in self.pruned().by_id.values() {
            match call(session.client()).post() {
                Ok(()) => queued += 1,
                Err(error) if error.kind() == ErrorKind::Connection => {}
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(queued), Err)
    }

    fn pruned(&self) -> MutexGuard<'_, Members> {
        let mut members = self.0.lock();
        members.prune();
        members
    }
}

impl Members {
    fn prune(&mut self) {
        self.by_id.retain(|_, session| !session.is_closed());
        self.prune_at = 2 * self.by_id.len();
    }
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.sessions().iter().map(Session::id)).finish()
    }
}
