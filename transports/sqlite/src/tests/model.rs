//! Random work on the store, against a plain list that says what must happen.

use std::collections::HashSet;

use proptest::{
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::{claim, error::Failure, store::Store};

/// Waits are whole ticks and the clock moves by a little more, so that rounding never matters.
const TICK: i64 = 1000;

#[derive(Clone, Debug)]
enum Action {
    Send { key: &'static str, delay: u32 },
    Claim { worker: usize, room: usize },
    Settle(Index, Verdict),
    SettleStale(Index),
    GiveBack { worker: usize, crashed: bool },
    Tick,
}

#[derive(Clone, Copy, Debug)]
enum Verdict {
    Done,
    DeadLetter,
    Release,
    Retry(u32),
    Hold(u32),
}

fn action() -> impl Strategy<Value = Action> {
    let verdict = prop_oneof![
        Just(Verdict::Done),
        Just(Verdict::DeadLetter),
        Just(Verdict::Release),
        (0..3u32).prop_map(Verdict::Retry),
        (0..3u32).prop_map(Verdict::Hold),
    ];
    let key = prop::sample::select(&["", "a", "a", "b", "c"][..]);
    let delay = prop::sample::select(&[0, 0, 0, 1, 2][..]);
    prop_oneof![
        6 => (key, delay).prop_map(|(key, delay)| Action::Send { key, delay }),
        4 => (0..3usize, 1..12usize).prop_map(|(worker, room)| Action::Claim { worker, room }),
        8 => (any::<Index>(), verdict).prop_map(|(loan, verdict)| Action::Settle(loan, verdict)),
        1 => any::<Index>().prop_map(Action::SettleStale),
        1 => (0..3usize, any::<bool>())
            .prop_map(|(worker, crashed)| Action::GiveBack { worker, crashed }),
        2 => Just(Action::Tick),
    ]
}

#[derive(Default)]
struct Entry {
    id: String,
    key: &'static str,
    due: i64,
    attempts: u32,
    redelivered: bool,
    loan: Option<(usize, Delivery)>,
}

struct World {
    db: Connection,
    workers: [Owner; 3],
    now: i64,
    sent: usize,
    queue: Vec<Entry>,
    delayed: Vec<Entry>,
    dead: Vec<String>,
    stale: Vec<(usize, Delivery)>,
}

impl World {
    fn new() -> Self {
        let db = in_memory();
        let workers = [(); 3].map(|()| owner(&db, "q"));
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
                let entry = Entry { id, key, due: self.due(delay), ..Entry::default() };
                if delay == 0 { &mut self.queue } else { &mut self.delayed }.push(entry);
            }
            Action::Claim { worker, room } => self.claim(worker, room),
            Action::Settle(loan, verdict) => {
                let lent: Vec<_> =
                    (0..self.queue.len()).filter(|&at| self.queue[at].loan.is_some()).collect();
                if !lent.is_empty() {
                    self.settle(*loan.get(&lent), verdict);
                }
            }
            Action::SettleStale(_) if self.stale.is_empty() => {}
            Action::SettleStale(loan) => {
                let (worker, delivery) = loan.get(&self.stale);
                let result = self.store().settle(&self.workers[*worker], &dead_letter(delivery));
                assert!(matches!(result, Err(Failure::Declined(_))));
            }
            Action::GiveBack { worker, crashed } => {
                let end = if crashed { Store::expire } else { Store::give_back };
                end(&self.store(), self.workers[worker].id).unwrap();
                for entry in &mut self.queue {
                    if let Some(loan) = entry.loan.take_if(|loan| loan.0 == worker) {
                        entry.redelivered = true;
                        self.stale.push(loan);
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

    fn claim(&mut self, worker: usize, room: usize) {
        let owner = &self.workers[worker];
        let chance = claim::next_chance(&self.db, owner.queue).unwrap();
        let got = claim::claim(&mut self.store(), owner, Room::new(room, 1 << 20)).unwrap();
        self.store().renew(owner).unwrap();
        assert!(got.len() <= room);
        assert!(got.is_empty() || chance.is_some_and(|at| at <= self.now), "it would have slept");

        // Walks the queue in order, so whatever is left of `got` was lent out of order.
        let mut got = got.into_iter().peekable();
        let lent = self.queue.iter().filter(|entry| entry.loan.is_some());
        let mut shut: HashSet<_> = lent.map(|entry| entry.key).collect();
        let (mut begun, mut heads) = (HashSet::new(), 0);
        for entry in self.queue.iter_mut().filter(|entry| entry.loan.is_none()) {
            let may_run =
                entry.due <= self.now && (entry.key.is_empty() || !shut.contains(entry.key));
            let is_head = may_run && (entry.key.is_empty() || begun.insert(entry.key));
            heads += usize::from(is_head);
            if let Some(delivery) = got.next_if(|next| next.message.id() == Some(&entry.id)) {
                assert!(may_run, "{} was lent out of turn", entry.id);
                assert_eq!(delivery.attempts, entry.attempts);
                assert_eq!(delivery.redelivered, entry.redelivered);
                entry.loan = Some((worker, delivery));
            } else {
                assert!(!is_head || heads > room, "{} was passed over", entry.id);
                shut.insert(entry.key);
            }
        }
        assert!(got.next().is_none());
    }

    fn settle(&mut self, at: usize, verdict: Verdict) {
        let (worker, delivery) = self.queue[at].loan.clone().unwrap();
        let (receipt, attempts) = (delivery.receipt, delivery.attempts + 1);
        let settlement = match verdict {
            Verdict::Done => done(&delivery),
            Verdict::DeadLetter => dead_letter(&delivery),
            Verdict::Release => release(&delivery),
            Verdict::Retry(wait) => retry(&delivery, ticks(wait)),
            Verdict::Hold(wait) => Settlement::hold(receipt, attempts, ticks(wait)),
        };
        self.store().settle(&self.workers[worker], &settlement).unwrap();
        self.store().renew(&self.workers[worker]).unwrap();

        if let Verdict::Retry(wait) | Verdict::Hold(wait) = verdict {
            (self.queue[at].attempts, self.queue[at].due) = (attempts, self.due(wait));
        }
        match verdict {
            Verdict::Done => drop(self.queue.remove(at)),
            Verdict::DeadLetter => self.dead.push(self.queue.remove(at).id),
            Verdict::Release => self.queue[at].loan = None,
            Verdict::Retry(_) => (self.queue[at].loan, self.queue[at].redelivered) = (None, false),
            Verdict::Hold(_) => return,
        }
        self.stale.push((worker, delivery));
    }

    fn due(&self, wait: u32) -> i64 {
        self.now + i64::from(wait) * TICK
    }

    /// Everything that is left must come out, and the dead letters must all be there.
    fn finish(mut self) {
        for worker in 0..3 {
            self.act(&Action::GiveBack { worker, crashed: false });
            self.act(&Action::Tick);
        }
        self.claim(0, 1000);
        while !self.queue.is_empty() {
            self.settle(0, Verdict::Done);
        }
        let reader = owner(&self.db, "q.dlq");
        let dead = claim::claim(&mut self.store(), &reader, Room::new(1000, 1 << 20)).unwrap();
        assert_eq!(ids(&dead), self.dead.join(" "));
        let rows = self.db.query_row("SELECT count(*) FROM contents", [], |row| row.get(0));
        assert_eq!(rows, Ok(dead.len() as i64));
    }
}

fn ticks(count: u32) -> Duration {
    Duration::from_millis(TICK.cast_unsigned()) * count
}

/// The same cases on every run, unless `PROPTEST_RNG_SEED` names others.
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
        let mut world = World::new();
        actions.iter().for_each(|action| world.act(action));
        world.finish();
    }
}
