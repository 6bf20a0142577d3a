//! The promise behind all others: an accepted message is never lost.

use std::{collections::BTreeSet, sync::Arc};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{collector::Collector, waiting::in_time};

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

    /// Searches `addresses` for every message that the case has not accounted for.
    pub(super) async fn close(&self, addresses: &[String]) {
        if self.missing().is_empty() {
            return;
        }
        let collectors = join_all(addresses.iter().map(|at| Collector::start(at, self))).await;
        assert!(
            in_time(|| self.missing().is_empty()).await,
            "accepted, and not handled, dead-lettered or queued: {:?}",
            self.missing()
        );
        join_all(collectors.into_iter().map(Collector::stop)).await;
    }

    fn missing(&self) -> Vec<String> {
        let ids = self.0.lock();
        ids.accepted.difference(&ids.accounted_for).cloned().collect()
    }
}
