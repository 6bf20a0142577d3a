//! Tracks message ids for the check that ends every case: no accepted message is lost.

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;

/// The ids of one case's messages, across all of its queues.
#[derive(Clone, Default)]
pub(super) struct Audit(Arc<Mutex<Ids>>);

#[derive(Default)]
struct Ids {
    accepted: BTreeSet<String>,
    /// The messages that were handled, found in a queue, or given up on purpose.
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
