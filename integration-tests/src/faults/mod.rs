//! The fault suite: real workers under seeded faults, and an audit of what became of each message.
//!
//! Producers and handlers write to a ledger that shares nothing with wirecall, and dead letters are
//! read with each broker's own client. `docs/fault-suite.md` has the method and the results.

mod audit;
mod crew;
mod evidence;
mod havoc;
mod ledger;
mod monitor;
mod pace;
mod plan;
mod report;
mod site;
mod stage;
mod traffic;
mod worker;
mod workload;

use std::path::Path;
use std::time::Instant;

use tokio::time::timeout;

pub use self::audit::{Totals, Violation};
use self::crew::Crew;
use self::evidence::Evidence;
use self::havoc::Havoc;
pub use self::plan::{Broker, Disruption, Guarantee, Plan};
pub use self::report::{Memory, Recovery, Report};
use self::stage::Stage;
use self::worker::Orders;
pub use self::worker::work;

/// Starts a broker, carries out `plan` on it, and audits the result.
///
/// A worker is `program work ORDERS`, which must call [`work`]. The producers and the proxies are
/// tasks of the caller's runtime, which should have several threads.
///
/// # Panics
///
/// If the broker cannot be started or disrupted, as the launcher does.
pub async fn run(plan: Plan, program: &Path) -> Report {
    let (site, evidence) = (site::start(plan.broker).await, Evidence::new());
    let orders = Orders {
        number: crew::VETERAN,
        address: String::new(),
        ledger: evidence.ledger(),
        log: evidence.log(),
        seed: plan.seed,
        concurrency: plan.concurrency as usize,
        at_most_once: plan.guarantee == Guarantee::AtMostOnce,
        settle_first: plan.settle_first,
    };
    let crew = Crew::new(program, evidence.folder().clone(), orders);
    let stage = Stage::set(&plan, &*site, &evidence).await;

    let started = Instant::now();
    let mut havoc = Havoc::new(&stage, crew);
    let outcome = tokio::select! {
        outcome = havoc.wreak() => outcome,
        standstill = stage.keep_going() => Err(standstill),
    };
    let allowed_loss = havoc.allowed_loss();
    drop(havoc);
    if outcome.is_err() {
        // Or all that was parked since the last look would count as lost. The broker may be down.
        _ = timeout(plan.patience / 4, stage.collect_dead_letters()).await;
    }

    let mut monitor = stage.monitor.lock();
    monitor.catch_up();
    let mut violations = monitor.audit.violations(allowed_loss);
    violations.extend(outcome.err().map(Violation::Breakdown));
    let failed = !violations.is_empty() && !plan.settle_first;
    Report {
        plan: plan.clone(),
        evidence: failed.then(|| evidence.keep(&violations)),
        violations,
        totals: monitor.audit.totals(),
        recoveries: monitor.recoveries().collect(),
        memory: monitor.memory,
        elapsed: started.elapsed(),
    }
}
