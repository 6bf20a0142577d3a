//! A model test: it runs random actions on the store, and compares the results with a plain list of
//! messages.

use std::collections::HashSet;

use proptest::{
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::{
    error::StoreError,
    store::{Store, dequeue},
};

/// The unit of waits, in milliseconds. Each `Tick` moves the clock by a little more, so that
/// rounding never matters.
const TICK: i64 = 1000;

#[derive(Clone, Debug)]
enum Action {
    Send { key: &'static str, delay: u32 },
    Receive { worker: usize, room: usize },
    Settle(Index, SettlementKind),
    SettleStale(Index),
    Disconnect { worker: usize, crashed: bool },
    Tick,
}

#[derive(Clone, Copy, Debug)]
enum SettlementKind {
    Done,
    DeadLetter,
    Release,
    Retry(u32),
    Hold(u32),
}

fn action() -> impl Strategy<Value = Action> {
    let kind = prop_oneof![
        Just(SettlementKind::Done),
        Just(SettlementKind::DeadLetter),
        Just(SettlementKind::Release),
        (0..3u32).prop_map(SettlementKind::Retry),
        (0..3u32).prop_map(SettlementKind::Hold),
    ];
    let key = prop::sample::select(&["", "a", "a", "b", "c"][..]);
    let delay = prop::sample::select(&[0, 0, 0, 1, 2][..]);
    prop_oneof![
        6 => (key, delay).prop_map(|(key, delay)| Action::Send { key, delay }),
        4 => (0..3usize, 1..12usize).prop_map(|(worker, room)| Action::Receive { worker, room }),
        8 => (any::<Index>(), kind).prop_map(|(choice, kind)| Action::Settle(choice, kind)),
        1 => any::<Index>().prop_map(Action::SettleStale),
        1 => (0..3usize, any::<bool>())
            .prop_map(|(worker, crashed)| Action::Disconnect { worker, crashed }),
        2 => Just(Action::Tick),
    ]
}

#[derive(Default)]
struct ModelMessage {
    id: String,
    key: &'static str,
    due: i64,
    attempts: u32,
    redelivered: bool,
    /// The index of the worker that has the message, and its delivery.
    in_flight: Option<(usize, Delivery)>,
}

struct Model {
    db: Connection,
    workers: [Consumer; 3],
    now: i64,
    sent: usize,
    queue: Vec<ModelMessage>,
    delayed: Vec<ModelMessage>,
    dead: Vec<String>,
    /// Deliveries whose receipts are no longer valid, each with the index of its worker.
    stale: Vec<(usize, Delivery)>,
}

impl Model {
    fn new() -> Self {
        let db = in_memory();
        let workers = [(); 3].map(|()| consumer(&db, "q"));
        let (queue, delayed, dead, stale) = Default::default();
        Self { db, workers, now: 1, sent: 0, queue, delayed, dead, stale }
    }

    fn store(&self) -> Store<'_> {
        Store::new(&self.db, self.now)
    }

    fn act(&mut self, action: &Action) {
        match *action {
            Action::Send { key, delay } => {
                self.sent += 1;
                let id = format!("{key}{}", self.sent);
                self.store().insert(self.workers[0].queue, &message(&id), ticks(delay)).unwrap();
                let entry =
                    ModelMessage { id, key, due: self.due(delay), ..ModelMessage::default() };
                if delay == 0 { &mut self.queue } else { &mut self.delayed }.push(entry);
            }
            Action::Receive { worker, room } => self.receive(worker, room),
            Action::Settle(choice, kind) => {
                let in_flight: Vec<_> = (0..self.queue.len())
                    .filter(|&index| self.queue[index].in_flight.is_some())
                    .collect();
                if !in_flight.is_empty() {
                    self.settle(*choice.get(&in_flight), kind);
                }
            }
            Action::SettleStale(_) if self.stale.is_empty() => {}
            Action::SettleStale(choice) => {
                let (worker, delivery) = choice.get(&self.stale);
                let result = self.store().settle(&self.workers[*worker], &dead_letter(delivery));
                assert!(matches!(result, Err(StoreError::Rejected(_))));
            }
            Action::Disconnect { worker, crashed } => {
                let end = if crashed { Store::expire } else { Store::requeue_all };
                end(&self.store(), self.workers[worker].id).unwrap();
                for entry in &mut self.queue {
                    if let Some(in_flight) =
                        entry.in_flight.take_if(|in_flight| in_flight.0 == worker)
                    {
                        entry.redelivered = true;
                        self.stale.push(in_flight);
                    }
                }
            }
            Action::Tick => {
                self.now += TICK + 10;
                self.delayed.sort_by_key(|entry| entry.due);
                self.queue.extend(self.delayed.extract_if(.., |entry| entry.due <= self.now));
            }
        }
    }

    fn receive(&mut self, worker: usize, room: usize) {
        let consumer = &self.workers[worker];
        let available_at = dequeue::next_available_at(&self.db, consumer).unwrap();
        let got = dequeue::dequeue(&mut self.store(), consumer, Room::new(room, 1 << 20)).unwrap();
        self.store().renew(consumer).unwrap();
        assert!(got.len() <= room);
        assert!(
            got.is_empty() || available_at.is_some_and(|time| time <= self.now),
            "it would have slept"
        );

        // This walks the queue in order, so any delivery that is left in `got` was out of order.
        let mut got = got.into_iter().peekable();
        let in_flight = self.queue.iter().filter(|entry| entry.in_flight.is_some());
        let mut blocked_keys: HashSet<_> = in_flight.map(|entry| entry.key).collect();
        let (mut started_keys, mut heads) = (HashSet::new(), 0);
        for entry in self.queue.iter_mut().filter(|entry| entry.in_flight.is_none()) {
            let may_run = entry.due <= self.now
                && (entry.key.is_empty() || !blocked_keys.contains(entry.key));
            let is_head = may_run && (entry.key.is_empty() || started_keys.insert(entry.key));
            heads += usize::from(is_head);
            if let Some(delivery) = got.next_if(|next| next.message.id() == Some(&entry.id)) {
                assert!(may_run, "{} was delivered out of order", entry.id);
                assert_eq!(delivery.attempts, entry.attempts);
                assert_eq!(delivery.redelivered, entry.redelivered);
                entry.in_flight = Some((worker, delivery));
            } else {
                assert!(!is_head || heads > room, "{} was passed over", entry.id);
                blocked_keys.insert(entry.key);
            }
        }
        assert!(got.next().is_none());
    }

    fn settle(&mut self, index: usize, kind: SettlementKind) {
        let (worker, delivery) = self.queue[index].in_flight.clone().unwrap();
        let (receipt, attempts) = (delivery.receipt, delivery.attempts + 1);
        let settlement = match kind {
            SettlementKind::Done => done(&delivery),
            SettlementKind::DeadLetter => dead_letter(&delivery),
            SettlementKind::Release => release(&delivery),
            SettlementKind::Retry(wait) => retry(&delivery, ticks(wait)),
            SettlementKind::Hold(wait) => Settlement::hold(receipt, attempts, ticks(wait)),
        };
        self.store().settle(&self.workers[worker], &settlement).unwrap();
        self.store().renew(&self.workers[worker]).unwrap();

        if let SettlementKind::Retry(wait) | SettlementKind::Hold(wait) = kind {
            (self.queue[index].attempts, self.queue[index].due) = (attempts, self.due(wait));
        }
        match kind {
            SettlementKind::Done => drop(self.queue.remove(index)),
            SettlementKind::DeadLetter => self.dead.push(self.queue.remove(index).id),
            SettlementKind::Release => self.queue[index].in_flight = None,
            SettlementKind::Retry(_) => {
                (self.queue[index].in_flight, self.queue[index].redelivered) = (None, false)
            }
            SettlementKind::Hold(_) => return,
        }
        self.stale.push((worker, delivery));
    }

    fn due(&self, wait: u32) -> i64 {
        self.now + i64::from(wait) * TICK
    }

    /// Checks that every remaining message can be delivered, and that every dead letter is there.
    fn finish(mut self) {
        for worker in 0..3 {
            self.act(&Action::Disconnect { worker, crashed: false });
            self.act(&Action::Tick);
        }
        self.receive(0, 1000);
        while !self.queue.is_empty() {
            self.settle(0, SettlementKind::Done);
        }
        let reader = consumer(&self.db, "q.dlq");
        let dead = dequeue::dequeue(&mut self.store(), &reader, Room::new(1000, 1 << 20)).unwrap();
        assert_eq!(ids(&dead), self.dead.join(" "));
        let rows = self.db.query_row("SELECT count(*) FROM contents", [], |row| row.get(0));
        assert_eq!(rows, Ok(dead.len() as i64));
    }
}

fn ticks(count: u32) -> Duration {
    Duration::from_millis(TICK.cast_unsigned()) * count
}

/// Makes proptest run the same cases every time, unless `PROPTEST_RNG_SEED` is set.
pub(crate) fn seeded() -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn keys_stay_in_order_and_nothing_is_lost(actions in prop::collection::vec(action(), 0..150)) {
        let mut model = Model::new();
        actions.iter().for_each(|action| model.act(action));
        model.finish();
    }
}
