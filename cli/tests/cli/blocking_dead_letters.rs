//! `work --block-key-on-dead-letter`, and what each command does with such a dead letter.

use serde_json::json;

use crate::{
    fixture::{Fixture, ids},
    keys::{block, fields, mend, with_messages},
    process::until,
};

const FLAGS: &str = "--attempts 1 --block-key-on-dead-letter";

fn assert_all_is_gone(fixture: &Fixture, dead: u64) {
    until("the queue is empty", || {
        let stats = fixture.stats("jobs");
        [stats.ready, stats.in_flight, stats.delayed] == [Some(0); 3]
    });
    assert_eq!(fixture.stats("jobs").dead, Some(dead));
}

#[test]
fn a_redrive_runs_the_dead_letter_once_and_before_the_rest_of_its_key() {
    let fixture = with_messages("a1 a2 a3");
    block(&fixture, FLAGS, 1).stop();
    assert_eq!(
        fields(&fixture, "keys list Q", "waiting attempts due dead_lettered"),
        json!([[3, 1, null, true]])
    );
    assert_eq!(
        fields(&fixture, "peek Q --limit 1", "state attempts"),
        json!([["dead-lettered", 1]])
    );
    assert_eq!(fields(&fixture, "dlq list Q", "id blocks_key"), json!([["a1", true]]));

    let output = fixture.run("dlq redrive Q").succeeds();
    assert_eq!((&*output.stdout, &*output.stderr), ("redrove 1 dead letter\n", ""));
    assert_eq!(fields(&fixture, "keys list Q", "waiting dead_lettered"), json!([[3, false]]));
    mend(&fixture, "a1");
    let _worker = block(&fixture, FLAGS, 0);
    assert_all_is_gone(&fixture, 0);
    assert_eq!(fixture.lines("log"), ["a1/1", "a2/1", "a3/1"]);
}

#[test]
fn a_retry_that_fails_again_leaves_only_the_new_dead_letter() {
    let fixture = with_messages("a1 a2 b1");
    let _worker = block(&fixture, FLAGS, 2);
    let before = fields(&fixture, "dlq list Q --key a", "at");
    assert_eq!(fixture.run("keys retry Q --key a").succeeds().stderr, "");
    until("it blocks again", || {
        fields(&fixture, "keys list Q", "dead_lettered") == json!([[true], [true]])
    });
    let after = fields(&fixture, "dlq list Q --key a", "at");
    assert!(after.as_array().unwrap().len() == 1 && after != before, "{after}");
    assert_eq!(fixture.stats("jobs").dead, Some(2));
}

#[test]
fn a_skip_replaces_the_dead_letter_and_lets_the_rest_run() {
    let fixture = with_messages("a1 a2");
    let _worker = block(&fixture, FLAGS, 1);
    fixture.run("keys skip Q --key a").succeeds();
    assert_all_is_gone(&fixture, 1);
    assert_eq!(fixture.lines("log"), ["a2/1"]);
    assert_eq!(
        fields(&fixture, "dlq list Q", "id reason attempts error blocks_key"),
        json!([["a1", "skipped", 1, "exit code 1: no a1", null]])
    );
}

#[test]
fn a_purge_or_a_redrive_elsewhere_says_that_the_key_stays_blocked() {
    let fixture = with_messages("a1 b1 b2");
    block(&fixture, FLAGS, 2).stop();
    for (args, key) in
        [("purge Q --key a --yes", "`a`"), ("redrive Q --to net.sqlite:to.db#jobs", "`b`")]
    {
        let note = fixture.run(&format!("dlq {args}")).succeeds().stderr;
        assert!(
            note.contains(&format!("still blocked by a dead-lettered message: {key};")),
            "{note}"
        );
    }
    assert_eq!(ids(&fixture.peek("to.db#jobs")), ["b1"]);
    assert_eq!(
        fields(&fixture, "keys list Q", "waiting dead_lettered"),
        json!([[2, true], [1, true]])
    );
}

#[test]
fn a_dead_letter_that_is_kept_elsewhere_is_redriven_in_its_place_too() {
    let (fixture, elsewhere) = (with_messages("a1 a2"), "net.sqlite:dead.db#jobs");
    let _worker = block(&fixture, &format!("{FLAGS} --dead-letter-to {elsewhere}"), 1);
    mend(&fixture, "a1");
    fixture.run(&format!("dlq redrive Q --kept-in {elsewhere}")).succeeds();
    assert_all_is_gone(&fixture, 0);
    assert_eq!(fixture.lines("log"), ["a1/1", "a2/1"]);
    assert!(fixture.peek("dead.db#jobs").is_empty());
}

#[test]
fn a_dead_letter_whose_original_is_gone_is_never_removed_without_being_sent() {
    let fixture = with_messages("a1 a11");
    let worker = block(&fixture, FLAGS, 1);
    let file = rusqlite::Connection::open(fixture.path("q.db")).unwrap();
    assert_eq!(file.execute("DELETE FROM messages WHERE state = 'waiting'", []), Ok(1));
    until("the next one blocks", || fields(&fixture, "keys list Q", "id") == json!([["a11"]]));
    worker.stop();

    fixture.run("keys retry Q --key a").succeeds();
    assert_eq!(fields(&fixture, "dlq list Q", "id"), json!([["a1"]]));
    fixture.run("dlq redrive Q").succeeds();
    assert_eq!(ids(&fixture.peek("jobs")), ["a11", "a1"]);
}
