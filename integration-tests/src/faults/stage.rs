//! What goes on throughout a run, whatever fault is under way.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;
use wirecall::BoxError;

use super::evidence::Evidence;
use super::ledger::{What, Writer};
use super::monitor::Monitor;
use super::pace::Pace;
use super::plan::Plan;
use super::site::{Site, Way};
use super::traffic::Traffic;

const TICK: Duration = Duration::from_millis(10);
/// The producers wait above this, or a recovery's time would only measure the backlog.
const MAX_BACKLOG: usize = 50_000;

pub(super) struct Stage<'a> {
    pub(super) plan: &'a Plan,
    pub(super) site: &'a dyn Site,
    pub(super) evidence: &'a Evidence,
    pub(super) traffic: Traffic,
    pub(super) monitor: Mutex<Monitor>,
    pub(super) producers_way: Way<'a>,
    pub(super) veterans_way: Way<'a>,
    /// That of all other workers.
    pub(super) recruits_way: Way<'a>,
    ledger: Writer,
}

impl<'a> Stage<'a> {
    pub(super) async fn set(plan: &'a Plan, site: &'a dyn Site, evidence: &'a Evidence) -> Self {
        let (producers_way, ledger) = (site.way().await, Writer::open(&evidence.ledger(), 0));
        wirecall::provision(&producers_way.address).await.expect("cannot create the queue");
        Self {
            plan,
            site,
            evidence,
            traffic: Traffic::start(plan, &producers_way.address, ledger.clone()).await,
            monitor: Mutex::new(Monitor::new(plan, &evidence.ledger())),
            producers_way,
            veterans_way: site.way().await,
            recruits_way: site.way().await,
            ledger,
        }
    }

    /// Paces the producers and follows the ledger. It returns only if the run has come to a halt.
    pub(super) async fn keep_going(&self) -> String {
        let mut pace = Pace::new(self.plan.faults, Instant::now());
        loop {
            sleep(TICK).await;
            let mut monitor = self.monitor.lock();
            monitor.catch_up();
            monitor.sample_memory();
            if monitor.idle_for() > self.plan.patience {
                return format!("no message got any further for {:?}", self.plan.patience);
            }
            let unsent = self.plan.messages - self.traffic.next_id();
            let due = pace.due(unsent, monitor.recoveries().count(), Instant::now());
            if monitor.audit.backlog() < MAX_BACKLOG {
                self.traffic.release(due);
            }
        }
    }

    /// Waits until `look` finds something.
    pub(super) async fn until<T>(&self, look: impl Fn(&Monitor) -> Option<T>) -> T {
        loop {
            if let Some(found) = look(&self.monitor.lock()) {
                return found;
            }
            sleep(TICK).await;
        }
    }

    /// Enters all that is in the dead-letter queue in the ledger.
    pub(super) async fn collect_dead_letters(&self) {
        let mut enter = |body: &[u8], headers: &[u8]| {
            // A damaged dead letter is as good as none, and its message counts as lost.
            if let Some(id) = super::workload::id_of(body) {
                let crashed = String::from_utf8_lossy(headers).contains(r#""reason":"crashed""#);
                self.ledger.record(
                    if crashed { What::ParkedAsCrashed } else { What::Parked },
                    id,
                    None,
                );
            }
        };
        while let Err(error) = self.site.read_dead_letters(&mut enter).await {
            self.back_off("cannot read the dead letters", error).await;
        }
        self.monitor.lock().catch_up();
    }

    pub(super) async fn back_off(&self, problem: &str, error: BoxError) {
        self.evidence.note(format_args!("{problem}: {error}"));
        sleep(Duration::from_millis(500)).await;
    }
}
