//! An operator can see a blocked key, and free it, whether its messages wait in a worker or are
//! parked, and whether or not a worker runs.
//!
//! On a queue without `manages_blocked_keys`, each case checks instead that the tools are refused
//! as `Unsupported`. On an unordered queue they may also say that no key is blocked.

use std::{future::ready, time::SystemTime};

use wirecall_core::{
    Bytes, Context, Fault, Reason,
    admin::{BlockedKey, KeyOutcome, Stats},
};

use crate::harness::{
    Blocking, Depth, Harness, OrFail, assert_accepted, assert_same, ids, key_range, key_sequence,
    seconds, without_fault_header,
};

pub(crate) async fn a_key_with_a_few_messages_is_listed_with_or_without_a_worker(
    harness: &Harness,
) {
    assert_is_listed(harness, Depth::Few).await;
}

pub(crate) async fn a_key_with_a_backlog_is_listed_with_or_without_a_worker(harness: &Harness) {
    assert_is_listed(harness, Depth::Backlog).await;
}

pub(crate) async fn a_binary_key_is_listed_retried_and_skipped(harness: &Harness) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, admin) = (blocking.queue(), blocking.queue().admin().await);
    // These two would be one key if they were decoded as text.
    let keys = [&b"\x00\xff\n\""[..], b"\x00\xfe\n\""].map(Bytes::from_static);
    for (name, key) in ["a", "b"].into_iter().zip(&keys) {
        let backlog = key_sequence(name, blocking.length(Depth::Backlog)).into_iter();
        blocking.volume.send(backlog.map(|message| message.with_key(key.clone())).collect()).await;
    }
    blocking.set_failing(&["a-0", "b-0"]);
    let worker = blocking.serve().await;
    blocking.until_blocked(&keys[0], 2).await;
    blocking.until_blocked(&keys[1], 2).await;

    blocking.set_failing(&[]);
    assert_accepted(admin.retry_keys([&keys[0]]).await);
    queue.history.until_handled("a-1").await;
    assert_accepted(admin.skip_keys([&keys[1]]).await);
    blocking.until_handled(&worker, "a", Depth::Backlog).await;
    blocking.until_handled(&worker, "b", Depth::Backlog).await;
    worker.shutdown().await;

    assert_eq!(queue.history.attempts_of("b-0"), [1, 2], "the retry applied to the wrong key");
    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.message().id(), letter.reason()), (Some("b-0"), Reason::Skipped));
}

pub(crate) async fn a_retry_applies_once_to_a_key_with_a_few_messages(harness: &Harness) {
    assert_retry_applies_once(harness, Depth::Few, false).await;
}

pub(crate) async fn a_retry_applies_once_to_a_key_with_a_backlog(harness: &Harness) {
    assert_retry_applies_once(harness, Depth::Backlog, false).await;
}

pub(crate) async fn a_retry_needs_no_running_worker(harness: &Harness) {
    for depth in [Depth::Few, Depth::Backlog] {
        assert_retry_applies_once(harness, depth, true).await;
    }
}

pub(crate) async fn a_skip_applies_once_to_a_key_with_a_few_messages(harness: &Harness) {
    assert_skip_applies_once(harness, Depth::Few, false).await;
}

pub(crate) async fn a_skip_applies_once_to_a_key_with_a_backlog(harness: &Harness) {
    assert_skip_applies_once(harness, Depth::Backlog, false).await;
}

pub(crate) async fn a_skip_needs_no_running_worker(harness: &Harness) {
    for depth in [Depth::Few, Depth::Backlog] {
        assert_skip_applies_once(harness, depth, true).await;
    }
}

pub(crate) async fn a_command_for_a_key_that_is_not_blocked_does_nothing(harness: &Harness) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, admin) = (blocking.queue(), blocking.queue().admin().await);
    queue.send_all(key_sequence("key", blocking.length(Depth::Few))).await;
    assert_eq!(admin.blocked_keys().await.or_fail("list the blocked keys"), []);
    let (keys, not_blocked) = (["key", "unknown"], [KeyOutcome::NotBlocked; 2]);
    assert_eq!(admin.skip_keys(keys).await.or_fail("skip"), not_blocked);
    assert_eq!(admin.retry_keys(keys).await.or_fail("retry"), not_blocked);

    // Neither command may apply once the key does become blocked.
    blocking.set_failing(&["key-0"]);
    let worker = blocking.serve().await;
    blocking.assert_stays_blocked(&worker, "key-0", 2).await;

    blocking.set_failing(&[]);
    let outcomes = admin.retry_keys(["unknown", "key"]).await.or_fail("retry");
    assert_eq!(outcomes[0], KeyOutcome::NotBlocked);
    assert_accepted(Ok(outcomes[1..].to_vec()));
    blocking.drain(worker).await;
    queue.assert_no_dead_letters().await;
}

pub(crate) async fn stats_count_blocked_keys_and_parked_messages(harness: &Harness) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, worker) = (blocking.queue(), blocking.serve().await);
    let counts = |stats: &Stats| [stats.blocked_keys, stats.parked, stats.delayed, stats.ready];
    queue.until_stats("nothing is counted", |stats| counts(stats) == [Some(0); 4]).await;
    blocking.block(&worker, "a", Depth::Backlog).await;
    blocking.block(&worker, "b", Depth::Backlog).await;

    let total = 2 * blocking.length(Depth::Backlog) as u64;
    let are_parked = |stats: &Stats| counts(stats) == [2, total, 2, total - 2].map(Some);
    queue.until_stats("both backlogs are counted", are_parked).await;
    // A worker has no counts of its own where the broker keeps each key in order.
    if !queue.capabilities.retries_in_key_order {
        let counts = (Some(2), Some(total));
        worker.until("it counts them", |it| (it.blocked_keys, it.parked) == counts).await;
    }
    worker.shutdown().await;
    queue.until_stats("they are counted with no worker", are_parked).await;

    blocking.set_failing(&[]);
    let worker = blocking.serve().await;
    assert_accepted(queue.admin().await.retry_keys(["a", "b"]).await);
    let is_zero = |count: Option<u64>| count.unwrap_or(0) == 0;
    blocking.volume.until_all_handled(&[&worker]).await;
    worker.until("it counts none", |it| is_zero(it.blocked_keys) && is_zero(it.parked)).await;
    blocking.drain(worker).await;
    queue.until_stats("nothing is left", |stats| counts(stats) == [Some(0); 4]).await;
}

pub(crate) async fn a_move_takes_a_parked_backlog_in_order(harness: &Harness) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (from, to, worker) = (blocking.queue(), harness.queue().await, blocking.serve().await);
    blocking.block(&worker, "key", Depth::Backlog).await;
    worker.shutdown().await;
    // No worker has seen these, so they are not parked, and must still come last.
    let length = blocking.length(Depth::Backlog) + 20;
    from.send_all(key_range("key", length - 20..length)).await;
    ids(&key_sequence("key", length)).into_iter().for_each(|id| to.history.record_accepted(id));

    let moving = from.admin().await.move_to(&to.address).await.or_fail("start");
    assert_eq!(moving.finish().await.or_fail("move"), length as u64);
    from.until_blocked_keys("no key is blocked", <[_]>::is_empty).await;
    from.assert_empty().await;

    to.handle_remaining().await;
    to.history.assert_each_ran_once();
    to.history.assert_keys_ran_in_order();
}

pub(crate) async fn a_dead_letter_blocks_its_key_until_it_is_redriven(harness: &Harness) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, worker) = (blocking.queue(), blocking.block_by_dead_letter().await);
    worker.shutdown().await;
    // This worker fails each first attempt of the message, so it needs both attempts again.
    let handler = |cx: Context| {
        let fails = cx.id() == "key-0" && cx.attempt() == 1;
        ready(if fails { Err(Fault::new(Blocking::ERROR)) } else { Ok(()) })
    };
    let worker = queue.serve(blocking.dead_letter_endpoint(), handler).await;
    blocking.assert_stays_blocked(&worker, "key-0", 2).await;

    let redrive = queue.admin().await.dead_letters().redrive().await.or_fail("start");
    assert_eq!(redrive.finish().await.or_fail("redrive"), 1);
    blocking.drain(worker).await;
    assert_eq!(queue.history.attempts_of("key-0"), [1, 2, 1, 2]);
    queue.assert_no_dead_letters().await;
    queue.assert_empty().await;
}

pub(crate) async fn a_dead_letter_blocks_its_key_until_it_is_skipped(harness: &Harness) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, worker) = (blocking.queue(), blocking.block_by_dead_letter().await);
    assert_accepted(queue.admin().await.skip_keys(["key"]).await);
    blocking.until_handled(&worker, "key", Depth::Backlog).await;
    worker.shutdown().await;

    blocking.assert_ran_without_first(&["key-0"; 2], Depth::Backlog);
    let letters = queue.list_dead_letters().await;
    let mut dead = ids(letters.iter().map(|letter| letter.message()));
    dead.dedup();
    assert_eq!(dead, ["key-0"]);
    queue.until_blocked_keys("no key is blocked", <[_]>::is_empty).await;
}

async fn assert_is_listed(harness: &Harness, depth: Depth) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, worker, before) = (blocking.queue(), blocking.serve().await, SystemTime::now());
    blocking.block(&worker, "key", depth).await;
    // A transport may round a due time, and a back-off may be added to the wait.
    let due_times =
        before + Blocking::WAIT - seconds(1)..SystemTime::now() + Blocking::WAIT + seconds(2);
    let waiting = Some(blocking.length(depth) as u64);
    let assert_listing = async || {
        let is_counted = |keys: &[BlockedKey]| matches!(keys, [key] if key.waiting == waiting);
        let key = queue.until_blocked_keys("its messages are counted", is_counted).await.remove(0);
        assert_eq!((&key.key[..], key.attempts, key.dead_lettered), (&b"key"[..], 2, false));
        assert!(key.id.as_ref().is_none_or(|id| id == "key-0"), "{key:?}");
        assert!(key.due.is_some_and(|due| due_times.contains(&due)), "{key:?}");
        assert!(key.error.as_ref().is_some_and(|error| error.contains(Blocking::ERROR)), "{key:?}");
    };
    assert_listing().await;
    worker.shutdown().await;
    assert_listing().await;

    blocking.set_failing(&[]);
    let worker = blocking.serve().await;
    assert_accepted(queue.admin().await.retry_keys(["key"]).await);
    blocking.drain(worker).await;
    assert_eq!(queue.history.attempts_of("key-0"), [1, 2, 3], "a listing changed the attempts");
}

async fn assert_retry_applies_once(harness: &Harness, depth: Depth, without_worker: bool) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, admin, worker) =
        (blocking.queue(), blocking.queue().admin().await, blocking.serve().await);
    blocking.block(&worker, "key", depth).await;
    let worker = blocking.command(worker, without_worker, admin.retry_keys(["key"])).await;
    blocking.until_blocked(b"key", 3).await;

    // The next worker must not apply the same command again.
    worker.shutdown().await;
    let worker = blocking.serve().await;
    blocking.assert_stays_blocked(&worker, "key-0", 3).await;
    blocking.set_failing(&[]);
    assert_accepted(admin.retry_keys(["key"]).await);
    blocking.drain(worker).await;
    assert_eq!(queue.history.attempts_of("key-0"), [1, 2, 3, 4]);
}

async fn assert_skip_applies_once(harness: &Harness, depth: Depth, without_worker: bool) {
    let Some(blocking) = Blocking::open(harness).await else { return };
    let (queue, admin, worker) =
        (blocking.queue(), blocking.queue().admin().await, blocking.serve().await);
    blocking.block(&worker, "key", depth).await;
    // The second message then fails just as the first did, and must not be skipped with it.
    blocking.set_failing(&["key-0", "key-1"]);
    let worker = blocking.command(worker, without_worker, admin.skip_keys(["key"])).await;
    worker.until("the second message fails", |_| queue.history.runs_of("key-1").len() == 2).await;
    blocking.assert_stays_blocked(&worker, "key-1", 2).await;

    worker.shutdown().await;
    let worker = blocking.serve().await;
    blocking.assert_stays_blocked(&worker, "key-1", 2).await;
    blocking.set_failing(&[]);
    assert_accepted(admin.retry_keys(["key"]).await);
    blocking.until_handled(&worker, "key", depth).await;
    worker.shutdown().await;

    blocking.assert_ran_without_first(&["key-0", "key-0", "key-1", "key-1"], depth);
    let [letter] = queue.take_dead_letters().await;
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Skipped, 2));
    assert!(letter.error().contains(Blocking::ERROR), "the fault reads: {}", letter.error());
    assert_same(&without_fault_header(&letter), &key_sequence("key", 1)[0]);
}
