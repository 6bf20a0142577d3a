//! Decides which of a session's incoming calls runs next. This module does no I/O.

use std::collections::{HashMap, VecDeque, hash_map::Entry};

use wirecall_core::Bytes;

/// The ordering constraints of one call.
#[derive(Clone, Debug, Default)]
pub(super) struct Constraints {
    /// Calls with the same key run one at a time, in order.
    pub(super) key: Option<Bytes>,
    /// The contract whose session this call starts, if it succeeds.
    pub(super) starts: Option<&'static str>,
    /// The contract whose session must have started before this call can run.
    pub(super) needs: Option<&'static str>,
    /// The call ends the session: it runs after all earlier calls, and no call runs after it.
    pub(super) is_last: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Decision {
    Run,
    /// Refuse the call, because no call has started its contract's session.
    NotStarted,
    /// Refuse the call, because the session is ending.
    Ended,
}

pub(super) struct Scheduler<J> {
    /// The calls that are not yet admitted, in order of arrival.
    waiting: VecDeque<(Constraints, J)>,
    /// Admitted calls whose key has become free.
    ready: VecDeque<(Constraints, J)>,
    /// Calls that must be refused because the session is ending.
    rejected: VecDeque<(Constraints, J)>,
    /// Each key that is in use, with the calls that wait for it.
    keys: HashMap<Bytes, VecDeque<(Constraints, J)>>,
    /// How many calls have been admitted and are not done.
    admitted: usize,
    /// How many of the admitted calls may start a contract's session.
    starting: usize,
    started: Vec<&'static str>,
    /// Whether new calls are refused.
    is_ended: bool,
}

impl<J> Scheduler<J> {
    pub(super) fn new() -> Self {
        let (waiting, ready, rejected, keys, admitted, starting, started, is_ended) =
            Default::default();
        Self { waiting, ready, rejected, keys, admitted, starting, started, is_ended }
    }

    /// Adds a call. A call that arrives after the session's last call is refused at once, because
    /// an earlier call may be waiting for its answer.
    pub(super) fn push(&mut self, constraints: Constraints, job: J, is_late: bool) {
        if is_late || self.is_ended {
            return self.rejected.push_back((constraints, job));
        }
        self.is_ended = constraints.is_last;
        self.waiting.push_back((constraints, job));
    }

    /// Refuses every call that has not been admitted, and all later calls.
    pub(super) fn end(&mut self) {
        self.is_ended = true;
        self.rejected.append(&mut self.waiting);
    }

    /// Returns the next call to run or refuse. After running a call, report it with
    /// [`done`](Self::done).
    pub(super) fn next(&mut self) -> Option<(Decision, Constraints, J)> {
        if let Some((constraints, job)) = self.rejected.pop_front() {
            return Some((Decision::Ended, constraints, job));
        }
        if let Some((constraints, job)) = self.ready.pop_front() {
            return Some((Decision::Run, constraints, job));
        }
        loop {
            let (constraints, _) = self.waiting.front()?;
            let is_not_started =
                constraints.needs.is_some_and(|contract| !self.started.contains(&contract));
            if (is_not_started && self.starting > 0) || (constraints.is_last && self.admitted > 0) {
                return None;
            }
            let (constraints, job) = self.waiting.pop_front()?;
            if is_not_started {
                return Some((Decision::NotStarted, constraints, job));
            }
            self.admitted += 1;
            self.starting += usize::from(constraints.starts.is_some());
            match constraints.key.clone().map(|key| self.keys.entry(key)) {
                Some(Entry::Occupied(key)) => key.into_mut().push_back((constraints, job)),
                free => {
                    free.map(Entry::or_default);
                    return Some((Decision::Run, constraints, job));
                }
            }
        }
    }

    pub(super) fn done(&mut self, constraints: Constraints, has_succeeded: bool) {
        self.admitted -= 1;
        if let Some(contract) = constraints.starts {
            self.starting -= 1;
            if has_succeeded && !self.started.contains(&contract) {
                self.started.push(contract);
            }
        }
        if let Some(Entry::Occupied(mut key)) = constraints.key.map(|key| self.keys.entry(key)) {
            match key.get_mut().pop_front() {
                Some(next) => self.ready.push_back(next),
                None => _ = key.remove(),
            }
        }
    }

    pub(super) fn shrink(&mut self) {
        self.waiting.shrink_to_fit();
        self.ready.shrink_to_fit();
        self.rejected.shrink_to_fit();
        self.keys.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*};

    use super::*;

    fn constraints() -> impl Strategy<Value = Constraints> {
        (option::of(0..2u8), 0..12u8).prop_map(|(key, role)| Constraints {
            key: key.map(|key| vec![key].into()),
            starts: (role < 2).then_some("Chat"),
            needs: (role > 6).then_some("Chat"),
            is_last: role == 11,
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_call_is_decided_once_and_none_runs_out_of_order(
            all_constraints in vec(constraints(), 0..20),
            completions in vec(any::<(prop::sample::Index, bool)>(), 20),
        ) {
            let mut scheduler = Scheduler::new();
            all_constraints.iter().cloned().zip(0..).for_each(|(constraints, position)| scheduler.push(constraints, position, false));
            let (mut running, mut is_done) = (Vec::new(), vec![false; all_constraints.len()]);
            let (mut has_started, mut has_ended, mut completions) = (false, false, completions.into_iter());
            loop {
                while let Some((decision, constraints, position)) = scheduler.next() {
                    match decision {
                        Decision::Run => {
                            prop_assert!(!has_ended && (has_started || constraints.needs.is_none()));
                            let waits_for = |earlier: &usize| {
                                constraints.is_last
                                    || (constraints.key.is_some() && all_constraints[*earlier].key == constraints.key)
                            };
                            prop_assert!((0..position).filter(waits_for).all(|earlier| is_done[earlier]));
                            has_ended = constraints.is_last;
                            running.push((constraints, position));
                            continue;
                        }
                        Decision::NotStarted => prop_assert!(!has_started),
                        Decision::Ended => prop_assert!(all_constraints[..position].iter().any(|it| it.is_last)),
                    }
                    prop_assert!(!std::mem::replace(&mut is_done[position], true));
                }
                let Some((index, has_succeeded)) = completions.next().filter(|_| !running.is_empty())
                else {
                    break;
                };
                let (constraints, position): (Constraints, usize) = running.swap_remove(index.index(running.len()));
                has_started |= constraints.starts.is_some() && has_succeeded;
                prop_assert!(!std::mem::replace(&mut is_done[position], true));
                scheduler.done(constraints, has_succeeded);
            }
            prop_assert!(is_done.into_iter().all(|is_done| is_done) && scheduler.keys.is_empty());
        }
    }
}
