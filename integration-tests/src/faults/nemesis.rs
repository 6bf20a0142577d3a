//! The nemesis, as Jepsen calls it: it starts the workers, injects each fault in turn, and then
//! drains the queue.

use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};

use super::broker::{LEASE, ProxiedAddress};
use super::harness::Harness;
use super::monitor::Monitor;
use super::plan::{Disruption, Guarantee};
use super::worker_pool::{FIRST_WORKER, WorkerPool};
use crate::Proxy;

const INITIAL_WORKERS: usize = 3;
const MAX_WORKERS: usize = 5;
const SECOND: Duration = Duration::from_secs(1);

/// Fails with the text of a [`RunFailed`](super::Violation::RunFailed).
type StepResult = Result<(), String>;

pub(super) struct Nemesis<'a> {
    harness: &'a Harness<'a>,
    pool: WorkerPool,
    /// How many times a worker may have been killed, or lost its lease or its connection.
    worker_disruptions: usize,
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(harness: &'a Harness<'a>, pool: WorkerPool) -> Self {
        Self { harness, pool, worker_disruptions: 0 }
    }

    /// How many messages the run may lose. At most once may lose a worker's running messages each
    /// time that the worker is disrupted.
    pub(super) fn allowed_loss(&self) -> usize {
        match self.harness.plan.guarantee {
            Guarantee::AtLeastOnce => 0,
            Guarantee::AtMostOnce => {
                self.worker_disruptions * self.harness.plan.concurrency as usize
            }
        }
    }

    pub(super) async fn run(&mut self) -> StepResult {
        let harness = self.harness;
        self.pool.add(&harness.first_worker_address.address);
        for _ in 1..INITIAL_WORKERS {
            self.add_worker();
        }
        harness.until(|it| (it.audit.totals().handled >= 100).then_some(())).await;

        // The blocked keys get a burst of messages just before each of the first two thirds of the
        // faults, so those hit while messages are being parked. The rest hit while the keys drain.
        let bursts =
            (harness.plan.faults * 2).div_ceil(3).min(harness.plan.faults.saturating_sub(1));
        let mut rng = Rng::with_seed(harness.plan.seed);
        for (index, kind) in harness.plan.schedule(&mut rng).into_iter().enumerate() {
            if index < bursts {
                harness.send_to_blocked_keys(index, bursts).await;
            } else if index == bursts && bursts > 0 {
                harness.check_blocked_keys().await?;
                harness.free_blocked_keys().await;
            }
            harness.artifacts.log(format_args!("{kind} begins"));
            self.inject(kind, rng.fork()).await?;
            if rng.u8(..100) >= harness.plan.overlap || index < harness.plan.kinds.len() {
                self.catch_up(kind).await?;
            }
            sleep(SECOND.mul_f64(rng.f64())).await;
            self.pool.check()?;
        }

        harness.artifacts.log("the faults are over");
        self.drain().await;
        for number in self.pool.numbers() {
            self.pool.terminate(number).await?;
        }
        harness.collect_dead_letters().await;
        Ok(())
    }

    async fn inject(&mut self, kind: Disruption, mut rng: Rng) -> StepResult {
        let harness = self.harness;
        let (within_lease, past_lease) =
            (LEASE.mul_f64(rng.f64() / 2.0), LEASE + SECOND.mul_f64(1.0 + rng.f64()));
        match kind {
            Disruption::KillWorker => {
                let target = self.busy_worker_except_first().await;
                self.pool.kill(target);
                self.worker_disruptions += 1;
                self.add_worker();
            }
            Disruption::TerminateWorker | Disruption::RemoveWorker => {
                let target = self.busy_worker_except_first().await;
                self.pool.terminate(target).await?;
                if kind == Disruption::TerminateWorker || self.pool.numbers().len() == 1 {
                    self.add_worker();
                }
            }
            Disruption::AddWorker => {
                if self.pool.numbers().len() == MAX_WORKERS {
                    self.pool.terminate(self.pool.numbers()[1]).await?;
                }
                self.add_worker();
            }
            Disruption::FreezeWorker => {
                let target = self.busy_worker(&self.pool.numbers()).await;
                let pid = harness.until(|it| it.pids.get(&target).copied()).await;
                self.pool.signal(pid, Signal::STOP)?;
                self.worker_disruptions += 1;
                sleep(past_lease).await;
                self.pool.signal(pid, Signal::CONT)?;
            }
            Disruption::Cut => self.proxies(&mut rng).await.iter().for_each(|proxy| proxy.cut()),
            Disruption::Stall | Disruption::BlackHole => {
                let proxies = self.proxies(&mut rng).await;
                proxies.iter().for_each(|proxy| proxy.black_hole(true));
                sleep(if kind == Disruption::Stall { within_lease } else { past_lease }).await;
                for proxy in proxies {
                    if kind == Disruption::BlackHole {
                        proxy.cut();
                    }
                    proxy.black_hole(false);
                }
            }
            Disruption::KillBroker => {
                self.worker_disruptions += self.pool.numbers().len();
                harness.broker.kill_leader(&mut rng, Box::pin(sleep(within_lease))).await;
            }
            Disruption::KillLeader => {
                self.worker_disruptions += self.pool.numbers().len();
                harness.broker.kill_leader(&mut rng, Box::pin(self.recover(kind))).await;
                return Ok(());
            }
            Disruption::DeleteDeadLetters => self.delete_dead_letters().await,
            Disruption::MemoryAlarm => harness.broker.memory_alarm(SECOND + within_lease).await,
        }
        self.recover(kind).await;
        Ok(())
    }

    /// Waits until a message that is sent from now on reaches a handler.
    async fn recover(&self, kind: Disruption) {
        let harness = self.harness;
        harness.artifacts.log(format_args!("{kind} ends"));
        harness.monitor.lock().fault_ended(kind, harness.producers.next_id());
        harness.until(|it| it.recoveries().next_back()?.resumed).await;
    }

    /// Waits until every message that was sent before the fault ended has succeeded. No other fault
    /// is injected meanwhile, because it could hide a stall.
    async fn catch_up(&self, kind: Disruption) -> StepResult {
        let Harness { plan, monitor, .. } = self.harness;
        // Under at most once, some of those messages may be lost.
        if plan.guarantee == Guarantee::AtMostOnce || plan.settle_first {
            return Ok(());
        }
        let done =
            timeout(plan.stall_timeout, self.harness.until(|it| it.is_caught_up().then_some(())));
        done.await.map_err(|_| {
            format!("messages were stuck for {:?} after {kind}", plan.stall_timeout)
        })?;
        monitor.lock().confirm_catch_up();
        Ok(())
    }

    fn add_worker(&mut self) {
        let number = self.pool.add(&self.harness.other_workers_address.address);
        self.harness.artifacts.log(format_args!("worker {number} is added"));
    }

    /// Returns the next of `candidates` to start a handler, or the first candidate if none starts
    /// one in time.
    async fn busy_worker(&self, candidates: &[u32]) -> u32 {
        let target = self.next_busy_worker(candidates, LEASE * 3).await.unwrap_or(candidates[0]);
        self.harness.artifacts.log(format_args!("worker {target} is chosen"));
        target
    }

    /// Returns a busy worker other than the first worker.
    async fn busy_worker_except_first(&mut self) -> u32 {
        let others = &self.pool.numbers()[1..];
        if self.next_busy_worker(others, SECOND).await.is_none() {
            // The first worker may be the single active consumer. Cutting its connection makes
            // another worker the active one.
            self.harness.artifacts.log("the first worker is cut off");
            self.harness.first_worker_address.proxies().for_each(Proxy::cut);
            self.worker_disruptions += 1;
        }
        self.busy_worker(others).await
    }

    async fn next_busy_worker(&self, candidates: &[u32], limit: Duration) -> Option<u32> {
        let since = Instant::now();
        let busy = self.harness.until(|monitor| {
            candidates.iter().copied().find(|it| monitor.last_busy.get(it) > Some(&since))
        });
        timeout(limit, busy).await.ok()
    }

    /// Chooses the proxies for a network fault: half the time those of a busy worker, and otherwise
    /// all of them.
    async fn proxies(&mut self, rng: &mut Rng) -> Vec<&'a Proxy> {
        let Harness { producers_address, first_worker_address, other_workers_address, .. } =
            self.harness;
        let workers = self.pool.numbers();
        let (addresses, hit) = if rng.bool() {
            (vec![producers_address, first_worker_address, other_workers_address], workers.len())
        } else if self.busy_worker(&workers).await == FIRST_WORKER {
            (vec![first_worker_address], 1)
        } else {
            (vec![other_workers_address], workers.len() - 1)
        };
        self.worker_disruptions += hit;
        addresses.into_iter().flat_map(ProxiedAddress::proxies).collect()
    }

    /// Deletes the dead-letter queue. The messages in it go with it, and must not count as lost by
    /// wirecall. So poison messages are paused, and the queue is deleted only after all earlier
    /// ones have been read from it. Under at most once some may never arrive, so that wait is
    /// limited.
    async fn delete_dead_letters(&self) {
        let harness = self.harness;
        let _paused = harness.producers.pause_poison().await;
        harness.collect_dead_letters().await;
        let since = Instant::now();
        while (harness.plan.guarantee == Guarantee::AtLeastOnce || since.elapsed() < LEASE)
            && harness.monitor.lock().audit.awaits_dead_letters()
        {
            sleep(SECOND / 4).await;
            harness.collect_dead_letters().await;
        }
        while let Err(error) = harness.broker.delete_dead_letters().await {
            harness.back_off("cannot delete the dead letters", error).await;
        }
    }

    /// Sends the remaining messages, and waits until every message is accounted for.
    async fn drain(&self) {
        let harness = self.harness;
        harness.producers.release_all();
        harness.until(|_| harness.producers.is_finished().then_some(())).await;
        loop {
            harness.collect_dead_letters().await;
            if self.is_drained(&harness.monitor.lock()) {
                return;
            }
            // A command applies at most once, so a fault may have used one up without a success.
            if harness.monitor.lock().idle_for() > LEASE {
                harness.free_blocked_keys().await;
            }
            sleep(SECOND / 2).await;
        }
    }

    fn is_drained(&self, monitor: &Monitor) -> bool {
        // Under at most once, only waiting tells a lost message from a late one.
        let missing = monitor.audit.totals().lost;
        missing == 0 || (missing <= self.allowed_loss() && monitor.idle_for() > LEASE * 2)
    }
}
