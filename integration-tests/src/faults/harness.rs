//! The parts of a run that stay in place through every fault: the broker, the producers and the
//! monitor.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use wirecall::BoxError;

use super::artifacts::Artifacts;
use super::blocked_keys::Operator;
use super::broker::{BrokerUnderTest, ProxiedAddress};
use super::history::{EventKind, HistoryWriter};
use super::monitor::Monitor;
use super::pacer::Pacer;
use super::plan::Plan;
use super::producers::Producers;

const TICK: Duration = Duration::from_millis(10);
/// The producers pause while the backlog is larger than this. Otherwise, a recovery time would only
/// measure the backlog.
const MAX_BACKLOG: usize = 50_000;

pub(super) struct Harness<'a> {
    pub(super) plan: &'a Plan,
    pub(super) broker: &'a dyn BrokerUnderTest,
    pub(super) artifacts: &'a Artifacts,
    pub(super) producers: Producers,
    pub(super) monitor: Mutex<Monitor>,
    pub(super) producers_address: ProxiedAddress<'a>,
    pub(super) first_worker_address: ProxiedAddress<'a>,
    /// The address that all workers except the first one share.
    pub(super) other_workers_address: ProxiedAddress<'a>,
    /// This is `None` if the run blocks no keys.
    pub(super) operator: Option<Operator>,
    _operator_address: ProxiedAddress<'a>,
    history: HistoryWriter,
}

impl<'a> Harness<'a> {
    pub(super) async fn start(
        plan: &'a Plan,
        broker: &'a dyn BrokerUnderTest,
        artifacts: &'a Artifacts,
    ) -> Self {
        let (producers_address, history) =
            (broker.proxied_address().await, HistoryWriter::open(&artifacts.history_path(), 0));
        wirecall::provision(&producers_address.address).await.expect("cannot create the queue");
        let operator_address = broker.proxied_address().await;
        let operator = plan.blocked_keys.map(|blocked| Operator {
            blocked,
            first_id: plan.messages,
            address: operator_address.address.clone(),
            recovery_file: artifacts.recovery_path(),
            history: history.clone(),
        });
        Self {
            plan,
            broker,
            artifacts,
            producers: Producers::start(plan, &producers_address.address, history.clone()).await,
            monitor: Mutex::new(Monitor::new(plan, &artifacts.history_path())),
            producers_address,
            first_worker_address: broker.proxied_address().await,
            other_workers_address: broker.proxied_address().await,
            operator,
            _operator_address: operator_address,
            history,
        }
    }

    /// Paces the producers and follows the history. Returns, with the reason, only if the run has
    /// stalled.
    pub(super) async fn supervise(&self) -> String {
        let mut pacer = Pacer::new(self.plan.faults, Instant::now());
        loop {
            sleep(TICK).await;
            let mut monitor = self.monitor.lock();
            monitor.update();
            monitor.sample_memory();
            if monitor.idle_for() > self.plan.stall_timeout {
                return format!("no message got any further for {:?}", self.plan.stall_timeout);
            }
            let unsent = self.plan.messages - self.producers.next_id();
            let due = pacer.due(unsent, monitor.recoveries().count(), Instant::now());
            if monitor.audit.backlog() < MAX_BACKLOG {
                self.producers.release(due);
            }
        }
    }

    /// Polls the monitor until `check` returns a value.
    pub(super) async fn until<T>(&self, check: impl Fn(&Monitor) -> Option<T>) -> T {
        loop {
            if let Some(found) = check(&self.monitor.lock()) {
                return found;
            }
            sleep(TICK).await;
        }
    }

    /// Reads the dead-letter queue, and records each dead letter in the history.
    pub(super) async fn collect_dead_letters(&self) {
        let mut record = |body: &[u8], headers: &[u8]| {
            // A damaged dead letter is ignored, so its message counts as lost.
            if let Some(id) = super::workload::id_of(body) {
                let crashed = String::from_utf8_lossy(headers).contains(r#""reason":"crashed""#);
                self.history.record(
                    if crashed {
                        EventKind::DeadLetteredAsCrashed
                    } else {
                        EventKind::DeadLettered
                    },
                    id,
                    None,
                );
            }
        };
        while let Err(error) = self.broker.read_dead_letters(&mut record).await {
            self.back_off("cannot read the dead letters", error).await;
        }
        self.monitor.lock().update();
    }

    /// Sends the burst `number` of the blocked keys' messages, of `bursts` in all.
    pub(super) async fn send_to_blocked_keys(&self, number: usize, bursts: usize) {
        let Some(operator) = &self.operator else { return };
        while let Err(error) = operator.send(operator.blocked.burst(number, bursts)).await {
            self.back_off("cannot send to the blocked keys", error).await;
        }
    }

    /// Waits until the ordinary keys have got past the blocked keys' backlogs, and until every
    /// blocked key is listed. Fails, with the reason, if either takes too long.
    pub(super) async fn check_blocked_keys(&self) -> Result<(), String> {
        let Some(operator) = &self.operator else { return Ok(()) };
        let Plan { messages, concurrency, stall_timeout, .. } = *self.plan;
        // This many more messages give nearly every key one that is behind all of the backlogs.
        let id = messages.min(self.producers.next_id() + 8 * concurrency);
        let handled = self.until(|monitor| monitor.has_handled_below(id).then_some(()));
        if timeout(stall_timeout, handled).await.is_err() {
            return Err(format!("the blocked keys held back other keys for {stall_timeout:?}"));
        }

        let (deadline, expected) = (Instant::now() + stall_timeout / 2, operator.blocked.keys);
        loop {
            let problem = match operator.list().await {
                Ok(keys) if keys.len() == expected as usize => return Ok(()),
                Ok(keys) => format!("{} are listed, and not {expected}", keys.len()).into(),
                Err(error) => error,
            };
            if Instant::now() > deadline {
                return Err(format!("cannot list the blocked keys: {problem}"));
            }
            self.back_off("cannot list the blocked keys", problem).await;
        }
    }

    /// Lets the blocked keys succeed, and asks for a retry of those that still wait.
    pub(super) async fn free_blocked_keys(&self) {
        let Some(operator) = &self.operator else { return };
        self.artifacts.log("the blocked keys are freed");
        while let Err(error) = operator.free().await {
            self.back_off("cannot free the blocked keys", error).await;
        }
    }

    pub(super) async fn back_off(&self, problem: &str, error: BoxError) {
        self.artifacts.log(format_args!("{problem}: {error}"));
        sleep(Duration::from_millis(500)).await;
    }
}
