//! Matches publisher confirms and `basic.return`s to publishes. It does no I/O.
//!
//! The broker confirms an unroutable publish too, after returning it. A return has no sequence
//! number, and lapin attaches it to whichever confirm completes next, one return per confirm. So
//! this module matches returns by routing key and message id, and accepts a confirm only once no
//! return for its publish can still be queued inside lapin.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

/// A hash of a publish's routing key and message id, by which its return is recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReturnKey(u64);

impl ReturnKey {
    /// A hash collision is harmless: the two publishes are treated as having the same key and id.
    pub(crate) fn new(routing_key: &str, id: &str) -> Self {
        Self(BuildHasherDefault::<DefaultHasher>::new().hash_one((routing_key, id)))
    }
}

/// A publisher confirm, as lapin reports it.
pub(crate) struct Confirm {
    pub(crate) number: u64,
    pub(crate) acked: bool,
    /// The return that lapin attached to this confirm. It may belong to a different publish.
    pub(crate) attached_return: Option<ReturnKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PublishOutcome {
    Stored,
    Unroutable,
    Refused,
}

struct PendingPublish<T> {
    return_key: ReturnKey,
    returned: bool,
    confirmed: Option<bool>,
    waiter: T,
}

/// The publishes on one channel whose outcome is not known yet.
pub(crate) struct ConfirmTracker<T> {
    next: u64,
    pending: BTreeMap<u64, PendingPublish<T>>,
    /// Publishes whose confirm came with another publish's return. Their own return may still be
    /// queued behind that one.
    ambiguous: Vec<u64>,
}

impl<T> ConfirmTracker<T> {
    pub(crate) fn new() -> Self {
        Self { next: 0, pending: BTreeMap::new(), ambiguous: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.pending.len()
    }

    /// Whether some confirmed publishes may still get a return. Publishing must pause until that is
    /// resolved, or it might never be.
    pub(crate) fn has_ambiguous(&self) -> bool {
        !self.ambiguous.is_empty()
    }

    /// Registers a publish, and returns its sequence number.
    pub(crate) fn publish(&mut self, return_key: ReturnKey, waiter: T) -> u64 {
        self.next += 1;
        self.pending.insert(
            self.next,
            PendingPublish { return_key, returned: false, confirmed: None, waiter },
        );
        self.next
    }

    /// Applies all confirms that have completed so far, in any order. Calls `report` for each
    /// publish whose outcome is now known.
    pub(crate) fn confirm(
        &mut self,
        confirms: &[Confirm],
        mut report: impl FnMut(T, PublishOutcome),
    ) {
        for return_key in confirms.iter().filter_map(|confirm| confirm.attached_return.as_ref()) {
            // Publishes with the same key cannot be told apart, so all of them fail. A false error
            // is safe, and a false `Ok` is not.
            let matching =
                self.pending.values_mut().filter(|entry| entry.return_key == *return_key);
            matching.for_each(|entry| entry.returned = true);
        }
        let mut decide = |entry: PendingPublish<T>| {
            let outcome = match (entry.returned, entry.confirmed) {
                (true, _) => PublishOutcome::Unroutable,
                (false, Some(true)) => PublishOutcome::Stored,
                (false, _) => PublishOutcome::Refused,
            };
            report(entry.waiter, outcome);
        };
        for confirm in confirms {
            let Some(entry) = self.pending.get_mut(&confirm.number) else { continue };
            entry.confirmed = Some(confirm.acked);
            if confirm.attached_return.is_some() && !entry.returned {
                self.ambiguous.push(confirm.number);
            } else {
                self.pending.remove(&confirm.number).map(&mut decide);
            }
        }
        if self.ambiguous.len() == self.pending.len() {
            self.ambiguous
                .drain(..)
                .filter_map(|number| self.pending.remove(&number))
                .for_each(decide);
        }
    }

    pub(crate) fn into_waiters(self) -> impl Iterator<Item = T> {
        self.pending.into_values().map(|entry| entry.waiter)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    fn return_key(number: usize) -> ReturnKey {
        ReturnKey::new("q", &number.to_string())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// The simulated broker guarantees only that a return comes before the confirm of the same
        /// publish.
        #[test]
        fn each_publish_gets_its_own_outcome_whichever_confirm_carries_its_return(
            outcomes in prop::collection::vec(
                prop::sample::select(&[PublishOutcome::Stored, PublishOutcome::Unroutable, PublishOutcome::Refused]),
                1..12,
            ),
            moves in prop::collection::vec((any::<usize>(), any::<bool>()), 24),
        ) {
            let mut confirms = ConfirmTracker::new();
            let mut unconfirmed: Vec<_> = outcomes.iter().enumerate()
                .map(|(i, &outcome)| (i, confirms.publish(return_key(i), i), outcome == PublishOutcome::Unroutable))
                .collect();
            let (mut returns, mut completed, mut reported) = (VecDeque::new(), Vec::new(), Vec::new());

            for (pick, apply_now) in moves {
                let Some(pick) = pick.checked_rem(unconfirmed.len()) else { break };
                let (i, number, to_return) = &mut unconfirmed[pick];
                if std::mem::take(to_return) {
                    returns.push_back(return_key(*i));
                    continue;
                }
                let acked = outcomes[*i] != PublishOutcome::Refused;
                completed.push(Confirm { number: *number, acked, attached_return: returns.pop_front() });
                unconfirmed.remove(pick);
                if apply_now || unconfirmed.is_empty() {
                    completed.reverse();
                    confirms.confirm(&completed, |i, outcome| reported.push((i, outcome)));
                    completed.clear();
                }
            }
            reported.sort_by_key(|(i, _)| *i);
            prop_assert_eq!(reported, outcomes.into_iter().enumerate().collect::<Vec<_>>());
        }
    }
}
