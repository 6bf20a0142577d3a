//! What has happened to each message, and the promises that this must keep.

use std::collections::BTreeSet;

use super::scenario::{Behaviour, BrokerKind, Scenario};
use crate::{
    message::Message,
    outcome::{Outcome, Reason, Report},
    transport::Settlement,
    worker::attempt::{Attempt, AttemptResult},
};

/// A simulated message's id is its place in the order of sending.
pub(super) fn index_of(message: &Message) -> usize {
    message.id().unwrap().parse().unwrap()
}

pub(super) struct MessageHistory {
    pub(super) behaviour: Behaviour,
    key: Option<u8>,
    /// It was sent with a delay, so it has no fixed place in its key's order.
    pub(super) is_delayed: bool,
    /// A receipt of it has expired, so the worker may have it under an old receipt and a new one.
    pub(super) may_be_held_twice: bool,
    pub(super) runs: u32,
    running: u32,
    failures: u32,
    succeeded: bool,
    discarded: bool,
    dead_lettered: bool,
    skipped: bool,
    removed: bool,
    /// How many callbacks were told of its last outcome.
    final_reports: u32,
    /// It was lost in one of the ways that at most once allows.
    may_be_lost: bool,
}

impl MessageHistory {
    fn has_ended(&self) -> bool {
        self.succeeded || self.discarded || self.dead_lettered
    }
}

pub(super) struct History<'a> {
    scenario: &'a Scenario,
    pub(super) messages: Vec<MessageHistory>,
    /// Whether a process has ended, which can lose a settlement or a callback.
    has_restarted: bool,
    /// Whether half of the worker's buffer may have been in use.
    pub(super) was_half_full: bool,
    /// The situations that any seed has reached, to show that the checks are not idle.
    reached: &'a mut BTreeSet<&'static str>,
}

impl<'a> History<'a> {
    pub(super) fn new(scenario: &'a Scenario, reached: &'a mut BTreeSet<&'static str>) -> Self {
        Self { scenario, messages: Vec::new(), has_restarted: false, was_half_full: false, reached }
    }

    pub(super) fn reached(&mut self, situation: &'static str) {
        self.reached.insert(situation);
    }

    pub(super) fn sent(&mut self, behaviour: Behaviour, key: Option<u8>, is_delayed: bool) {
        self.messages.push(MessageHistory {
            behaviour,
            key,
            is_delayed,
            may_be_held_twice: false,
            runs: 0,
            running: 0,
            failures: 0,
            succeeded: false,
            discarded: false,
            dead_lettered: false,
            skipped: false,
            removed: false,
            final_reports: 0,
            may_be_lost: false,
        });
    }

    /// The first message that comes before `index` in its key's order, and of which `test` holds.
    fn earlier(&self, index: usize, test: impl Fn(&MessageHistory) -> bool) -> Option<usize> {
        let later = &self.messages[index];
        if self.scenario.broker == BrokerKind::Unordered || later.key.is_none() || later.is_delayed
        {
            return None;
        }
        self.messages[..index]
            .iter()
            .position(|it| it.key == later.key && !it.is_delayed && test(it))
    }

    pub(super) fn started(&mut self, attempt: &Attempt) {
        let index = index_of(&attempt.message);
        let message = &self.messages[index];
        let same_key = |it: &MessageHistory| it.key.is_some() && it.key == message.key;
        let other = self.messages.iter().position(|it| it.running > 0 && same_key(it));
        assert_eq!(other, None, "message {index} runs beside another of its key");
        let earlier = self.earlier(index, |it| !it.succeeded && !it.removed);
        assert_eq!(earlier, None, "message {index} runs before an earlier one of its key");
        assert!(attempt.number <= self.scenario.retries.attempts, "too many attempts of {index}");
        if self.scenario.retries.at_most_once {
            assert!(message.removed, "message {index} runs before its ack");
            assert_eq!(message.runs, 0, "message {index} runs twice");
        }
        self.messages[index].runs += 1;
        self.messages[index].running += 1;
    }

    pub(super) fn finished(&mut self, index: usize, result: &AttemptResult) {
        let message = &mut self.messages[index];
        message.running = message.running.saturating_sub(1);
        let outcome = match result {
            AttemptResult::Decided(report, _) => report.outcome,
            AttemptResult::Suspended(_) => return self.reached("a suspended message"),
            AttemptResult::Cancelled => return self.reached("a cancelled attempt"),
        };
        message.succeeded |= outcome == Outcome::Handled;
        message.discarded |= matches!(outcome, Outcome::Discarded(_));
        message.failures += u32::from(outcome != Outcome::Handled);
        message.skipped |= outcome == Outcome::DeadLettered(Reason::Skipped);
        if let Outcome::DeadLettered(Reason::Skipped) | Outcome::Discarded(Reason::Skipped) =
            outcome
        {
            return self.reached("a skipped message");
        }
        if self.scenario.keeps_every_settlement() && !self.has_restarted {
            let limit = self.scenario.retries.attempts;
            assert!(message.failures <= limit, "message {index} has too many attempts");
        }
        let (Outcome::DeadLettered(reason) | Outcome::Discarded(reason)) = outcome else { return };
        let Scenario { retries, faults, .. } = self.scenario;
        if reason == Reason::Exhausted && !retries.at_most_once {
            assert!(message.failures >= retries.attempts, "message {index} had attempts left");
        }
        // An injected fault can count as a death, against any message.
        if reason == Reason::Crashed && faults.is_empty() {
            let caused_crash = message.behaviour == Behaviour::KillsTheProcess;
            assert!(caused_crash, "message {index} is blamed for another's crashes");
            self.reached("a message over the crash limit");
        }
    }

    pub(super) fn dead_letter_stored(&mut self, settlement: &Settlement) {
        if let Settlement::DeadLetter { copy, .. } = settlement {
            self.messages[index_of(copy)].dead_lettered = true;
        }
    }

    pub(super) fn has_dead_letter(&self, index: usize) -> bool {
        self.messages[index].dead_lettered
    }

    /// Whether the message stays in the queue after its dead letter, and can then run again.
    fn blocks_after_dead_letter(&self, index: usize) -> bool {
        self.scenario.retries.block_key_on_dead_letter && self.messages[index].key.is_some()
    }

    pub(super) fn removed(&mut self, index: usize) {
        let may_go = self.messages[index].has_ended() || self.scenario.retries.at_most_once;
        assert!(may_go, "message {index} is lost: it is acked, and has not ended");
        // Or the earlier one could be redelivered, and the key would end on it.
        let MessageHistory { succeeded, discarded, dead_lettered, skipped, .. } =
            self.messages[index];
        let must_stay = self.blocks_after_dead_letter(index) && !succeeded && !skipped;
        assert!(!must_stay, "message {index} is acked, though it must block its key");
        if succeeded && !discarded && !dead_lettered {
            let earlier = self.earlier(index, |it| !it.removed);
            assert_eq!(earlier, None, "message {index} is acked before an earlier one of its key");
        }
        self.messages[index].removed = true;
    }

    /// A callback may hear of an outcome only once the broker has it.
    pub(super) fn reported(&mut self, report: &Report) {
        let index = index_of(&report.message);
        let stays = self.blocks_after_dead_letter(index)
            && matches!(report.outcome, Outcome::DeadLettered(reason) if reason != Reason::Skipped);
        let message = &mut self.messages[index];
        let is_final = !stays && !matches!(report.outcome, Outcome::Retrying(_));
        message.final_reports += u32::from(is_final);
        assert!(message.final_reports <= 1, "a callback runs twice: {report:?}");
        let is_settled = match report.outcome {
            _ if stays => message.dead_lettered,
            Outcome::Handled | Outcome::Discarded(_) => message.removed,
            Outcome::DeadLettered(_) => message.removed && message.dead_lettered,
            Outcome::Retrying(_) => true,
        };
        assert!(is_settled, "a callback runs before the settlement: {report:?}");
    }

    /// The messages that are acked and have not ended, which a crash would lose.
    pub(super) fn at_risk(&self) -> Vec<usize> {
        let is_at_risk = |it: &MessageHistory| it.removed && !it.has_ended() && !it.may_be_lost;
        (0..self.messages.len()).filter(|&index| is_at_risk(&self.messages[index])).collect()
    }

    pub(super) fn allow_loss(&mut self, index: usize) {
        assert!(self.scenario.retries.at_most_once, "message {index} is lost");
        self.messages[index].may_be_lost = self.messages[index].removed;
    }

    /// Checks the history once the worker has nothing left to do.
    pub(super) fn assert_complete(&self) {
        assert_eq!(self.at_risk(), [0; 0], "these messages are lost");
        let scenario = self.scenario;
        if scenario.has_callbacks && scenario.keeps_every_settlement() && !self.has_restarted {
            let unreported = self.messages.iter().position(|it| it.final_reports == 0);
            assert_eq!(unreported, None, "no callback ran for this message");
        }
    }

    /// A broker that counts deliveries charges an attempt for the release of a keyed message. The
    /// worker accepts that only when it needs the room.
    pub(super) fn released(&mut self, index: usize) {
        self.reached("a release");
        let Scenario { capabilities, faults, .. } = self.scenario;
        let is_charged = capabilities.counts_deliveries && faults.is_empty() && !self.was_half_full;
        assert!(!is_charged, "message {index} is released for no reason but another's failure");
    }

    pub(super) fn process_ended(&mut self) {
        self.has_restarted = true;
        self.messages.iter_mut().for_each(|message| message.running = 0);
    }
}
