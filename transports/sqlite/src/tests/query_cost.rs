//! The work for each message does not grow with the backlog. It is counted in steps of SQLite's
//! virtual machine. The operator's counts read each message a fixed number of times.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use wirecall_core::transport::{KeyCommand, KeyOutcome};

use super::*;
use crate::{
    admin::{self, keys::KeyCommands},
    store::{Store, dequeue},
};

/// Starts counting the steps of every statement.
fn count_steps(db: &mut Connection) -> impl Fn() -> u64 + use<> {
    let steps = Arc::new(AtomicU64::new(0));
    let counter = steps.clone();
    db.progress_handler(1, Some(move || counter.fetch_add(1, Ordering::Relaxed) == u64::MAX))
        .unwrap();
    move || steps.load(Ordering::Relaxed)
}

/// Stores the `n`th message of a backlog.
type AddToBacklog = fn(&mut Store<'_>, &Consumer, u32);

/// Counts the steps of two sends, a dequeue, four kinds of settlement and a lease expiry, with a
/// backlog of `count` other messages.
fn steps(backlog: AddToBacklog, count: u32) -> u64 {
    let mut db = in_memory();
    let (worker, other_consumer) = (consumer(&db, "q"), consumer(&db, "q"));
    let room = Room::new(8, 1 << 20);
    db.execute_batch("BEGIN").unwrap();
    let mut store = Store::new(&db, 1);
    for id in ["a1", "a2", "a3", "b1", "b2", "1", "2", "3"] {
        store.insert(worker.queue, &message(id), NO_DELAY).unwrap();
    }
    (0..count).for_each(|n| backlog(&mut store, &other_consumer, n));

    let steps = count_steps(&mut db);
    let mut store = Store::new(&db, 1);
    store.insert(worker.queue, &message("z1"), NO_DELAY).unwrap();
    store.insert(worker.queue, &message("z2"), HOUR).unwrap();
    dequeue::next_available_at(&db, &worker).unwrap();
    let in_flight = dequeue::dequeue(&mut store, &worker, room).unwrap();
    store.renew(&worker).unwrap();
    for settlement in [
        done(&in_flight[0]),
        retry(&in_flight[1], HOUR),
        release(&in_flight[2]),
        dead_letter(&in_flight[3]),
    ] {
        store.settle(&worker, &settlement).unwrap();
    }
    store.expire(worker.id).unwrap();
    steps()
}

fn assert_cost_is_constant(backlog: AddToBacklog) {
    let (small, large) = (steps(backlog, 50), steps(backlog, 5000));
    assert!(small > 0);
    assert_eq!(small, large);
}

#[test]
fn ready_messages_cost_nothing() {
    assert_cost_is_constant(|store, consumer, _| {
        store.insert(consumer.queue, &message("1"), NO_DELAY).unwrap()
    });
}

#[test]
fn more_keys_cost_nothing() {
    assert_cost_is_constant(|store, consumer, n| {
        store.insert(consumer.queue, &message(&format!("{n}k")), NO_DELAY).unwrap();
    });
}

#[test]
fn followers_of_a_delivered_key_cost_nothing() {
    assert_cost_is_constant(|store, consumer, _| {
        store.insert(consumer.queue, &message("a9"), NO_DELAY).unwrap()
    });
}

#[test]
fn messages_behind_a_blocked_key_cost_nothing() {
    assert_cost_is_constant(|store, consumer, n| {
        store.insert(consumer.queue, &message("z9"), NO_DELAY).unwrap();
        if n == 0 {
            let block = "UPDATE messages SET state = 'waiting', due = 1e15 WHERE key = x'7a'";
            assert_eq!(store.db.execute(block, []).unwrap(), 1);
        }
    });
}

#[test]
fn delayed_messages_cost_nothing() {
    assert_cost_is_constant(|store, consumer, _| {
        store.insert(consumer.queue, &message("a9"), HOUR).unwrap()
    });
}

#[test]
fn other_queues_cost_nothing() {
    assert_cost_is_constant(|store, _, _| {
        let other = topology::ensure_queue(store.db, "other").unwrap();
        store.insert(other, &message("a9"), NO_DELAY).unwrap();
    });
}

/// A queue with `keys` blocked keys of `each` messages, and as many delayed messages as keys, which
/// are due earlier.
fn with_blocked_keys(keys: u32, each: u32) -> (Connection, Consumer) {
    let db = in_memory();
    let worker = consumer(&db, "q");
    db.execute_batch("BEGIN").unwrap();
    let mut store = Store::new(&db, 1);
    for key in 0..keys {
        store.insert(worker.queue, &message("1"), HOUR).unwrap();
        for n in 0..each {
            store.insert(worker.queue, &message(&format!("{key}k{n}")), NO_DELAY).unwrap();
        }
    }
    let block = "UPDATE messages SET state = 'waiting', attempts = 1, due = 1e15 + id
                 WHERE state = 'ready'";
    assert_eq!(db.execute(block, []).unwrap(), keys as usize);
    (db, worker)
}

/// Asserts that ten times the messages cost `work` at most about ten times the steps, whether they
/// have one key or many.
fn assert_cost_is_linear(work: fn(&Connection, &Consumer)) {
    let steps = |(keys, each)| {
        let (mut db, worker) = with_blocked_keys(keys, each);
        let steps = count_steps(&mut db);
        work(&db, &worker);
        steps()
    };
    for sizes in [[(1, 300), (1, 3000)], [(300, 2), (3000, 2)]] {
        let [small, large] = sizes.map(steps);
        assert!(large <= 11 * small, "{sizes:?} cost {small} and {large}");
    }
}

#[test]
fn counting_and_listing_blocked_keys_is_linear() {
    assert_cost_is_linear(|db, worker| {
        let stats = admin::count(db, worker.queue, None).unwrap();
        let listed = admin::keys::list(db, worker.queue).unwrap();
        assert_eq!(listed.iter().map(|key| key.waiting).sum::<Option<u64>>(), stats.parked);
    });
}

#[test]
fn moving_blocked_keys_is_linear() {
    assert_cost_is_linear(|db, worker| {
        let mut intent = Intent::default();
        intent.moves = true;
        let mover = Consumer::new(worker.queue, worker.settings.clone(), &intent);
        while dequeue::next_available_at(db, &mover).unwrap() == Some(0) {
            let mut store = Store::new(db, 1);
            for delivery in dequeue::dequeue(&mut store, &mover, Room::new(10, 1 << 20)).unwrap() {
                store.settle(&mover, &done(&delivery)).unwrap();
            }
        }
        assert_eq!(admin::count(db, worker.queue, None).unwrap().parked, Some(0));
    });
}

#[test]
fn a_key_command_costs_the_same_with_any_backlog() {
    let steps = |(keys, each)| {
        let (mut db, Consumer { queue, settings, .. }) = with_blocked_keys(keys, each);
        let steps = count_steps(&mut db);
        for command in [KeyCommand::Retry, KeyCommand::Skip] {
            let (address, settings) = ("net.sqlite:q.db#q".parse().unwrap(), settings.clone());
            let commands = KeyCommands { command, address, settings, queue };
            let outcomes = commands.apply_some(&mut Store::new(&db, 1), &["0k".into()]).unwrap();
            assert_eq!(outcomes, [KeyOutcome::Applied]);
        }
        steps()
    };
    let [small, deep, wide] = [(2, 3), (2, 2000), (2000, 3)].map(steps);
    assert_eq!([deep, wide], [small; 2]);
}
