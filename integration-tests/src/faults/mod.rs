//! The fault suite: real workers under seeded faults, and an audit of what became of each message.
//!
//! Producers and handlers write to a history that shares no code with wirecall, and dead letters
//! are read with each broker's own client. `docs/fault-suite.md` has the method and the results.

// `plan` says what to run. `producers` sends the messages of the `workload`, at the `pacer`'s rate,
// to a `broker`. A `worker_pool` of `worker` processes handles them, while the `nemesis` injects
// faults. All of them append to the `history`, which the `monitor` follows and the `audit` checks.
// The nemesis also has an operator send and free the `blocked_keys`.
// The `harness` holds these parts together, and the `report` and the `artifacts` are the result.

mod artifacts;
mod audit;
mod blocked_keys;
mod broker;
mod harness;
mod history;
mod monitor;
mod nemesis;
mod pacer;
mod plan;
mod producers;
mod report;
mod worker;
mod worker_pool;
mod workload;

use std::path::Path;
use std::time::Instant;

use tokio::time::timeout;

use self::artifacts::Artifacts;
pub use self::audit::{Totals, Violation};
pub use self::blocked_keys::BlockedKeys;
use self::harness::Harness;
use self::nemesis::Nemesis;
pub use self::plan::{Broker, Disruption, Guarantee, Plan};
pub use self::report::{Memory, Recovery, Report};
use self::worker::WorkerConfig;
pub use self::worker::work;
use self::worker_pool::WorkerPool;

/// Starts a broker, carries out `plan` on it, and audits the result.
///
/// Each worker is started as `program work CONFIG`, and `program` must then call [`work`]. The
/// producers and the proxies are tasks on the caller's runtime, which should have several threads.
///
/// # Panics
///
/// Panics if the broker cannot be started or disrupted.
pub async fn run(plan: Plan, program: &Path) -> Report {
    let (broker, artifacts) = (broker::start(plan.broker).await, Artifacts::new());
    let config = WorkerConfig {
        number: worker_pool::FIRST_WORKER,
        address: String::new(),
        history: artifacts.history_path(),
        log: artifacts.log_path(),
        recovery_file: artifacts.recovery_path(),
        seed: plan.seed,
        first_blocked_id: plan.messages,
        blocked_keys: plan.blocked_keys,
        concurrency: plan.concurrency as usize,
        at_most_once: plan.guarantee == Guarantee::AtMostOnce,
        settle_first: plan.settle_first,
    };
    let pool = WorkerPool::new(program, artifacts.folder().clone(), config);
    let harness = Harness::start(&plan, &*broker, &artifacts).await;

    let started = Instant::now();
    let mut nemesis = Nemesis::new(&harness, pool);
    let outcome = tokio::select! {
        outcome = nemesis.run() => outcome,
        stall = harness.supervise() => Err(stall),
    };
    let allowed_loss = nemesis.allowed_loss();
    drop(nemesis);
    if outcome.is_err() {
        // Otherwise, every message dead-lettered since the last read would count as lost. The read
        // has a timeout because the broker may be down.
        _ = timeout(plan.stall_timeout / 4, harness.collect_dead_letters()).await;
    }

    let mut monitor = harness.monitor.lock();
    monitor.update();
    let mut violations = monitor.audit.violations(allowed_loss);
    violations.extend(outcome.err().map(Violation::RunFailed));
    let failed = !violations.is_empty() && !plan.settle_first;
    Report {
        plan: plan.clone(),
        artifacts: failed.then(|| artifacts.keep(&violations)),
        violations,
        totals: monitor.audit.totals(),
        recoveries: monitor.recoveries().collect(),
        memory: monitor.memory,
        elapsed: started.elapsed(),
    }
}
