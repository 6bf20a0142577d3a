//! The conditions that a dead letter must meet to be listed, redriven or purged.

use std::{collections::BTreeSet, fmt, time::SystemTime};

use bytes::Bytes;

use crate::{
    outcome::{DeadLetter, Reason},
    transport::Found,
};

type Predicate = Box<dyn Fn(&DeadLetter) -> bool + Send + Sync>;

#[derive(Default)]
pub(super) struct Filter {
    pub(super) ids: BTreeSet<String>,
    pub(super) keys: BTreeSet<Bytes>,
    pub(super) reason: Option<Reason>,
    pub(super) since: Option<SystemTime>,
    pub(super) until: Option<SystemTime>,
    pub(super) predicates: Vec<Predicate>,
}

impl Filter {
    pub(super) fn select(&self, found: Found) -> Option<DeadLetter> {
        let letter = DeadLetter::of(found.message, found.verdict);
        let (id, key) = (letter.message().id(), letter.message().key_bytes());
        let wanted = (self.ids.is_empty() || id.is_some_and(|id| self.ids.contains(id)))
            && (self.keys.is_empty() || key.is_some_and(|key| self.keys.contains(key)))
            && self.reason.is_none_or(|reason| reason == letter.reason())
            && self.since.is_none_or(|since| letter.at().is_some_and(|at| at >= since))
            && self.until.is_none_or(|until| letter.at().is_some_and(|at| at < until))
            && self.predicates.iter().all(|predicate| predicate(&letter));
        wanted.then_some(letter)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filter")
            .field("ids", &self.ids)
            .field("keys", &self.keys)
            .field("reason", &self.reason)
            .field("since", &self.since)
            .field("until", &self.until)
            .finish_non_exhaustive()
    }
}
