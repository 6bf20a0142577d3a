//! The settings of a run: its broker, its guarantee and its faults.

use std::fmt;
use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;

use super::blocked_keys::BlockedKeys;

/// The broker that a run uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Broker {
    /// A SQLite file.
    Sqlite,
    /// A quorum queue with a single active consumer, on one RabbitMQ 4.0 node.
    Rabbitmq,
    /// The same on three nodes.
    RabbitmqCluster,
    /// A queue with six partitions, on one RabbitMQ 4.0 node.
    RabbitmqPartitioned,
    /// A topic on one Kafka node.
    Kafka,
    /// The same on three nodes.
    KafkaCluster,
    /// A FIFO queue on the SQS emulator.
    Sqs,
}

/// The delivery guarantee that the workers are configured for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Guarantee {
    /// Nothing is lost, and keys stay in order.
    AtLeastOnce,
    /// Nothing runs twice.
    AtMostOnce,
}

/// A fault that a run injects into its workers, its network or its broker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Disruption {
    /// SIGKILL to a busy worker, which is then replaced.
    KillWorker,
    /// SIGTERM to a busy worker, which is then replaced.
    TerminateWorker,
    /// SIGSTOP to a busy worker, and SIGCONT once its lease is gone.
    FreezeWorker,
    /// One more worker.
    AddWorker,
    /// SIGTERM to a busy worker, which is not replaced.
    RemoveWorker,
    /// Connections are closed.
    Cut,
    /// Connections carry nothing for less than a lease, and then deliver what was sent.
    Stall,
    /// Connections carry nothing for more than a lease, and what was sent is lost.
    BlackHole,
    /// SIGKILL to the only node, which is then started again.
    KillBroker,
    /// SIGKILL to the node that leads the queue or a partition. It is back after the failover.
    KillLeader,
    /// The dead-letter queue is deleted.
    DeleteDeadLetters,
    /// RabbitMQ blocks publishers for a while.
    MemoryAlarm,
}

impl Broker {
    /// Whether `disruption` can happen to this broker.
    pub fn supports(self, disruption: Disruption) -> bool {
        match disruption {
            Disruption::Cut | Disruption::Stall | Disruption::BlackHole => self != Self::Sqlite,
            // The SQS emulator keeps its queues in memory.
            Disruption::KillBroker => {
                matches!(self, Self::Rabbitmq | Self::RabbitmqPartitioned | Self::Kafka)
            }
            Disruption::KillLeader => matches!(self, Self::RabbitmqCluster | Self::KafkaCluster),
            Disruption::MemoryAlarm => {
                matches!(self, Self::Rabbitmq | Self::RabbitmqCluster | Self::RabbitmqPartitioned)
            }
            _ => true,
        }
    }
}

impl Disruption {
    /// The fault's relative frequency. Faults that take many seconds are rarer.
    fn weight(self) -> usize {
        match self {
            Self::KillWorker => 4,
            Self::KillBroker | Self::KillLeader | Self::DeleteDeadLetters | Self::MemoryAlarm => 1,
            _ => 2,
        }
    }
}

/// The settings of a [`run`](super::run).
#[derive(Clone, Debug)]
pub struct Plan {
    /// The broker that holds the queue.
    pub broker: Broker,
    /// The guarantee that the workers are configured for, and that the audit checks.
    pub guarantee: Guarantee,
    /// Decides the messages, the faults and their lengths, though not how processes interleave.
    pub seed: u64,
    /// How many ordinary messages are sent.
    pub messages: u32,
    /// The keys that are blocked through the first two thirds of the faults. They need at least
    /// once, two faults or more, and a broker that has the tools for blocked keys.
    pub blocked_keys: Option<BlockedKeys>,
    /// How many faults there are. No kind comes twice before each has come once.
    pub faults: usize,
    /// The kinds to choose from, all of which the broker must [support](Broker::supports).
    pub kinds: Vec<Disruption>,
    /// The percentage of faults that are followed by the next fault as soon as new messages flow.
    /// After the other faults, and after the first of each kind, the run waits until the workers
    /// have caught up.
    pub overlap: u8,
    /// Each worker's concurrency. There are twice as many keys.
    pub concurrency: u32,
    /// How long a run may make no progress before it fails.
    pub stall_timeout: Duration,
    /// Makes the workers settle a message before they handle it, to show that the audit can fail.
    pub settle_first: bool,
}

impl Plan {
    /// A short run, with one fault of each kind that the broker supports.
    pub fn new(broker: Broker, guarantee: Guarantee) -> Self {
        let mut kinds = Disruption::value_variants().to_vec();
        kinds.retain(|&kind| broker.supports(kind));
        Self {
            broker,
            guarantee,
            seed: 1,
            messages: 4000,
            blocked_keys: (guarantee == Guarantee::AtLeastOnce && broker != Broker::Sqs)
                .then_some(BlockedKeys::SHORT_RUN),
            faults: kinds.len(),
            kinds,
            overlap: 75,
            concurrency: 16,
            // Longer than the launcher waits for a node to start.
            stall_timeout: Duration::from_secs(180),
            settle_first: false,
        }
    }

    pub(super) fn schedule(&self, rng: &mut Rng) -> Vec<Disruption> {
        let weighted: Vec<_> =
            self.kinds.iter().flat_map(|&kind| vec![kind; kind.weight()]).collect();
        let mut schedule = self.kinds.clone();
        rng.shuffle(&mut schedule);
        schedule.resize_with(self.faults, || weighted[rng.usize(..weighted.len())]);
        schedule
    }
}

/// Shows each value by its name on the command line.
macro_rules! display_by_name {
    ($($choice:ty),*) => {$(
        impl fmt::Display for $choice {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
            }
        }
    )*};
}

display_by_name!(Broker, Guarantee, Disruption);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_a_schedule_that_has_every_kind() {
        let plan = Plan { faults: 30, ..Plan::new(Broker::Rabbitmq, Guarantee::AtLeastOnce) };
        let [first, again, other] = [1, 1, 2].map(|seed| plan.schedule(&mut Rng::with_seed(seed)));
        assert_eq!((first.len(), &first), (30, &again));
        assert_ne!(first, other);
        assert!(plan.kinds.iter().all(|kind| first[..plan.kinds.len()].contains(kind)));
    }
}
