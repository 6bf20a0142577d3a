//! The promise behind all others: an accepted message is never lost.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;

/// The ids of one case, across all of its queues.
#[derive(Clone, Default)]
pub(super) struct Audit(Arc<Mutex<Ids>>);

#[derive(Default)]
struct Ids {
    accepted: BTreeSet<String>,
    accounted_for: BTreeSet<String>,
}

impl Audit {
    pub(super) fn accept(&self, id: &str) {
        self.0.lock().accepted.insert(id.to_owned());
    }

    pub(super) fn account_for(&self, id: &str) {
        self.0.lock().accounted_for.insert(id.to_owned());
    }

    pub(super) fn missing(&self) -> Vec<String> {
        let ids = self.0.lock();
        ids.accepted.difference(&ids.accounted_for).cloned().collect()
    }
}
