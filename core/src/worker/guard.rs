//! The crash guard: finding the message that kills the process, and sparing those beside it.
//!
//! Nothing is written until a message comes back unsettled. From then on it is a *suspect*, and its
//! count is raised at the broker before each run and lowered after, so only a death leaves it raised.
//!
//! | Count | At the last death, it | Next, it |
//! |---|---|---|
//! | 1 | was with the worker | runs as usual |
//! | 2 | was running, or about to | runs alone |
//! | more | ran alone | runs alone again, or is parked |
//!
//! Most deaths are no message's fault, so the first costs no concurrency.

use std::{
    collections::{BTreeMap, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    mem,
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};

use crate::{
    message::Message,
    transport::{Mark, Receipt},
};

/// The count from which a suspect runs alone.
const ALONE: u32 = 2;
/// How many suspects share one write. All of them run alone if the process dies again.
const BATCH: usize = 128;
/// How often to ask whether another endpoint's lone run has ended.
const TURN_POLL: Duration = Duration::from_millis(10);
/// The most messages that are remembered over lost connections.
const MAX_ALIBIS: usize = 4096;

/// Lets one of a host's endpoints at a time have a lone run, since they all die together.
#[derive(Clone, Debug)]
pub(crate) struct IsolationLock(Arc<Semaphore>);

impl Default for IsolationLock {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(1)))
    }
}

pub(super) struct Guard {
    /// How often a message may die alone. Zero turns the guard off.
    limit: u32,
    turn: IsolationLock,
    ask_for_turn: Option<Instant>,
    /// Those whose run has not ended.
    suspects: BTreeMap<Receipt, Suspect>,
    lone: Option<Lone>,
    queued: Writes,
    sent: Option<Writes>,
    /// What each count that we raised was before, for messages that went with a lost connection.
    alibis: HashMap<u64, u32>,
}

struct Suspect {
    message: Arc<Message>,
    count: u32,
    stage: Stage,
    /// The broker may have a higher count.
    is_raised: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Unmarked,
    Marking,
    Marked,
    Running,
}

/// While there is one, nothing else starts.
struct Lone {
    /// `None` once it has left, until its count is lowered.
    receipt: Option<Receipt>,
    turn: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Writes {
    raised: Vec<Mark>,
    lowered: Vec<Mark>,
}

/// What may start.
#[derive(Debug, PartialEq)]
pub(super) enum Clearance {
    /// The first in line.
    First,
    Only(Receipt),
    Nothing,
}

/// How a suspect leaves the guard.
#[derive(Clone, Copy)]
pub(super) enum Exit {
    Handled,
    Failed,
    /// It goes back to the broker, with no run that ended.
    Untried,
}

impl Guard {
    pub(super) fn new(limit: u32, turn: IsolationLock) -> Self {
        let (suspects, queued, alibis) = Default::default();
        Self { limit, turn, ask_for_turn: None, suspects, lone: None, queued, sent: None, alibis }
    }

    /// Takes a delivery's count. Returns whether the message is a suspect.
    pub(super) fn admit(&mut self, receipt: Receipt, message: &Arc<Message>, count: u32) -> bool {
        if count == 0 || self.limit == 0 {
            return false;
        }
        let alibi =
            (!self.alibis.is_empty()).then(|| self.alibis.remove(&likeness(message))).flatten();
        let count = alibi.map_or(count, |before| before.clamp(1, count));
        // One that is to be parked does not run, so it needs no mark.
        let stage = if self.convicts(count) { Stage::Marked } else { Stage::Unmarked };
        self.suspects.insert(
            receipt,
            Suspect { message: Arc::clone(message), count, stage, is_raised: alibi.is_some() },
        );
        true
    }

    fn convicts(&self, count: u32) -> bool {
        count.saturating_sub(ALONE) >= self.limit
    }

    /// `first` gives the first in line, if that is a suspect.
    pub(super) fn clearance(&self, first: impl FnOnce() -> Option<Receipt>) -> Clearance {
        if self.suspects.is_empty() && self.lone.is_none() {
            return Clearance::First;
        }
        let is_marked =
            |receipt| self.suspects.get(&receipt).is_none_or(|it| it.stage == Stage::Marked);
        match (&self.lone, first()) {
            (None, None) => Clearance::First,
            (None, Some(first)) if is_marked(first) => Clearance::First,
            (&Some(Lone { receipt: Some(lone), .. }), _) if is_marked(lone) => {
                Clearance::Only(lone)
            }
            _ => Clearance::Nothing,
        }
    }

    /// Gets the first in line ready to start, if that is a suspect and a handler is free for it.
    pub(super) fn prepare(&mut self, first: Option<Receipt>, nothing_runs: bool, now: Instant) {
        self.ask_for_turn = None;
        let Some((&first, suspect)) = first.and_then(|first| self.suspects.get_key_value(&first))
        else {
            return;
        };
        let runs_alone = suspect.count >= ALONE;
        // One write can end a lone run and begin the next, and after a death there may be hundreds.
        let may_follow = |lone: &Lone| runs_alone && lone.receipt.is_none();
        if suspect.stage != Stage::Unmarked || !self.lone.as_ref().is_none_or(may_follow) {
            return;
        }
        let mut batch = BATCH;
        if runs_alone {
            if !nothing_runs {
                return;
            }
            let kept = self.lone.take().map(|lone| lone.turn);
            let Some(turn) = kept.or_else(|| Arc::clone(&self.turn.0).try_acquire_owned().ok())
            else {
                self.ask_for_turn = Some(now + TURN_POLL);
                return;
            };
            let (id, deaths) = (suspect.message.id(), suspect.count);
            tracing::warn!(id, deaths, "a message may be killing the process; running it alone");
            (self.lone, batch) = (Some(Lone { receipt: Some(first), turn }), 1);
        }
        let suspects = self.suspects.range_mut(first..).filter(|(receipt, suspect)| {
            **receipt == first || (suspect.stage == Stage::Unmarked && suspect.count < ALONE)
        });
        for (&receipt, suspect) in suspects.take(batch) {
            (suspect.stage, suspect.is_raised) = (Stage::Marking, true);
            self.queued.raised.push(suspect.mark(receipt, suspect.count + 1));
        }
    }

    /// Notes that a suspect starts. Returns how often it has died alone, if it must be parked.
    pub(super) fn start(&mut self, receipt: Receipt) -> Option<u32> {
        let suspect = self.suspects.get_mut(&receipt)?;
        suspect.stage = Stage::Running;
        let count = suspect.count;
        self.convicts(count).then(|| count - ALONE)
    }

    pub(super) fn leave(&mut self, receipt: Receipt, exit: Exit) {
        let Some(suspect) = self.suspects.remove(&receipt) else { return };
        let lone = self.lone.as_mut().and_then(|lone| lone.receipt.take_if(|it| *it == receipt));
        let count = match exit {
            // A conviction must stand until its dead letter is stored.
            _ if !suspect.is_raised || self.convicts(suspect.count) => return,
            // If its removal is lost, it runs alone once. That is cheaper than a write for each.
            Exit::Handled if lone.is_none() => return,
            Exit::Handled | Exit::Failed => 0,
            Exit::Untried => suspect.count,
        };
        self.queued.raised.retain(|mark| mark.receipt != receipt);
        self.queued.lowered.push(suspect.mark(receipt, count));
    }

    /// Clears the count of a message that is parked, in case it is sent again.
    pub(super) fn parked(&mut self, receipt: Receipt, message: &Arc<Message>) {
        self.queued.lowered.push(Mark { receipt, message: Arc::clone(message), crashes: 0 });
    }

    /// Calls off a run alone that has not started, so that the host's other endpoints get the turn.
    pub(super) fn stand_down(&mut self) {
        let Some(Lone { receipt: lone @ Some(_), .. }) = &mut self.lone else { return };
        let Some((receipt, suspect)) = lone.and_then(|it| Some((it, self.suspects.get_mut(&it)?)))
        else {
            return;
        };
        if suspect.stage != Stage::Running {
            (*lone, suspect.stage) = (None, Stage::Unmarked);
            self.queued.raised.retain(|mark| mark.receipt != receipt);
            self.queued.lowered.push(suspect.mark(receipt, suspect.count));
        }
    }

    /// Whether settlements must wait, as a count can be lowered only while its message is lent.
    pub(super) fn is_lowering(&self) -> bool {
        !self.queued.lowered.is_empty()
            || self.sent.as_ref().is_some_and(|it| !it.lowered.is_empty())
    }

    /// The next write, if none is under way.
    pub(super) fn next_marks(&mut self) -> Option<Vec<Mark>> {
        if self.sent.is_some() || (self.queued.raised.is_empty() && self.queued.lowered.is_empty())
        {
            return None;
        }
        let Writes { raised, lowered } = self.sent.insert(mem::take(&mut self.queued));
        Some([&lowered[..], &raised[..]].concat())
    }

    /// Takes the end of a write. One that failed counts too: the guard never stops the work.
    pub(super) fn marked(&mut self) {
        for Mark { receipt, .. } in self.sent.take().unwrap_or_default().raised {
            let suspect = self.suspects.get_mut(&receipt).filter(|it| it.stage == Stage::Marking);
            suspect.into_iter().for_each(|suspect| suspect.stage = Stage::Marked);
        }
        let is_lowering = self.is_lowering();
        self.lone.take_if(|lone| lone.receipt.is_none() && !is_lowering);
    }

    /// Forgets every receipt. The counts stay raised at the broker, though this process has not died.
    pub(super) fn disconnected(&mut self) {
        if self.alibis.len() > MAX_ALIBIS {
            self.alibis.clear();
        }
        let suspects = mem::take(&mut self.suspects).into_values();
        let raised = suspects.filter(|it| it.is_raised).map(|it| (it.message, it.count));
        let writes = self.sent.take().into_iter().chain([mem::take(&mut self.queued)]);
        let lowered = writes.flat_map(|writes| writes.lowered).map(|it| (it.message, it.crashes));
        let alibis = raised.chain(lowered).map(|(it, count)| (likeness(&it), count));
        self.alibis.extend(alibis);
        (self.lone, self.ask_for_turn) = (None, None);
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.ask_for_turn
    }
}

/// Leaves out the id, since a message that was sent without one gets another at each delivery.
fn likeness(message: &Message) -> u64 {
    let mut hasher = DefaultHasher::new();
    (message.op(), message.key_bytes(), message.body()).hash(&mut hasher);
    hasher.finish()
}

impl Suspect {
    fn mark(&self, receipt: Receipt, crashes: u32) -> Mark {
        Mark { receipt, message: Arc::clone(&self.message), crashes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Receipt = Receipt(0);

    /// A guard with a suspect of each count, whose receipts and ids are their places.
    fn guard(turn: &IsolationLock, counts: &[u32]) -> Guard {
        let mut guard = Guard::new(3, turn.clone());
        for (place, &count) in (0..).zip(counts) {
            admit(&mut guard, place, count);
        }
        guard
    }

    fn admit(guard: &mut Guard, place: u64, count: u32) {
        guard.admit(
            Receipt(place),
            &Arc::new(Message::default().with_id(place.to_string())),
            count,
        );
    }

    /// Prepares the first, and carries out the write. Returns each place and count in it.
    fn write(guard: &mut Guard) -> Vec<(u64, u32)> {
        guard.prepare(Some(FIRST), true, Instant::now());
        let marks = guard.next_marks().unwrap_or_default();
        guard.marked();
        marks.iter().map(|mark| (mark.receipt.0, mark.crashes)).collect()
    }

    #[test]
    fn after_one_death_the_suspects_share_a_write_and_run_together() {
        let mut guard = guard(&IsolationLock::default(), &[1, 0, 2, 1]);
        assert_eq!(guard.clearance(|| Some(FIRST)), Clearance::Nothing);
        assert_eq!(write(&mut guard), [(0, 2), (3, 2)]);
        assert_eq!(guard.clearance(|| Some(Receipt(3))), Clearance::First);
        guard.leave(FIRST, Exit::Handled);
        guard.leave(Receipt(3), Exit::Untried);
        assert_eq!(write(&mut guard), [(3, 1)]);
    }

    #[test]
    fn a_lone_run_lasts_until_its_count_is_lowered() {
        let mut guard = guard(&IsolationLock::default(), &[4, 2]);
        guard.prepare(Some(FIRST), false, Instant::now());
        assert!(guard.next_marks().is_none(), "it must wait for those that run");
        assert_eq!(write(&mut guard), [(0, 5)]);
        assert_eq!(guard.clearance(|| None), Clearance::Only(FIRST));
        assert_eq!((guard.start(FIRST), guard.clearance(|| None)), (None, Clearance::Nothing));

        guard.leave(FIRST, Exit::Handled);
        assert!(guard.is_lowering() && guard.clearance(|| None) == Clearance::Nothing);
        assert_eq!(write(&mut guard), [(0, 0)]);
        assert_eq!(guard.clearance(|| None), Clearance::First);
    }

    #[test]
    fn one_write_ends_a_lone_run_and_begins_the_next() {
        let (mut guard, second) = (guard(&IsolationLock::default(), &[2, 2]), Receipt(1));
        write(&mut guard);
        guard.start(FIRST);
        guard.leave(FIRST, Exit::Handled);
        guard.prepare(Some(second), true, Instant::now());
        let marks = guard.next_marks().unwrap().into_iter();
        assert_eq!(
            Vec::from_iter(marks.map(|it| (it.receipt, it.crashes))),
            [(FIRST, 0), (second, 3)]
        );
        assert_eq!(guard.clearance(|| Some(second)), Clearance::Nothing);
        guard.marked();
        assert_eq!(guard.clearance(|| None), Clearance::Only(second));
    }

    #[test]
    fn the_third_lone_death_convicts() {
        let mut guard = guard(&IsolationLock::default(), &[5]);
        assert_eq!(
            (guard.clearance(|| Some(FIRST)), guard.start(FIRST)),
            (Clearance::First, Some(3))
        );
    }

    #[test]
    fn a_conviction_stands_until_the_message_is_parked() {
        let mut guard = guard(&IsolationLock::default(), &[5]);
        guard.leave(FIRST, Exit::Failed);
        assert_eq!(write(&mut guard), []);
        guard.parked(FIRST, &Arc::default());
        assert_eq!(write(&mut guard), [(0, 0)]);
    }

    #[test]
    fn a_paused_endpoint_gives_up_its_turn() {
        let turn = IsolationLock::default();
        let (mut paused, mut other) = (guard(&turn, &[2]), guard(&turn, &[2]));
        write(&mut paused);
        paused.stand_down();
        // While it is paused no handler is free, so it has no first in line to prepare.
        paused.prepare(None, true, Instant::now());
        assert_eq!(
            paused.next_marks().unwrap().iter().map(|it| it.crashes).collect::<Vec<_>>(),
            [2]
        );
        paused.marked();
        assert_eq!(write(&mut other), [(0, 3)]);
    }

    #[test]
    fn a_hosts_endpoints_take_turns() {
        let turn = IsolationLock::default();
        let (mut one, mut other) = (guard(&turn, &[2]), guard(&turn, &[2]));
        assert_eq!((write(&mut one), write(&mut other)), (vec![(0, 3)], vec![]));
        assert!(other.next_due().is_some());
        drop(one);
        assert_eq!(write(&mut other), [(0, 3)]);
    }

    #[test]
    fn a_lost_connection_is_no_death() {
        let mut guard = guard(&IsolationLock::default(), &[4]);
        write(&mut guard);
        guard.disconnected();
        admit(&mut guard, 0, 5);
        guard.disconnected();
        admit(&mut guard, 0, 5);
        assert_eq!(write(&mut guard), [(0, 5)]);
    }
}
