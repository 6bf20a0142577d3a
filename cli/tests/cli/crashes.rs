//! What survives a `kill -9` of a worker, a sender, a redrive or a move.

use std::collections::BTreeSet;

use wirecall::Message;

use crate::{
    fixture::{Fixture, ids, numbered, numbers},
    process::{is_alive, until},
};

/// A short lease makes a killed worker's messages come back soon.
const SHORT_LEASE: &str = "net.sqlite:q.db?lease=1s#jobs";

#[test]
fn a_killed_worker_loses_nothing() {
    const COUNT: usize = 90;
    let fixture = Fixture::new();
    fixture.send(numbers(COUNT).into_iter().map(|id| Message::default().with_id(id)));
    // Each of these workers is killed while it runs a message that it would never have finished.
    let script = "[ $WIRECALL_ID = 40 ] && echo >>stuck && hold never; echo $WIRECALL_ID >>log";
    for kills in 1..=2 {
        let worker = fixture.work(SHORT_LEASE, script);
        fixture.until_lines("stuck", kills);
        worker.kill();
    }
    let worker = fixture.work(SHORT_LEASE, "echo $WIRECALL_ID >>log");
    until("every message has run", || BTreeSet::from_iter(fixture.lines("log")).len() == COUNT);
    worker.stop();
    assert!(fixture.take_dead_letters().is_empty());
}

#[test]
fn a_killed_workers_commands_die_with_it() {
    let fixture = Fixture::new();
    fixture.send(vec![Message::default(); 2]);
    // `cat` returns only after the reaper has been told of the command.
    let worker = fixture.work("Q", "cat; hold never & echo $! >>pids; echo $$ >>pids; wait");
    let pids = fixture.until_lines("pids", 4);
    worker.kill();
    until("they are dead", || !pids.iter().any(|pid| is_alive(pid)));
}

#[test]
fn at_most_once_runs_nothing_again_after_a_kill() {
    let (fixture, args) = (Fixture::new(), format!("{SHORT_LEASE} --at-most-once --concurrency 1"));
    // With one key, the second cannot run unless the first has run again or is gone.
    fixture.send(numbers(2).into_iter().map(|id| Message::default().with_id(id).with_key("k")));
    let worker = fixture.work(&args, "echo $WIRECALL_ID >>log; hold never");
    fixture.until_lines("log", 1);
    worker.kill();
    let _worker = fixture.work(&args, "echo $WIRECALL_ID >>log");
    assert_eq!(fixture.until_lines("log", 2), numbers(2));
}

#[test]
fn a_killed_sender_loses_nothing_accepted_and_leaves_no_gap() {
    let fixture = Fixture::new();
    fixture.run("send Q accepted").succeeds();
    let mut sender = fixture.start("send Q --lines -");
    // This is more than the sender buffers, so some lines are confirmed by now and others are in
    // flight.
    sender.feed(numbers(70_000).join("\n"));
    sender.kill();
    fixture.run("send Q afterwards").succeeds();

    let bodies = fixture.take_bodies();
    let [first, streamed @ .., last] = &bodies[..] else { panic!("{bodies:?}") };
    assert_eq!([first, last], ["accepted", "afterwards"]);
    assert!(!streamed.is_empty() && streamed == numbers(streamed.len()));
}

/// Enough messages that a transfer is far from its end when a test sees that it has started.
const BACKLOG: usize = 30_000;

/// Kills `command` twice while it fills `queue`, and then lets it finish.
fn kill_twice(fixture: &Fixture, command: &str, queue: &str) {
    for _ in 0..2 {
        let (before, transfer) = (fixture.stats(queue).ready, fixture.start(command));
        until("it is under way", || fixture.stats(queue).ready > before);
        transfer.kill();
    }
    fixture.run(command).succeeds();

    let (mut ids, mut seen) = (ids(&fixture.peek(queue)), BTreeSet::new());
    ids.retain(|id| seen.insert(id.clone()));
    assert!(ids == numbers(BACKLOG), "{} have come", ids.len());
}

#[test]
fn a_killed_redrive_loses_nothing_and_keeps_the_order() {
    let fixture = Fixture::new();
    fixture.add_dead_letters(numbered(BACKLOG));
    kill_twice(&fixture, "dlq redrive Q", "jobs");
    assert_eq!(fixture.stats("jobs").dead, Some(0));
}

#[test]
fn a_killed_move_loses_nothing_and_keeps_each_keys_order() {
    let fixture = Fixture::new();
    fixture.send(numbered(BACKLOG).map(|message| message.with_key("k")));
    fixture.send_to("to.db#jobs", []);
    kill_twice(&fixture, &format!("move {SHORT_LEASE} net.sqlite:to.db#jobs"), "to.db#jobs");
    assert!(fixture.take().is_empty());
}
