//! The work for each message does not grow with the backlog. It is counted in steps of SQLite's
//! virtual machine.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use super::*;
use crate::store::{Store, dequeue};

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

    let steps = Arc::new(AtomicU64::new(0));
    let counter = steps.clone();
    db.progress_handler(1, Some(move || counter.fetch_add(1, Ordering::Relaxed) == u64::MAX))
        .unwrap();
    let mut store = Store::new(&db, 1);
    store.insert(worker.queue, &message("z1"), NO_DELAY).unwrap();
    store.insert(worker.queue, &message("z2"), HOUR).unwrap();
    dequeue::next_available_at(&db, worker.queue).unwrap();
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
    steps.load(Ordering::Relaxed)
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
