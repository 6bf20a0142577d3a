//! Which of a session's calls runs next. No I/O.

use std::collections::{HashMap, VecDeque, hash_map::Entry};

use wirecall_core::Bytes;

/// What a call asks of the order.
#[derive(Clone, Debug, Default)]
pub(super) struct Claim {
    /// Calls in one lane run one at a time.
    pub(super) lane: Option<Bytes>,
    /// The contract that its success starts.
    pub(super) starts: Option<&'static str>,
    /// The contract that must have been started.
    pub(super) needs: Option<&'static str>,
    /// It runs after all that came before it, and nothing runs after it.
    pub(super) is_last: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Run,
    NotStarted,
    Ended,
}

pub(super) struct Order<J> {
    arrivals: VecDeque<(Claim, J)>,
    /// Those whose lane has come free.
    ready: VecDeque<(Claim, J)>,
    /// Those that came when the session took no more.
    late: VecDeque<(Claim, J)>,
    /// Each lane that is taken, with those that wait for it.
    lanes: HashMap<Bytes, VecDeque<(Claim, J)>>,
    /// How many have left the arrivals to run, and are not done.
    admitted: usize,
    /// How many of those may start a contract.
    starting: usize,
    started: Vec<&'static str>,
    has_its_last: bool,
}

impl<J> Order<J> {
    pub(super) fn new() -> Self {
        let (arrivals, ready, late, lanes, admitted, starting, started, has_its_last) =
            Default::default();
        Self { arrivals, ready, late, lanes, admitted, starting, started, has_its_last }
    }

    /// One that comes after the last is refused at once, as an earlier one may be waiting for it.
    pub(super) fn push(&mut self, claim: Claim, job: J, is_late: bool) {
        if is_late || self.has_its_last {
            return self.late.push_back((claim, job));
        }
        self.has_its_last = claim.is_last;
        self.arrivals.push_back((claim, job));
    }

    /// Refuses all that has not been admitted.
    pub(super) fn end(&mut self) {
        self.has_its_last = true;
        self.late.append(&mut self.arrivals);
    }

    /// One that is to run must be reported [`done`](Self::done).
    pub(super) fn next(&mut self) -> Option<(Verdict, Claim, J)> {
        if let Some((claim, job)) = self.late.pop_front() {
            return Some((Verdict::Ended, claim, job));
        }
        if let Some((claim, job)) = self.ready.pop_front() {
            return Some((Verdict::Run, claim, job));
        }
        loop {
            let (claim, _) = self.arrivals.front()?;
            let is_early = claim.needs.is_some_and(|contract| !self.started.contains(&contract));
            if (is_early && self.starting > 0) || (claim.is_last && self.admitted > 0) {
                return None;
            }
            let (claim, job) = self.arrivals.pop_front()?;
            if is_early {
                return Some((Verdict::NotStarted, claim, job));
            }
            self.admitted += 1;
            self.starting += usize::from(claim.starts.is_some());
            match claim.lane.clone().map(|lane| self.lanes.entry(lane)) {
                Some(Entry::Occupied(lane)) => lane.into_mut().push_back((claim, job)),
                free => {
                    free.map(Entry::or_default);
                    return Some((Verdict::Run, claim, job));
                }
            }
        }
    }

    pub(super) fn done(&mut self, claim: Claim, has_succeeded: bool) {
        self.admitted -= 1;
        if let Some(contract) = claim.starts {
            self.starting -= 1;
            if has_succeeded && !self.started.contains(&contract) {
                self.started.push(contract);
            }
        }
        if let Some(Entry::Occupied(mut lane)) = claim.lane.map(|lane| self.lanes.entry(lane)) {
            match lane.get_mut().pop_front() {
                Some(next) => self.ready.push_back(next),
                None => _ = lane.remove(),
            }
        }
    }

    pub(super) fn shrink(&mut self) {
        self.arrivals.shrink_to_fit();
        self.ready.shrink_to_fit();
        self.late.shrink_to_fit();
        self.lanes.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, option, prelude::*};

    use super::*;

    fn claim() -> impl Strategy<Value = Claim> {
        (option::of(0..2u8), 0..12u8).prop_map(|(lane, role)| Claim {
            lane: lane.map(|lane| vec![lane].into()),
            starts: (role < 2).then_some("Chat"),
            needs: (role > 6).then_some("Chat"),
            is_last: role == 11,
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_call_leaves_once_and_none_runs_out_of_turn(
            claims in vec(claim(), 0..20),
            endings in vec(any::<(prop::sample::Index, bool)>(), 20),
        ) {
            let mut order = Order::new();
            claims.iter().cloned().zip(0..).for_each(|(claim, place)| order.push(claim, place, false));
            let (mut running, mut left) = (Vec::new(), vec![false; claims.len()]);
            let (mut has_started, mut has_ended, mut endings) = (false, false, endings.into_iter());
            loop {
                while let Some((verdict, claim, place)) = order.next() {
                    match verdict {
                        Verdict::Run => {
                            prop_assert!(!has_ended && (has_started || claim.needs.is_none()));
                            let waits_for = |earlier: &usize| {
                                claim.is_last
                                    || (claim.lane.is_some() && claims[*earlier].lane == claim.lane)
                            };
                            prop_assert!((0..place).filter(waits_for).all(|earlier| left[earlier]));
                            has_ended = claim.is_last;
                            running.push((claim, place));
                            continue;
                        }
                        Verdict::NotStarted => prop_assert!(!has_started),
                        Verdict::Ended => prop_assert!(claims[..place].iter().any(|it| it.is_last)),
                    }
                    prop_assert!(!std::mem::replace(&mut left[place], true));
                }
                let Some((index, has_succeeded)) = endings.next().filter(|_| !running.is_empty())
                else {
                    break;
                };
                let (claim, place): (Claim, usize) = running.swap_remove(index.index(running.len()));
                has_started |= claim.starts.is_some() && has_succeeded;
                prop_assert!(!std::mem::replace(&mut left[place], true));
                order.done(claim, has_succeeded);
            }
            prop_assert!(left.into_iter().all(|has_left| has_left) && order.lanes.is_empty());
        }
    }
}
