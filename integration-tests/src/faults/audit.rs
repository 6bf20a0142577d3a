//! The judgement of a ledger. It knows nothing but the events.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use super::ledger::{Event, What};
use super::plan::Guarantee;

const IDS_SHOWN: usize = 10;

/// A broken promise. The numbers are the ids of messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    /// These were accepted, and neither handled nor found in the dead-letter queue.
    Lost(Vec<u32>),
    /// Each first succeeded after a later message of its key.
    OutOfOrder(Vec<u32>),
    /// These started twice under at most once.
    RanTwice(Vec<u32>),
    /// These were parked as `crashed`, though no message here kills a worker.
    ParkedAsCrashed(Vec<u32>),
    /// These were parked under at least once, though they would have succeeded.
    ParkedNeedlessly(Vec<u32>),
    /// The run went wrong in another way: traffic stood still, or a worker died by itself.
    Breakdown(String),
}

impl Violation {
    pub(super) fn ids(&self) -> &[u32] {
        match self {
            Self::Lost(ids)
            | Self::OutOfOrder(ids)
            | Self::RanTwice(ids)
            | Self::ParkedAsCrashed(ids)
            | Self::ParkedNeedlessly(ids) => ids,
            Self::Breakdown(_) => &[],
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self {
            Self::Lost(_) => "lost",
            Self::OutOfOrder(_) => "out of order",
            Self::RanTwice(_) => "run twice",
            Self::ParkedAsCrashed(_) => "dead-lettered as crashed",
            Self::ParkedNeedlessly(_) => "dead-lettered needlessly",
            Self::Breakdown(text) => return f.write_str(text),
        };
        let ids = self.ids();
        write!(f, "{} {what}, starting with {:?}", ids.len(), &ids[..ids.len().min(IDS_SHOWN)])
    }
}

/// The counts of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Messages whose send returned `Ok`.
    pub accepted: usize,
    /// Sends that failed, and may have stored their message all the same.
    pub in_doubt: usize,
    /// Messages that succeeded.
    pub handled: usize,
    /// Messages that were found in the dead-letter queue.
    pub parked: usize,
    /// Successes after a message's first.
    pub duplicates: usize,
    /// Accepted messages that have come to no end. At most once allows a few.
    pub lost: usize,
    /// Messages that first succeeded after a later one of their key. At most once allows that.
    pub out_of_order: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Trail {
    accepted: bool,
    doomed: bool,
    started: bool,
    succeeded: bool,
    parked: bool,
}

#[derive(Debug)]
pub(super) struct Audit {
    guarantee: Guarantee,
    /// By id.
    trails: Vec<Trail>,
    /// Accepted messages that have yet to succeed, or under at most once to start.
    open: BTreeSet<u32>,
    /// Accepted messages that have yet to be found in the dead-letter queue.
    open_doomed: BTreeSet<u32>,
    /// The highest id that has succeeded, by key. A key's messages are sent in the order of ids.
    newest: HashMap<u32, u32>,
    out_of_order: Vec<u32>,
    ran_twice: BTreeSet<u32>,
    crashed: BTreeSet<u32>,
    totals: Totals,
}

impl Audit {
    pub(super) fn new(guarantee: Guarantee) -> Self {
        Self {
            guarantee,
            trails: Vec::new(),
            open: BTreeSet::new(),
            open_doomed: BTreeSet::new(),
            newest: HashMap::new(),
            out_of_order: Vec::new(),
            ran_twice: BTreeSet::new(),
            crashed: BTreeSet::new(),
            totals: Totals::default(),
        }
    }

    pub(super) fn note(&mut self, Event { what, id, key, .. }: Event) {
        if what == What::Launched {
            return;
        }
        self.trails.resize(self.trails.len().max(id as usize + 1), Trail::default());
        let trail = &mut self.trails[id as usize];
        match what {
            What::Launched => {}
            What::InDoubt => self.totals.in_doubt += 1,
            What::Accepted | What::AcceptedDoomed => {
                (trail.accepted, trail.doomed) = (true, what == What::AcceptedDoomed);
                self.totals.accepted += 1;
            }
            What::Started => {
                if trail.started && self.guarantee == Guarantee::AtMostOnce {
                    self.ran_twice.insert(id);
                }
                trail.started = true;
            }
            What::Succeeded if trail.succeeded => self.totals.duplicates += 1,
            What::Succeeded => {
                trail.succeeded = true;
                self.totals.handled += 1;
                match key.map(|key| self.newest.entry(key).or_default()) {
                    Some(newest) if *newest > id => self.out_of_order.push(id),
                    Some(newest) => *newest = id,
                    None => {}
                }
            }
            What::Parked | What::ParkedAsCrashed => {
                self.totals.parked += usize::from(!trail.parked);
                trail.parked = true;
                if what == What::ParkedAsCrashed {
                    self.crashed.insert(id);
                }
            }
        }

        // A handler can finish before its producer hears that the message was accepted.
        if trail.accepted {
            let ran = match self.guarantee {
                Guarantee::AtLeastOnce => trail.succeeded,
                Guarantee::AtMostOnce => trail.started && !trail.doomed,
            };
            let open = if trail.doomed { &mut self.open_doomed } else { &mut self.open };
            if ran || trail.parked {
                open.remove(&id);
            } else {
                open.insert(id);
            }
        }
    }

    pub(super) fn totals(&self) -> Totals {
        let lost = self.open.len() + self.open_doomed.len();
        Totals { lost, out_of_order: self.out_of_order.len(), ..self.totals }
    }

    /// How many accepted messages have yet to succeed.
    pub(super) fn backlog(&self) -> usize {
        self.open.len()
    }

    /// Whether every accepted message below `id` has succeeded, if it ever will.
    pub(super) fn is_done_below(&self, id: u32) -> bool {
        self.open.first().is_none_or(|&oldest| oldest >= id)
    }

    pub(super) fn awaits_dead_letters(&self) -> bool {
        !self.open_doomed.is_empty()
    }

    /// What is wrong if the run ends here, and was allowed to lose so many messages.
    pub(super) fn violations(&self, allowed_loss: usize) -> Vec<Violation> {
        let lost: Vec<_> = self.open.union(&self.open_doomed).copied().collect();
        let mut found = vec![
            Violation::RanTwice(self.ran_twice.iter().copied().collect()),
            Violation::ParkedAsCrashed(self.crashed.iter().copied().collect()),
        ];
        // Dead letters are so few that all of them would fit in the allowance.
        let doomed = self.trails.iter().filter(|trail| trail.doomed).count();
        if lost.len() > allowed_loss || self.open_doomed.len() * 2 > doomed {
            found.push(Violation::Lost(lost));
        }
        if self.guarantee == Guarantee::AtLeastOnce {
            let needless = self.trails.iter().zip(0..).filter(|(it, _)| it.parked && !it.doomed);
            found.push(Violation::ParkedNeedlessly(needless.map(|(_, id)| id).collect()));
            found.push(Violation::OutOfOrder(self.out_of_order.clone()));
        }
        found.retain(|violation| !violation.ids().is_empty());
        found
    }
}

#[cfg(test)]
mod tests {
    use Guarantee::{AtLeastOnce, AtMostOnce};
    use What::{Accepted, AcceptedDoomed, InDoubt, Parked, ParkedAsCrashed, Started, Succeeded};

    use super::*;

    /// Ids from 10 to 19 have one key, those from 20 to 29 another, and the lowest have none.
    fn audit(guarantee: Guarantee, events: &[(What, u32)]) -> Audit {
        let mut audit = Audit::new(guarantee);
        for &(what, id) in events {
            audit.note(Event { what, id, key: (id >= 10).then_some(id / 10), author: 0 });
        }
        audit
    }

    #[test]
    fn an_accepted_message_that_only_started_is_lost() {
        let events = [(Accepted, 1), (Started, 1), (Succeeded, 2), (Accepted, 2), (InDoubt, 3)];
        assert_eq!(audit(AtLeastOnce, &events).violations(0), [Violation::Lost(vec![1])]);
    }

    #[test]
    fn a_doomed_message_is_lost_until_it_is_found_parked() {
        let events = [(AcceptedDoomed, 1), (AcceptedDoomed, 2), (Started, 1), (Parked, 2)];
        assert_eq!(audit(AtLeastOnce, &events).violations(0), [Violation::Lost(vec![1])]);
    }

    #[test]
    fn a_first_success_behind_a_later_one_of_its_key_is_out_of_order() {
        let events = [22, 10, 12, 2, 1, 11].map(|id| (Succeeded, id));
        assert_eq!(audit(AtLeastOnce, &events).violations(0), [Violation::OutOfOrder(vec![11])]);
    }

    #[test]
    fn a_late_duplicate_is_counted_and_is_in_order() {
        let audit = audit(AtLeastOnce, &[10, 11, 10, 12].map(|id| (Succeeded, id)));
        assert_eq!((audit.violations(0), audit.totals().duplicates), (vec![], 1));
    }

    #[test]
    fn a_second_start_breaks_only_at_most_once() {
        let events = [(Accepted, 1), (Started, 1), (Started, 2), (Started, 1), (Succeeded, 1)];
        assert_eq!(audit(AtMostOnce, &events).violations(0), [Violation::RanTwice(vec![1])]);
        assert_eq!(audit(AtLeastOnce, &events).violations(0), []);
    }

    #[test]
    fn at_most_once_may_lose_only_its_allowance() {
        let audit = audit(AtMostOnce, &[(Accepted, 1), (Accepted, 2), (Accepted, 3), (Started, 3)]);
        assert_eq!(audit.violations(2), []);
        assert_eq!(audit.violations(1), [Violation::Lost(vec![1, 2])]);
    }

    #[test]
    fn at_most_once_may_not_drop_its_dead_letters() {
        let mut events = [1, 2, 3].map(|id| [(AcceptedDoomed, id), (Started, id)]).concat();
        events.push((Parked, 1));
        assert_eq!(audit(AtMostOnce, &events).violations(9), [Violation::Lost(vec![2, 3])]);
        events.push((Parked, 2));
        assert_eq!(audit(AtMostOnce, &events).violations(9), []);
    }

    #[test]
    fn parking_a_good_message_or_blaming_a_crash_is_caught() {
        let events = [(Accepted, 1), (Parked, 1), (AcceptedDoomed, 2), (ParkedAsCrashed, 2)];
        let expected = [Violation::ParkedAsCrashed(vec![2]), Violation::ParkedNeedlessly(vec![1])];
        assert_eq!(audit(AtLeastOnce, &events).violations(0), expected);
    }
}
