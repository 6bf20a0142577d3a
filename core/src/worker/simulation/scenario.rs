//! What one seed chooses: the endpoint's settings, the kind of broker, and the faults to inject.

use std::{num::NonZeroUsize, time::Duration};

use fastrand::Rng;

use crate::{
    endpoint::{Limits, Retries},
    transport::Capabilities,
};

/// The ways in which the real transports differ, as far as the worker can tell.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BrokerKind {
    /// It delivers in order and knows nothing of keys, as RabbitMQ and Kafka do.
    Ordered,
    /// It delivers a key's messages in one batch at a time, as SQLite and SQS FIFO do.
    KeyBatches,
    /// It delivers in any order, as a standard SQS queue does.
    Unordered,
}

/// What can go wrong, or be done to a worker from outside.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Injected {
    /// The broker refuses a batch of settlements from some point on, or the crash guard's counts.
    Refusal,
    Disconnect,
    /// The broker revokes a partition, and waits for its deliveries to be settled.
    Revocation,
    /// The broker revokes a partition, and delivers its messages again at once.
    LostPartition,
    /// A lease runs out unnoticed.
    ExpiredLease,
    /// The transport takes back the deliveries of one key, to park them.
    Parking,
    /// An operator retries or skips the first message of a blocked key.
    KeyCommand,
    Shutdown,
    Crash,
    Pause,
    Resize,
}

/// Who takes a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Party {
    Driver,
    Deliveries,
    Settlements,
    Handlers,
    Callbacks,
}

impl Party {
    const ALL: [Self; 5] =
        [Self::Driver, Self::Deliveries, Self::Settlements, Self::Handlers, Self::Callbacks];
}

/// What the handler does with a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Behaviour {
    /// It fails so many times, and then succeeds.
    Fails(u32),
    /// It fails so many times, and then returns a permanent fault.
    Rejects(u32),
    KillsTheProcess,
}

#[derive(Debug)]
pub(super) struct Scenario {
    pub(super) broker: BrokerKind,
    pub(super) capabilities: Capabilities,
    pub(super) limits: Limits,
    pub(super) retries: Retries,
    pub(super) forwards_dead_letters: bool,
    pub(super) has_callbacks: bool,
    pub(super) rate_limit: Option<(u32, Duration)>,
    pub(super) breaker: Option<(u32, Duration)>,
    /// Whether every message is rejected once the faults stop. No success then closes the breaker,
    /// and only its timer resumes the suspended messages.
    pub(super) rejects_after_outage: bool,
    /// Each seed has only some kinds of fault, so that one kind does not always hide another.
    pub(super) faults: Vec<Injected>,
    /// Who seldom takes a step while there are faults. That widens the windows for races.
    pub(super) slow: Vec<Party>,
    pub(super) keys: u8,
}

impl Scenario {
    pub(super) fn new(rng: &mut Rng) -> Self {
        use Injected::*;
        let kinds = [BrokerKind::Ordered, BrokerKind::KeyBatches, BrokerKind::Unordered];
        let broker = kinds[rng.usize(..5) % 3];
        let counts_deliveries = broker != BrokerKind::Ordered && rng.bool();
        let at_most_once = rng.u8(..4) == 0;
        let discard = rng.u8(..5) == 0;

        let can_block_keys =
            !(at_most_once || discard || counts_deliveries || broker == BrokerKind::Unordered);

        let mut faults = vec![Refusal, Disconnect, Revocation, LostPartition];
        faults.extend([Shutdown, Crash, Pause, Resize]);
        faults.push(if broker == BrokerKind::Ordered { Parking } else { ExpiredLease });
        faults.extend((!counts_deliveries).then_some(KeyCommand));
        let share = rng.u8(..5);
        faults.retain(|_| rng.u8(..4) < share);

        Self {
            broker,
            capabilities: Capabilities {
                retries_in_key_order: broker == BrokerKind::KeyBatches,
                unordered: broker == BrokerKind::Unordered,
                counts_deliveries,
                request_size: NonZeroUsize::new(if counts_deliveries { 3 } else { 0 }),
                shortest_wait: Duration::from_millis(rng.u64(..2) * 200),
                ..Capabilities::default()
            },
            limits: Limits {
                concurrency: rng.usize(1..=4),
                messages: if rng.u8(..5) == 0 { 100 } else { rng.usize(1..=16) },
                bytes: if rng.bool() { rng.usize(1..400) } else { usize::MAX },
            },
            retries: Retries {
                at_most_once,
                attempts: rng.u32(1..=4),
                crashes: if at_most_once { 0 } else { rng.u32(..4) },
                min_backoff: Duration::from_millis(20),
                max_backoff: Duration::from_millis(500),
                discard,
                block_key_on_dead_letter: can_block_keys && rng.u8(..4) == 0,
            },
            forwards_dead_letters: !discard && rng.u8(..3) == 0,
            has_callbacks: rng.bool(),
            rate_limit: (rng.u8(..5) == 0).then(|| (rng.u32(1..6), Duration::from_millis(200))),
            breaker: (rng.u8(..3) == 0).then(|| (rng.u32(1..4), Duration::from_millis(100))),
            rejects_after_outage: rng.bool(),
            faults,
            slow: Party::ALL.into_iter().filter(|_| rng.u8(..4) == 0).collect(),
            keys: rng.u8(1..=4),
        }
    }

    /// Whether every settlement reaches the broker in the end, unless a message kills the process.
    pub(super) fn keeps_every_settlement(&self) -> bool {
        use Injected::*;
        self.faults
            .iter()
            .all(|fault| matches!(fault, Refusal | Revocation | Parking | Pause | Resize))
    }

    pub(super) fn behaviour(&self, rng: &mut Rng) -> Behaviour {
        match rng.u8(..40) {
            0 if self.retries.crashes > 0 => Behaviour::KillsTheProcess,
            1..=6 => Behaviour::Rejects(rng.u32(..4)),
            7..=18 => Behaviour::Fails(rng.u32(1..6)),
            _ => Behaviour::Fails(0),
        }
    }
}
