//! Which publishes the broker has really taken.
//!
//! The broker confirms an unroutable publish too, after returning it. A return has no sequence
//! number, and lapin hands it out with whichever confirm completes next, one return per confirm.
//! So returns are matched here by what they carry, and a confirm counts only once no return for it
//! can still be waiting inside lapin.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

/// What a return can be recognised by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label(u64);

impl Label {
    /// Two that collide count as twins.
    pub(crate) fn new(routing_key: &str, id: &str) -> Self {
        Self(BuildHasherDefault::<DefaultHasher>::new().hash_one((routing_key, id)))
    }
}

/// A confirm as lapin gives it.
pub(crate) struct Confirm {
    pub(crate) number: u64,
    pub(crate) acked: bool,
    /// A returned message, which may be another publish.
    pub(crate) carried: Option<Label>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Stored,
    Unroutable,
    Refused,
}

struct Entry<T> {
    label: Label,
    returned: bool,
    confirmed: Option<bool>,
    waiter: T,
}

/// The publishes of one channel that have no verdict yet.
pub(crate) struct Confirms<T> {
    next: u64,
    open: BTreeMap<u64, Entry<T>>,
    /// Confirmed publishes that carried a return, so that more may be queued behind it.
    doubtful: Vec<u64>,
}

impl<T> Confirms<T> {
    pub(crate) fn new() -> Self {
        Self { next: 0, open: BTreeMap::new(), doubtful: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }

    /// Whether a return is being traced. Publishing must pause, or the trace might never end.
    pub(crate) fn in_doubt(&self) -> bool {
        !self.doubtful.is_empty()
    }

    pub(crate) fn publish(&mut self, label: Label, waiter: T) -> u64 {
        self.next += 1;
        self.open.insert(self.next, Entry { label, returned: false, confirmed: None, waiter });
        self.next
    }

    /// Takes every confirm that has completed so far, in any order, and gives the verdicts.
    pub(crate) fn confirm(&mut self, confirms: &[Confirm], mut give: impl FnMut(T, Verdict)) {
        for label in confirms.iter().filter_map(|confirm| confirm.carried.as_ref()) {
            // Twins cannot be told apart, so all fail: a false error is safe, a false `Ok` is not.
            let twins = self.open.values_mut().filter(|entry| entry.label == *label);
            twins.for_each(|entry| entry.returned = true);
        }
        let mut decide = |entry: Entry<T>| {
            let verdict = match (entry.returned, entry.confirmed) {
                (true, _) => Verdict::Unroutable,
                (false, Some(true)) => Verdict::Stored,
                (false, _) => Verdict::Refused,
            };
            give(entry.waiter, verdict);
        };
        for confirm in confirms {
            let Some(entry) = self.open.get_mut(&confirm.number) else { continue };
            entry.confirmed = Some(confirm.acked);
            if confirm.carried.is_some() && !entry.returned {
                self.doubtful.push(confirm.number);
            } else {
                self.open.remove(&confirm.number).map(&mut decide);
            }
        }
        if self.doubtful.len() == self.open.len() {
            self.doubtful.drain(..).filter_map(|number| self.open.remove(&number)).for_each(decide);
        }
    }

    pub(crate) fn into_waiters(self) -> impl Iterator<Item = T> {
        self.open.into_values().map(|entry| entry.waiter)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    fn label(number: usize) -> Label {
        Label::new("q", &number.to_string())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        /// The broker here keeps only one rule: a return comes before its own confirm.
        #[test]
        fn each_publish_gets_its_own_verdict_wherever_its_return_lands(
            verdicts in prop::collection::vec(
                prop::sample::select(&[Verdict::Stored, Verdict::Unroutable, Verdict::Refused]),
                1..12,
            ),
            moves in prop::collection::vec((any::<usize>(), any::<bool>()), 24),
        ) {
            let mut confirms = Confirms::new();
            let mut unconfirmed: Vec<_> = verdicts.iter().enumerate()
                .map(|(i, &verdict)| (i, confirms.publish(label(i), i), verdict == Verdict::Unroutable))
                .collect();
            let (mut returns, mut completed, mut given) = (VecDeque::new(), Vec::new(), Vec::new());

            for (pick, look) in moves {
                let Some(pick) = pick.checked_rem(unconfirmed.len()) else { break };
                let (i, number, to_return) = &mut unconfirmed[pick];
                if std::mem::take(to_return) {
                    returns.push_back(label(*i));
                    continue;
                }
                let acked = verdicts[*i] != Verdict::Refused;
                completed.push(Confirm { number: *number, acked, carried: returns.pop_front() });
                unconfirmed.remove(pick);
                if look || unconfirmed.is_empty() {
                    completed.reverse();
                    confirms.confirm(&completed, |i, verdict| given.push((i, verdict)));
                    completed.clear();
                }
            }
            given.sort_by_key(|(i, _)| *i);
            prop_assert_eq!(given, verdicts.into_iter().enumerate().collect::<Vec<_>>());
        }
    }
}
