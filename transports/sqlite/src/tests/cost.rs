//! The work for a message, counted in steps of SQLite's virtual machine.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use super::*;
use crate::{claim, store::Store};

/// Stores the `n`th message of a backlog.
type Backlog = fn(&mut Store<'_>, &Owner, u32);

/// The steps of some sends, a claim, every kind of settlement and an expiry, beside `count` others.
fn steps(backlog: Backlog, count: u32) -> u64 {
    let mut db = in_memory();
    let (worker, bystander) = (owner(&db, "q"), owner(&db, "q"));
    let room = Room::new(8, 1 << 20);
    db.execute_batch("BEGIN").unwrap();
    let mut store = Store::new(&db, 1);
    for id in ["a1", "a2", "a3", "b1", "b2", "1", "2", "3"] {
        store.insert(worker.queue, &message(id), NOW).unwrap();
    }
    (0..count).for_each(|n| backlog(&mut store, &bystander, n));

    let steps = Arc::new(AtomicU64::new(0));
    let counter = steps.clone();
    db.progress_handler(1, Some(move || counter.fetch_add(1, Ordering::Relaxed) == u64::MAX))
        .unwrap();
    let mut store = Store::new(&db, 1);
    store.insert(worker.queue, &message("z1"), NOW).unwrap();
    store.insert(worker.queue, &message("z2"), HOUR).unwrap();
    claim::next_chance(&db, worker.queue).unwrap();
    let lent = claim::claim(&mut store, &worker, room).unwrap();
    store.renew(&worker).unwrap();
    for settlement in
        [done(&lent[0]), retry(&lent[1], HOUR), release(&lent[2]), dead_letter(&lent[3])]
    {
        store.settle(&worker, &settlement).unwrap();
    }
    store.expire(worker.id).unwrap();
    steps.load(Ordering::Relaxed)
}

fn assert_flat(backlog: Backlog) {
    let (small, large) = (steps(backlog, 50), steps(backlog, 5000));
    assert!(small > 0);
    assert_eq!(small, large);
}

#[test]
fn ready_messages_cost_nothing() {
    assert_flat(|store, at, _| store.insert(at.queue, &message("1"), NOW).unwrap());
}

#[test]
fn more_keys_cost_nothing() {
    assert_flat(|store, at, n| {
        store.insert(at.queue, &message(&format!("{n}k")), NOW).unwrap();
    });
}

#[test]
fn messages_behind_the_key_at_hand_cost_nothing() {
    assert_flat(|store, at, _| store.insert(at.queue, &message("a9"), NOW).unwrap());
}

#[test]
fn messages_behind_a_blocked_key_cost_nothing() {
    assert_flat(|store, at, n| {
        store.insert(at.queue, &message("z9"), NOW).unwrap();
        if n == 0 {
            let block = "UPDATE messages SET state = 'waiting', due = 1e15 WHERE key = x'7a'";
            assert_eq!(store.db.execute(block, []).unwrap(), 1);
        }
    });
}

#[test]
fn delayed_messages_cost_nothing() {
    assert_flat(|store, at, _| store.insert(at.queue, &message("a9"), HOUR).unwrap());
}

#[test]
fn other_queues_cost_nothing() {
    assert_flat(|store, _, _| {
        let other = topology::ensure_queue(store.db, "other").unwrap();
        store.insert(other, &message("a9"), NOW).unwrap();
    });
}
