//! Checks a history against the delivery guarantee. It uses nothing but the history's events.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use super::history::{Event, EventKind};
use super::plan::Guarantee;

const IDS_SHOWN: usize = 10;

/// A violation of the guarantee. The numbers are message ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    /// These messages were accepted, but neither succeeded nor reached the dead-letter queue.
    Lost(Vec<u32>),
    /// Each of these messages first succeeded after a later message of its key.
    OutOfOrder(Vec<u32>),
    /// These messages started twice under at most once.
    RanTwice(Vec<u32>),
    /// These messages were dead-lettered as `crashed`, although no message in this suite kills a
    /// worker.
    DeadLetteredAsCrashed(Vec<u32>),
    /// These messages were dead-lettered under at least once, although they would have succeeded.
    DeadLetteredNeedlessly(Vec<u32>),
    /// The run failed in another way, such as a stall or a worker that died by itself.
    RunFailed(String),
}

impl Violation {
    pub(super) fn ids(&self) -> &[u32] {
        match self {
            Self::Lost(ids)
            | Self::OutOfOrder(ids)
            | Self::RanTwice(ids)
            | Self::DeadLetteredAsCrashed(ids)
            | Self::DeadLetteredNeedlessly(ids) => ids,
            Self::RunFailed(_) => &[],
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self::Lost(_) => "lost",
            Self::OutOfOrder(_) => "out of order",
            Self::RanTwice(_) => "run twice",
            Self::DeadLetteredAsCrashed(_) => "dead-lettered as crashed",
            Self::DeadLetteredNeedlessly(_) => "dead-lettered needlessly",
            Self::RunFailed(text) => return f.write_str(text),
        };
        let ids = self.ids();
        write!(f, "{} {kind}, starting with {:?}", ids.len(), &ids[..ids.len().min(IDS_SHOWN)])
    }
}

/// The counts of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Messages whose send returned `Ok`.
    pub accepted: usize,
    /// Sends that returned an error, and may still have stored their message.
    pub in_doubt: usize,
    /// Messages that succeeded.
    pub handled: usize,
    /// Messages that were found in the dead-letter queue.
    pub dead_lettered: usize,
    /// Successes after a message's first.
    pub duplicates: usize,
    /// Accepted messages that neither succeeded nor were dead-lettered. At most once allows a few.
    pub lost: usize,
    /// Messages that first succeeded after a later one of their key. At most once allows that.
    pub out_of_order: usize,
}

/// What the history has shown about one message.
#[derive(Clone, Copy, Debug, Default)]
struct MessageState {
    accepted: bool,
    poison: bool,
    started: bool,
    succeeded: bool,
    dead_lettered: bool,
}

#[derive(Debug)]
pub(super) struct Audit {
    guarantee: Guarantee,
    /// The state of each message, indexed by id.
    messages: Vec<MessageState>,
    /// The messages of the blocked keys have this id and the higher ones.
    first_blocked_id: u32,
    /// Accepted ordinary messages that have yet to succeed, or under at most once to start.
    pending: BTreeSet<u32>,
    /// Accepted messages of the blocked keys that have yet to succeed.
    pending_blocked: BTreeSet<u32>,
    /// Accepted poison messages that have not yet been found in the dead-letter queue.
    pending_poison: BTreeSet<u32>,
    /// The highest id that has succeeded, by key. A key's messages are sent in the order of ids.
    highest_id: HashMap<u32, u32>,
    out_of_order: Vec<u32>,
    ran_twice: BTreeSet<u32>,
    crashed: BTreeSet<u32>,
    totals: Totals,
}

impl Audit {
    pub(super) fn new(guarantee: Guarantee, first_blocked_id: u32) -> Self {
        Self {
            guarantee,
            messages: Vec::new(),
            first_blocked_id,
            pending: BTreeSet::new(),
            pending_blocked: BTreeSet::new(),
            pending_poison: BTreeSet::new(),
            highest_id: HashMap::new(),
            out_of_order: Vec::new(),
            ran_twice: BTreeSet::new(),
            crashed: BTreeSet::new(),
            totals: Totals::default(),
        }
    }

    pub(super) fn record(&mut self, Event { kind, id, key, .. }: Event) {
        if kind == EventKind::Launched {
            return;
        }
        self.messages.resize(self.messages.len().max(id as usize + 1), MessageState::default());
        let state = &mut self.messages[id as usize];
        match kind {
            EventKind::Launched => {}
            EventKind::InDoubt => self.totals.in_doubt += 1,
            EventKind::Accepted | EventKind::AcceptedPoison => {
                (state.accepted, state.poison) = (true, kind == EventKind::AcceptedPoison);
                self.totals.accepted += 1;
            }
            EventKind::Started => {
                if state.started && self.guarantee == Guarantee::AtMostOnce {
                    self.ran_twice.insert(id);
                }
                state.started = true;
            }
            EventKind::Succeeded if state.succeeded => self.totals.duplicates += 1,
            EventKind::Succeeded => {
                state.succeeded = true;
                self.totals.handled += 1;
                match key.map(|key| self.highest_id.entry(key).or_default()) {
                    Some(highest_id) if *highest_id > id => self.out_of_order.push(id),
                    Some(highest_id) => *highest_id = id,
                    None => {}
                }
            }
            EventKind::DeadLettered | EventKind::DeadLetteredAsCrashed => {
                self.totals.dead_lettered += usize::from(!state.dead_lettered);
                state.dead_lettered = true;
                if kind == EventKind::DeadLetteredAsCrashed {
                    self.crashed.insert(id);
                }
            }
        }

        // A handler can finish before its producer hears that the message was accepted.
        if state.accepted {
            let ran = match self.guarantee {
                Guarantee::AtLeastOnce => state.succeeded,
                Guarantee::AtMostOnce => state.started && !state.poison,
            };
            let pending = if state.poison {
                &mut self.pending_poison
            } else if id >= self.first_blocked_id {
                &mut self.pending_blocked
            } else {
                &mut self.pending
            };
            if ran || state.dead_lettered {
                pending.remove(&id);
            } else {
                pending.insert(id);
            }
        }
    }

    pub(super) fn totals(&self) -> Totals {
        let lost = self.pending.len() + self.pending_poison.len() + self.pending_blocked.len();
        Totals { lost, out_of_order: self.out_of_order.len(), ..self.totals }
    }

    /// How many accepted ordinary messages have yet to succeed.
    pub(super) fn backlog(&self) -> usize {
        self.pending.len()
    }

    /// Whether every accepted ordinary message below `id` has succeeded, if it ever will.
    pub(super) fn is_done_below(&self, id: u32) -> bool {
        self.pending.first().is_none_or(|&oldest| oldest >= id)
    }

    pub(super) fn awaits_dead_letters(&self) -> bool {
        !self.pending_poison.is_empty()
    }

    /// Returns the violations if the run ends here, given that it may lose `allowed_loss` messages.
    pub(super) fn violations(&self, allowed_loss: usize) -> Vec<Violation> {
        let lost: Vec<_> = self
            .pending
            .union(&self.pending_poison)
            .chain(&self.pending_blocked)
            .copied()
            .collect();
        let mut found = vec![
            Violation::RanTwice(self.ran_twice.iter().copied().collect()),
            Violation::DeadLetteredAsCrashed(self.crashed.iter().copied().collect()),
        ];
        // Poison messages are so few that all of them would fit in the allowed loss, so losing more
        // than half of them is a violation by itself.
        let poison = self.messages.iter().filter(|state| state.poison).count();
        if lost.len() > allowed_loss || self.pending_poison.len() * 2 > poison {
            found.push(Violation::Lost(lost));
        }
        if self.guarantee == Guarantee::AtLeastOnce {
            let needless =
                self.messages.iter().zip(0..).filter(|(it, _)| it.dead_lettered && !it.poison);
            found.push(Violation::DeadLetteredNeedlessly(needless.map(|(_, id)| id).collect()));
            found.push(Violation::OutOfOrder(self.out_of_order.clone()));
        }
        found.retain(|violation| !violation.ids().is_empty());
        found
    }
}

#[cfg(test)]
mod tests {
    use EventKind::{
        Accepted, AcceptedPoison, DeadLettered, DeadLetteredAsCrashed, InDoubt, Started, Succeeded,
    };
    use Guarantee::{AtLeastOnce, AtMostOnce};

    use super::*;

    /// Ids from 10 to 19 have one key, those from 20 to 29 another, and the lowest have none. Those
    /// from 30 on belong to blocked keys.
    fn audit(guarantee: Guarantee, events: &[(EventKind, u32)]) -> Audit {
        let mut audit = Audit::new(guarantee, 30);
        for &(kind, id) in events {
            audit.record(Event { kind, id, key: (id >= 10).then_some(id / 10), writer: 0 });
        }
        audit
    }

    #[test]
    fn an_accepted_message_that_only_started_is_lost() {
        let events = [(Accepted, 1), (Started, 1), (Succeeded, 2), (Accepted, 2), (InDoubt, 3)];
        assert_eq!(audit(AtLeastOnce, &events).violations(0), [Violation::Lost(vec![1])]);
    }

    #[test]
    fn a_poison_message_is_lost_until_it_is_found_in_the_dead_letter_queue() {
        let events = [(AcceptedPoison, 1), (AcceptedPoison, 2), (Started, 1), (DeadLettered, 2)];
        assert_eq!(audit(AtLeastOnce, &events).violations(0), [Violation::Lost(vec![1])]);
    }

    #[test]
    fn a_first_success_behind_a_later_one_of_its_key_is_out_of_order() {
        let events = [22, 10, 12, 2, 1, 11].map(|id| (Succeeded, id));
        assert_eq!(audit(AtLeastOnce, &events).violations(0), [Violation::OutOfOrder(vec![11])]);
    }

    #[test]
    fn a_blocked_key_is_no_backlog_but_is_lost_unless_it_drains() {
        let audit = audit(AtLeastOnce, &[(Accepted, 30), (Accepted, 31), (Started, 30)]);
        assert_eq!((audit.backlog(), audit.is_done_below(30)), (0, true));
        assert_eq!(audit.violations(0), [Violation::Lost(vec![30, 31])]);
    }

    #[test]
    fn a_blocked_key_may_replay_its_last_messages_but_not_pass_its_first() {
        let replayed = audit(AtLeastOnce, &[30, 31, 32, 31, 32, 33].map(|id| (Succeeded, id)));
        assert_eq!(replayed.violations(0), []);
        let passed = audit(AtLeastOnce, &[(Started, 30), (Succeeded, 31), (Succeeded, 30)]);
        assert_eq!(passed.violations(0), [Violation::OutOfOrder(vec![30])]);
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
        let mut events = [1, 2, 3].map(|id| [(AcceptedPoison, id), (Started, id)]).concat();
        events.push((DeadLettered, 1));
        assert_eq!(audit(AtMostOnce, &events).violations(9), [Violation::Lost(vec![2, 3])]);
        events.push((DeadLettered, 2));
        assert_eq!(audit(AtMostOnce, &events).violations(9), []);
    }

    #[test]
    fn dead_lettering_a_good_message_or_blaming_a_crash_is_a_violation() {
        let events =
            [(Accepted, 1), (DeadLettered, 1), (AcceptedPoison, 2), (DeadLetteredAsCrashed, 2)];
        let expected =
            [Violation::DeadLetteredAsCrashed(vec![2]), Violation::DeadLetteredNeedlessly(vec![1])];
        assert_eq!(audit(AtLeastOnce, &events).violations(0), expected);
    }
}
