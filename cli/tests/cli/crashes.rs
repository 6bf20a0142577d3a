//! `kill -9`.

use std::collections::BTreeSet;

use wirecall::Message;

use crate::{
    process::{is_alive, until},
    sandbox::{Sandbox, ids, numbered, numbers},
};

/// So that a killed worker's messages come back soon.
const SHORT_LEASE: &str = "net.sqlite:q.db?lease=1s#jobs";

#[test]
fn a_killed_worker_loses_nothing() {
    const COUNT: usize = 90;
    let sandbox = Sandbox::new();
    sandbox.send(numbers(COUNT).into_iter().map(|id| Message::default().with_id(id)));
    // Each of these dies in mid-flow, with a message in hand that it would never have finished.
    let script = "[ $WIRECALL_ID = 40 ] && echo >>stuck && hold never; echo $WIRECALL_ID >>log";
    for kills in 1..=2 {
        let worker = sandbox.work(SHORT_LEASE, script);
        sandbox.until_lines("stuck", kills);
        worker.kill();
    }
    let worker = sandbox.work(SHORT_LEASE, "echo $WIRECALL_ID >>log");
    until("every message has run", || BTreeSet::from_iter(sandbox.lines("log")).len() == COUNT);
    worker.stop();
    assert!(sandbox.take_dead_letters().is_empty());
}

#[test]
fn a_killed_workers_commands_die_with_it() {
    let sandbox = Sandbox::new();
    sandbox.send(vec![Message::default(); 2]);
    // A body ends only once the reaper knows of its command.
    let worker = sandbox.work("Q", "cat; hold never & echo $! >>pids; echo $$ >>pids; wait");
    let pids = sandbox.until_lines("pids", 4);
    worker.kill();
    until("they are dead", || !pids.iter().any(|pid| is_alive(pid)));
}

#[test]
fn at_most_once_runs_nothing_again_after_a_kill() {
    let (sandbox, args) = (Sandbox::new(), format!("{SHORT_LEASE} --at-most-once --concurrency 1"));
    // With one key, the second cannot run unless the first has run again or is gone.
    sandbox.send(numbers(2).into_iter().map(|id| Message::default().with_id(id).with_key("k")));
    let worker = sandbox.work(&args, "echo $WIRECALL_ID >>log; hold never");
    sandbox.until_lines("log", 1);
    worker.kill();
    let _worker = sandbox.work(&args, "echo $WIRECALL_ID >>log");
    assert_eq!(sandbox.until_lines("log", 2), numbers(2));
}

#[test]
fn a_killed_sender_loses_nothing_accepted_and_leaves_no_gap() {
    let sandbox = Sandbox::new();
    sandbox.run("send Q accepted").succeeds();
    let mut sender = sandbox.start("send Q --lines -");
    // More than all of its buffers hold, so some are confirmed by now and others are in flight.
    sender.feed(numbers(70_000).join("\n"));
    sender.kill();
    sandbox.run("send Q afterwards").succeeds();

    let bodies = sandbox.take_bodies();
    let [first, streamed @ .., last] = &bodies[..] else { panic!("{bodies:?}") };
    assert_eq!([first, last], ["accepted", "afterwards"]);
    assert!(!streamed.is_empty() && streamed == numbers(streamed.len()));
}

/// So many batches that a transfer is far from its end when a test sees it under way.
const BACKLOG: usize = 30_000;

/// Kills `command` twice while it fills `queue`, and then lets it finish.
fn kill_twice(sandbox: &Sandbox, command: &str, queue: &str) {
    for _ in 0..2 {
        let (before, transfer) = (sandbox.stats(queue).ready, sandbox.start(command));
        until("it is under way", || sandbox.stats(queue).ready > before);
        transfer.kill();
    }
    sandbox.run(command).succeeds();

    let (mut ids, mut seen) = (ids(&sandbox.peek(queue)), BTreeSet::new());
    ids.retain(|id| seen.insert(id.clone()));
    assert!(ids == numbers(BACKLOG), "{} have come", ids.len());
}

#[test]
fn a_killed_redrive_loses_nothing_and_keeps_the_order() {
    let sandbox = Sandbox::new();
    sandbox.bury(numbered(BACKLOG));
    kill_twice(&sandbox, "dlq redrive Q", "jobs");
    assert_eq!(sandbox.stats("jobs").dead, Some(0));
}

#[test]
fn a_killed_move_loses_nothing_and_keeps_each_keys_order() {
    let sandbox = Sandbox::new();
    sandbox.send(numbered(BACKLOG).map(|message| message.with_key("k")));
    sandbox.send_to("to.db#jobs", []);
    kill_twice(&sandbox, &format!("move {SHORT_LEASE} net.sqlite:to.db#jobs"), "to.db#jobs");
    assert!(sandbox.take().is_empty());
}
