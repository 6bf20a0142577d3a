//! Runs [`Keys`] against a model of the broker and the core, through kills, refused copies and lost
//! tables. Each message must succeed, and only after every earlier one of its key has.

use std::collections::{BTreeMap, HashSet, VecDeque};

use proptest::{prelude::*, test_runner::TestRng};
use wirecall_core::{
    Message,
    transport::{Progress, Receipt},
};

use super::{
    Keys, Limits,
    copies::Transfer,
    key::{Origin, Slot, Stage, Usage},
    passes::Survey,
};
use crate::{
    receiver::parking::table::Table,
    topology::parking::{GROUPS, ParkingQueue},
    wire::parked::Stamp,
};

const PREFETCH: usize = 16;
const WINDOW: usize = 4;
const MAIN: usize = 2 * GROUPS;

#[derive(Clone, Copy, Debug)]
struct Stored {
    key: usize,
    number: usize,
    progress: Progress,
    stamp: Stamp,
}

/// A delivery in the core.
struct Job {
    slot: Slot,
    is_recalled: bool,
}

struct World {
    rng: TestRng,
    now: u64,
    /// The groups' queues, and then the main queue.
    queues: [VecDeque<Stored>; MAIN + 1],
    /// The unacked deliveries, each with its queue.
    unacked: BTreeMap<Receipt, (usize, Stored, Slot)>,
    /// The acks of parked messages that a kill can still lose, since no fetch has followed them.
    unconfirmed: Vec<(Receipt, usize, Stored)>,
    receipts: u64,
    table: Table,
    keys: Keys,
    jobs: Vec<Job>,
    transfers: Vec<Transfer>,
    /// For each key, how many messages have been sent, and how many of the first have succeeded.
    sent: Vec<usize>,
    succeeded: Vec<usize>,
    /// Each key fails until this time.
    fails_until: Vec<u64>,
    successes: usize,
}

fn index(queue: ParkingQueue) -> usize {
    let ParkingQueue::Parked { group, side } = queue else { panic!("{queue:?} is not a group's") };
    2 * group + side
}

fn new_keys(writer: u64, drains: bool) -> Keys {
    let usage = |messages| Usage { messages, bytes: 1 << 20 };
    Keys::new(Limits { held: usage(PREFETCH / 4), window: usage(WINDOW), drains }, writer)
}

impl World {
    fn new(rng: TestRng, keys: usize) -> Self {
        let mut world = Self {
            rng,
            now: 1_000_000,
            queues: Default::default(),
            unacked: BTreeMap::new(),
            unconfirmed: Vec::new(),
            receipts: 0,
            table: Table::default(),
            keys: new_keys(1, false),
            jobs: Vec::new(),
            transfers: Vec::new(),
            sent: vec![0; keys],
            succeeded: vec![0; keys],
            fails_until: vec![0; keys],
            successes: 0,
        };
        world.keys.admit_arrivals();
        world
    }

    fn below(&mut self, limit: usize) -> usize {
        self.rng.next_u32() as usize % limit
    }

    fn step(&mut self) {
        let main = self.unacked.values().filter(|(queue, ..)| *queue == MAIN);
        let offers = self.keys.step(main.rev().map(|(.., slot)| slot.clone()), self.now);
        self.jobs.extend(offers.into_iter().map(|it| Job { slot: it.slot, is_recalled: false }));
    }

    fn send(&mut self) {
        // The first key is much busier than the others.
        let key = self.below(2 * self.sent.len()).saturating_sub(self.sent.len());
        let (number, progress, stamp) = (self.sent[key], Progress::default(), Stamp::default());
        self.sent[key] += 1;
        self.queues[MAIN].push_back(Stored { key, number, progress, stamp });
    }

    fn deliver(&mut self, queue: usize) -> Option<(Slot, u64)> {
        let stored = self.queues[queue].pop_front()?;
        self.receipts += 1;
        let slot = Slot {
            receipt: Receipt(self.receipts),
            arrival: self.receipts,
            message: Message::new(stored.number.to_string()).with_key([stored.key as u8]).into(),
            progress: stored.progress,
            crashes: 0,
            origin: if queue == MAIN { Origin::Main } else { Origin::Group(queue / 2) },
            stage: Stage::Withheld,
        };
        self.unacked.insert(slot.receipt, (queue, stored, slot.clone()));
        Some((slot, stored.stamp.pass))
    }

    fn consume(&mut self) {
        if self.unacked.values().filter(|(queue, ..)| *queue == MAIN).count() < PREFETCH
            && let Some((slot, _)) = self.deliver(MAIN)
        {
            match self.keys.intercepts(slot.message.key_bytes().unwrap(), slot.progress) {
                true => self.keys.arrive(slot),
                false => self.jobs.push(Job { slot, is_recalled: false }),
            }
        }
    }

    fn ack(&mut self, receipt: Receipt) {
        let (queue, stored, _) = self.unacked.remove(&receipt).expect("a second ack");
        self.unconfirmed.extend((queue != MAIN).then_some((receipt, queue, stored)));
    }

    /// Runs or releases the first job of some key. A recalled job may have been running already.
    fn run(&mut self) {
        let picked = self.below(self.jobs.len().max(1));
        let Some(key) = self.jobs.get(picked).map(|job| job.slot.message.key_bytes().cloned())
        else {
            return;
        };
        let first = self.jobs.iter().position(|job| job.slot.message.key_bytes() == key.as_ref());
        let Job { slot, is_recalled } = &self.jobs[first.unwrap()];
        let (mut slot, is_recalled, first) = (slot.clone(), *is_recalled, first.unwrap());
        let Stored { key, number, .. } = self.unacked[&slot.receipt].1;
        let is_due = slot.progress.due <= self.now;
        if is_due && self.fails_until[key] <= self.now {
            assert!(number <= self.succeeded[key], "{number} of key {key} ran too soon");
            self.succeeded[key] = self.succeeded[key].max(number + 1);
            self.successes += 1;
            self.jobs.remove(first);
            self.ack(slot.receipt);
            return self.keys.acked(slot.receipt);
        }
        if is_due {
            slot.progress =
                Progress::new(slot.progress.attempts + 1, self.now + self.below(3000) as u64);
            self.keys.hold(&slot, None);
            self.jobs[first].slot.progress = slot.progress;
            // The journal keeps this for a redelivery.
            self.unacked.get_mut(&slot.receipt).unwrap().1.progress = slot.progress;
        }
        if is_recalled {
            self.step();
            self.jobs.remove(first);
            self.keys.released(slot.receipt);
        }
    }

    fn recall(&mut self) {
        let receipts = self.keys.take_recalls();
        let mut seen = HashSet::new();
        self.jobs.retain_mut(|job| {
            job.is_recalled |= receipts.contains(&job.slot.receipt);
            let stays = seen.insert(job.slot.message.key_bytes().cloned()) || !job.is_recalled;
            if !stays {
                self.keys.released(job.slot.receipt);
            }
            stays
        });
    }

    fn write_table(&mut self) {
        let mut record = self.keys.record(0, self.now);
        record.items = self.keys.take_changes();
        self.table.apply(0, &record);
    }

    /// Stores the first `count` copies that are under way.
    fn store(&mut self, count: usize) {
        for Transfer { slot, queue, stamp, .. } in &self.transfers[..count] {
            let original = self.unacked[&slot.receipt].1;
            let copy = Stored { progress: slot.progress, stamp: *stamp, ..original };
            self.queues[index(*queue)].push_back(copy);
        }
    }

    /// Takes one step of the parking task.
    fn work(&mut self, may_fail: bool) {
        if !self.transfers.is_empty() {
            let (all, fails) = (self.transfers.len(), may_fail && self.below(20) == 0);
            let stored = if fails { self.below(all + 1) } else { all };
            let confirmed = if fails { self.below(stored + 1) } else { all };
            self.store(stored);
            let transfers = std::mem::take(&mut self.transfers);
            let done: HashSet<_> =
                transfers[..confirmed].iter().map(|it| it.slot.receipt).collect();
            transfers[..confirmed].iter().for_each(|it| self.ack(it.slot.receipt));
            return self.keys.transferred(&transfers, &done, self.now);
        }
        let group = self.below(GROUPS);
        if let Some((queue, most)) = self.keys.start_fetch(group, self.now) {
            self.unconfirmed.retain(|(_, other, _)| *other != index(queue));
            let fetched = (0..most).map_while(|_| self.deliver(index(queue))).collect();
            self.keys.end_fetch(group, fetched, self.now);
            self.step();
        }
        if self.below(50) == 0 {
            let ready = [0, 1].map(|side| self.queues[2 * group + side].len() as u64);
            self.keys.audit(group, ready, self.now);
        }
        self.keys.look_up(&self.table);
        self.step();
        if self.keys.needs_parking(self.now) {
            self.keys.park(true, self.now);
        }
        self.keys.check_turns(self.now);
        self.step();
        self.transfers = self.keys.start_transfers(self.now);
        self.step();
        self.write_table();
    }

    fn kill(&mut self, drains: bool) {
        let stored = self.below(self.transfers.len() + 1);
        self.store(stored);
        let unacked = std::mem::take(&mut self.unacked).into_iter();
        let mut returned: Vec<_> =
            unacked.map(|(receipt, (queue, it, _))| (receipt, queue, it)).collect();
        if self.below(2) == 0 {
            returned.append(&mut self.unconfirmed);
        }
        returned.sort_by_key(|(receipt, ..)| *receipt);
        returned.into_iter().rev().for_each(|(_, queue, it)| self.queues[queue].push_front(it));
        if self.below(4) == 0 {
            self.table = Table::default();
        }
        (self.jobs, self.transfers, self.unconfirmed) = Default::default();
        self.now += 1;
        self.keys = new_keys(self.rng.next_u64() | 1, drains);
        let surveys = std::array::from_fn(|group| {
            let [a, b] = [0, 1].map(|side| &self.queues[2 * group + side]);
            let passes = a.front().zip(b.front()).map(|(a, b)| [a.stamp.pass, b.stamp.pass]);
            Survey { ready: [a.len() as u64, b.len() as u64], passes, stranded: None }
        });
        self.keys.take_over(surveys, &self.table, self.now);
    }

    fn act(&mut self, may_fail: bool) {
        match self.below(10) {
            0..3 => self.consume(),
            3..6 => self.run(),
            6 => self.recall(),
            _ => self.work(may_fail),
        }
        self.now += self.below(20) as u64;
        self.step();
        let fetched = self.unacked.values().filter(|(queue, ..)| *queue != MAIN).count();
        assert!(fetched <= GROUPS * WINDOW);
    }

    fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        let deadline = self.now + 2_000_000;
        while !is_done(self) {
            assert!(self.now < deadline, "waited in vain for {what}");
            self.act(false);
        }
    }
}

fn simulate(rng: TestRng, keys: usize, has_faults: bool, ends_with_a_move: bool) {
    let mut world = World::new(rng, keys);
    for _ in 0..2000 {
        match world.below(400) {
            0 if has_faults => world.kill(false),
            1..5 => {
                let key = world.below(keys);
                world.fails_until[key] = world.now + world.below(20_000) as u64;
            }
            5..50 => world.send(),
            _ => world.act(has_faults),
        }
    }

    // Every other key fails from here on, and must not hold back the rest.
    world.fails_until.iter_mut().step_by(2).for_each(|time| *time = u64::MAX);
    (0..100).for_each(|_| world.send());
    let have_run =
        |world: &World| (1..keys).step_by(2).all(|key| world.succeeded[key] == world.sent[key]);
    world.run_until("the healthy keys", have_run);

    world.fails_until.fill(0);
    if ends_with_a_move {
        world.kill(true);
    }
    world.run_until("every queue to drain", |world| {
        world.keys.is_empty()
            && world.unacked.is_empty()
            && world.queues.iter().all(VecDeque::is_empty)
    });
    assert_eq!(world.succeeded, world.sent);
    assert!(has_faults || ends_with_a_move || world.successes == world.sent.iter().sum::<usize>());
    let Keys { held, withheld, blocked, key_bytes, receipts, .. } = &world.keys;
    assert_eq!((*held, *withheld), Default::default());
    assert_eq!((*blocked, world.keys.parked(), *key_bytes, receipts.len()), (0, 0, 0, 0));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn every_key_drains_in_order_and_a_failing_key_holds_back_only_itself(
        rng in Just(()).prop_perturb(|(), rng| rng),
        keys in 2..24usize,
        has_faults in prop::bool::weighted(0.8),
        ends_with_a_move in prop::bool::weighted(0.2),
    ) {
        simulate(rng, keys, has_faults, ends_with_a_move);
    }
}
