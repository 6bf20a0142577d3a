//! The course of a run: the workers start, each fault happens in turn, and the queue is drained.

use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};

use super::crew::{Crew, VETERAN};
use super::monitor::Monitor;
use super::plan::{Disruption, Guarantee};
use super::site::{LEASE, Way};
use super::stage::Stage;
use crate::Proxy;

const FIRST_WORKERS: usize = 3;
const MOST_WORKERS: usize = 5;
const SECOND: Duration = Duration::from_secs(1);

/// Fails with the text of a [`Breakdown`](super::Violation::Breakdown).
type Outcome = Result<(), String>;

pub(super) struct Havoc<'a> {
    stage: &'a Stage<'a>,
    crew: Crew,
    /// How often a worker may have lost its life, its lease or its connection.
    casualties: usize,
}

impl<'a> Havoc<'a> {
    pub(super) fn new(stage: &'a Stage<'a>, crew: Crew) -> Self {
        Self { stage, crew, casualties: 0 }
    }

    /// At most once may lose the running messages of a worker each time that it is hit.
    pub(super) fn allowed_loss(&self) -> usize {
        match self.stage.plan.guarantee {
            Guarantee::AtLeastOnce => 0,
            Guarantee::AtMostOnce => self.casualties * self.stage.plan.concurrency as usize,
        }
    }

    pub(super) async fn wreak(&mut self) -> Outcome {
        let stage = self.stage;
        self.crew.add(&stage.veterans_way.address);
        for _ in 1..FIRST_WORKERS {
            self.recruit();
        }
        stage.until(|it| (it.audit.totals().handled >= 100).then_some(())).await;

        let mut rng = Rng::with_seed(stage.plan.seed);
        for (index, kind) in stage.plan.schedule(&mut rng).into_iter().enumerate() {
            stage.evidence.note(format_args!("{kind} begins"));
            self.inflict(kind, rng.fork()).await?;
            if rng.u8(..100) >= stage.plan.overlap || index < stage.plan.kinds.len() {
                self.catch_up(kind).await?;
            }
            sleep(SECOND.mul_f64(rng.f64())).await;
            self.crew.check()?;
        }

        stage.evidence.note("the faults are over");
        self.drain().await;
        for number in self.crew.numbers() {
            self.crew.terminate(number).await?;
        }
        stage.collect_dead_letters().await;
        Ok(())
    }

    async fn inflict(&mut self, kind: Disruption, mut rng: Rng) -> Outcome {
        let stage = self.stage;
        let (within_lease, past_lease) =
            (LEASE.mul_f64(rng.f64() / 2.0), LEASE + SECOND.mul_f64(1.0 + rng.f64()));
        match kind {
            Disruption::KillWorker => {
                let victim = self.busy_recruit().await;
                self.crew.kill(victim);
                self.casualties += 1;
                self.recruit();
            }
            Disruption::TerminateWorker | Disruption::RemoveWorker => {
                let victim = self.busy_recruit().await;
                self.crew.terminate(victim).await?;
                if kind == Disruption::TerminateWorker || self.crew.numbers().len() == 1 {
                    self.recruit();
                }
            }
            Disruption::AddWorker => {
                if self.crew.numbers().len() == MOST_WORKERS {
                    self.crew.terminate(self.crew.numbers()[1]).await?;
                }
                self.recruit();
            }
            Disruption::FreezeWorker => {
                let victim = self.busy_worker(&self.crew.numbers()).await;
                let pid = stage.until(|it| it.pids.get(&victim).copied()).await;
                self.crew.signal(pid, Signal::STOP)?;
                self.casualties += 1;
                sleep(past_lease).await;
                self.crew.signal(pid, Signal::CONT)?;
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
                self.casualties += self.crew.numbers().len();
                stage.site.kill_leader(&mut rng, Box::pin(sleep(within_lease))).await;
            }
            Disruption::KillLeader => {
                self.casualties += self.crew.numbers().len();
                stage.site.kill_leader(&mut rng, Box::pin(self.recover(kind))).await;
                return Ok(());
            }
            Disruption::DeleteDeadLetters => self.delete_dead_letters().await,
            Disruption::MemoryAlarm => stage.site.memory_alarm(SECOND + within_lease).await,
        }
        self.recover(kind).await;
        Ok(())
    }

    /// Waits until a message that is sent from now on reaches a handler.
    async fn recover(&self, kind: Disruption) {
        let stage = self.stage;
        stage.evidence.note(format_args!("{kind} ends"));
        stage.monitor.lock().fault_ended(kind, stage.traffic.next_id());
        stage.until(|it| it.recoveries().next_back()?.resumed).await;
    }

    /// Waits for all that was sent before the fault ended, with no later fault to shake it loose.
    async fn catch_up(&self, kind: Disruption) -> Outcome {
        let Stage { plan, monitor, .. } = self.stage;
        // Under at most once, some of it may be gone.
        if plan.guarantee == Guarantee::AtMostOnce || plan.settle_first {
            return Ok(());
        }
        let done = timeout(plan.patience, self.stage.until(|it| it.is_caught_up().then_some(())));
        done.await
            .map_err(|_| format!("messages were stuck for {:?} after {kind}", plan.patience))?;
        monitor.lock().confirm_catch_up();
        Ok(())
    }

    fn recruit(&mut self) {
        let number = self.crew.add(&self.stage.recruits_way.address);
        self.stage.evidence.note(format_args!("worker {number} is added"));
    }

    /// The next of `candidates` to start a handler, or the first if none does in good time.
    async fn busy_worker(&self, candidates: &[u32]) -> u32 {
        let victim = self.next_to_work(candidates, LEASE * 3).await.unwrap_or(candidates[0]);
        self.stage.evidence.note(format_args!("worker {victim} is chosen"));
        victim
    }

    /// A busy worker other than the veteran.
    async fn busy_recruit(&mut self) -> u32 {
        let recruits = &self.crew.numbers()[1..];
        if self.next_to_work(recruits, SECOND).await.is_none() {
            // The veteran may be the single active consumer. This sends it to the back of the line.
            self.stage.evidence.note("the veteran is cut off");
            self.stage.veterans_way.proxies().for_each(Proxy::cut);
            self.casualties += 1;
        }
        self.busy_worker(recruits).await
    }

    async fn next_to_work(&self, candidates: &[u32], limit: Duration) -> Option<u32> {
        let asked = Instant::now();
        let busy = self.stage.until(|monitor| {
            candidates.iter().copied().find(|it| monitor.last_busy.get(it) > Some(&asked))
        });
        timeout(limit, busy).await.ok()
    }

    /// Those between the broker and a busy worker, and half the time everyone else's too.
    async fn proxies(&mut self, rng: &mut Rng) -> Vec<&'a Proxy> {
        let Stage { producers_way, veterans_way, recruits_way, .. } = self.stage;
        let workers = self.crew.numbers();
        let (ways, hit) = if rng.bool() {
            (vec![producers_way, veterans_way, recruits_way], workers.len())
        } else if self.busy_worker(&workers).await == VETERAN {
            (vec![veterans_way], 1)
        } else {
            (vec![recruits_way], workers.len() - 1)
        };
        self.casualties += hit;
        ways.into_iter().flat_map(Way::proxies).collect()
    }

    /// What is in the queue when it goes is the operator's loss, and must not pass for wirecall's.
    /// So no doomed message is sent meanwhile, and the queue goes once all earlier ones were seen
    /// in it. At most once may have lost some, so it waits only for a while.
    async fn delete_dead_letters(&self) {
        let stage = self.stage;
        let _held = stage.traffic.hold_doomed().await;
        stage.collect_dead_letters().await;
        let asked = Instant::now();
        while (stage.plan.guarantee == Guarantee::AtLeastOnce || asked.elapsed() < LEASE)
            && stage.monitor.lock().audit.awaits_dead_letters()
        {
            sleep(SECOND / 4).await;
            stage.collect_dead_letters().await;
        }
        while let Err(error) = stage.site.delete_dead_letters().await {
            stage.back_off("cannot delete the dead letters", error).await;
        }
    }

    /// Sends the rest, and waits until every message is accounted for.
    async fn drain(&self) {
        let stage = self.stage;
        stage.traffic.release_all();
        stage.until(|_| stage.traffic.is_finished().then_some(())).await;
        loop {
            stage.collect_dead_letters().await;
            if self.is_drained(&stage.monitor.lock()) {
                return;
            }
            sleep(SECOND / 2).await;
        }
    }

    fn is_drained(&self, monitor: &Monitor) -> bool {
        // What at most once has lost cannot be told from what is late, except by waiting.
        let missing = monitor.audit.totals().lost;
        missing == 0 || (missing <= self.allowed_loss() && monitor.idle_for() > LEASE * 2)
    }
}
