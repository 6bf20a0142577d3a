//! `dlq list`, `dlq redrive` and `dlq purge`.

use std::time::{Duration, SystemTime};

use serde_json::json;
use wirecall::Message;

use crate::{
    fixture::{Fixture, ids, numbered, numbers, with_fault_record},
    process::until,
};

fn listed(fixture: &Fixture, flags: &str) -> String {
    let lines = fixture.run(&format!("dlq list Q --json {flags}")).json();
    lines.iter().map(|line| line["id"].as_str().unwrap()).collect()
}

/// Four dead letters, `a` to `d`. The last has no record of its fault.
fn with_four_dead_letters() -> Fixture {
    let an_hour_ago = SystemTime::now() - Duration::from_secs(3600);
    let message = |id: &'static str| Message::default().with_id(id);
    let fixture = Fixture::new();
    fixture.add_dead_letters([
        with_fault_record(message("a"), "exhausted", "", "2020-03-13T23:59:59.999Z"),
        with_fault_record(message("b"), "rejected", "", "2020-03-14T00:00:00.000Z"),
        with_fault_record(
            message("c"),
            "exhausted",
            "",
            &humantime::format_rfc3339(an_hour_ago).to_string(),
        ),
        message("d"),
    ]);
    fixture
}

#[test]
fn a_failed_message_is_listed_and_then_redriven_with_all_its_attempts() {
    let fixture = Fixture::new();
    let message = Message::new("body").with_id("7").with_op("Op").with_key("k");
    fixture.send([message.with_header("tenant", "3")]);
    let script = "echo $WIRECALL_ATTEMPT >>log; echo no stock >&2; exit 1";
    let worker = fixture.work("Q --attempts 2 --backoff 1ms..1ms", script);
    until("it is dead", || fixture.stats("jobs").dead == Some(1));
    worker.stop();

    let [line] = fixture.run("dlq list Q --json").json().try_into().unwrap();
    let fields = ["id", "op", "key", "reason", "error", "attempts", "body"].map(|name| &line[name]);
    assert_eq!(
        json!(fields),
        json!(["7", "Op", "k", "exhausted", "exit code 1: no stock", 2, "body"])
    );
    assert_eq!(line["headers"]["tenant"], "3");
    assert!(line["source"].as_str().unwrap().ends_with("#jobs"));
    humantime::parse_rfc3339(line["at"].as_str().unwrap()).unwrap();

    let output = fixture.run("dlq redrive Q").succeeds();
    assert_eq!((&*output.stdout, &*output.stderr), ("redrove 1 dead letter\n", ""));
    let again = json!({
        "id": "7", "op": "Op", "key": "k", "content_type": null, "headers": {"tenant": "3"},
        "state": "ready", "attempts": 0, "due": null, "error": null,
        "body": "body",
    });
    assert_eq!(fixture.run("peek Q --json").json(), [again]);
    let _worker = fixture.work("Q", "echo $WIRECALL_ATTEMPT >>log");
    assert_eq!(fixture.until_lines("log", 3), ["1", "2", "1"]);
}

#[test]
fn a_dead_letter_with_no_record_has_nulls() {
    let [line] =
        with_four_dead_letters().run("dlq list Q --json --id d").json().try_into().unwrap();
    let fields = ["reason", "at", "source", "op", "key"].map(|name| line.get(name).unwrap());
    assert_eq!(json!(fields), json!(["unknown", null, null, null, null]));
}

#[test]
fn the_filters_narrow_one_another() {
    let fixture = with_four_dead_letters();
    for (flags, expected) in [
        ("", "abcd"),
        ("--limit 2", "ab"),
        ("--id d --id b --id b", "bd"),
        ("--id d --id b --limit 1", "b"),
        ("--reason exhausted", "ac"),
        ("--reason expired", ""),
        ("--since 2h", "c"),
        ("--until 2h", "ab"),
        ("--since 2020-03-14 --until 2020-03-15", "b"),
        ("--until 2020-03-14T01:00:00+01:00", "a"),
        ("--since 2020-03-14 --reason exhausted", "c"),
    ] {
        assert_eq!(listed(&fixture, flags), expected, "{flags}");
    }
}

#[test]
fn a_redrive_and_a_purge_touch_only_what_they_pick() {
    let fixture = with_four_dead_letters();
    fixture.run("dlq redrive Q --reason exhausted --since 1d").succeeds();
    assert_eq!(fixture.run("dlq purge Q --id b --yes").succeeds().stdout, "purged 1 dead letter\n");
    assert_eq!(listed(&fixture, ""), "ad");
    assert_eq!(ids(&fixture.take()), ["c"]);
}

#[test]
fn a_purge_without_yes_deletes_nothing() {
    let fixture = with_four_dead_letters();
    fixture.run("dlq purge Q").fails(2, "--yes");
    assert_eq!(listed(&fixture, ""), "abcd");
}

#[test]
fn an_id_that_matches_nothing_is_named_and_the_others_are_done() {
    let fixture = with_four_dead_letters();
    fixture.run("dlq list Q --id x").fails(1, "no dead letter matched --id `x`\n");
    for (args, done) in [
        ("dlq redrive Q --id x", "redrove 0 dead letters\n"),
        ("dlq redrive Q --id a --id x", "redrove 1 dead letter\n"),
        ("dlq purge Q --id x --id b --yes", "purged 1 dead letter\n"),
    ] {
        let output = fixture.run(args);
        assert_eq!((output.code, &*output.stdout), (Some(1), done));
        assert_eq!(output.stderr, "error: no dead letter matched --id `x`\n");
    }
    fixture.run("dlq purge Q --id c --id d --yes").succeeds();
}

#[test]
fn dead_letters_can_come_from_one_queue_and_go_to_another() {
    let fixture = with_four_dead_letters();
    fixture.send_to("failures.db#all", numbered(2));
    let from = "--kept-in net.sqlite:failures.db#all";
    assert_eq!(listed(&fixture, from), "12");
    fixture.run(&format!("dlq redrive Q {from} --id 1")).succeeds();
    fixture.run(&format!("dlq redrive Q {from} --to net.sqlite:to.db#jobs")).succeeds();
    assert_eq!(ids(&fixture.take()), ["1"]);
    assert_eq!(ids(&fixture.take_from("to.db#jobs")), ["2"]);
    assert_eq!([listed(&fixture, from), listed(&fixture, "")], ["", "abcd"]);
}

#[test]
fn a_redrive_ends_while_a_worker_fails_every_message_again() {
    const COUNT: usize = 2500;
    let fixture = Fixture::new();
    fixture.add_dead_letters(numbered(COUNT));
    let worker = fixture.work("Q", "exit 65");
    // Once this message is dead, the worker is known to be running before the redrive starts.
    fixture.send([Message::default()]);
    until("it is dead", || fixture.stats("jobs").dead > Some(COUNT as u64));

    assert_eq!(fixture.run("dlq redrive Q").succeeds().stdout, "redrove 2501 dead letters\n");
    until("some are dead again", || fixture.stats("jobs").dead > Some(0));
    worker.stop();
    // The signal can hit a command that has not left the worker's process group yet. Its message is
    // then retried.
    let stats = fixture.stats("jobs");
    let left: Option<u64> = [stats.ready, stats.delayed, stats.dead].into_iter().sum();
    assert_eq!((left, stats.in_flight), (Some(COUNT as u64 + 1), Some(0)));
}

#[test]
fn a_redrive_that_fails_says_how_many_were_done() {
    let fixture = Fixture::new();
    fixture.add_dead_letters(numbered(5000).map(|message| message.with_body(vec![0; 200])));
    let output = fixture.run("dlq redrive Q --to net.sqlite:to.db?max-size=600000#jobs");
    let mut stored = ids(&fixture.take_from("to.db#jobs"));
    assert!(!stored.is_empty());
    output.fails(1, &format!("stopped (redrove {} dead letters): ", stored.len()));
    stored.extend(ids(&fixture.take_from("jobs.dlq")));
    stored.sort_by_key(|id| id.parse::<u32>().unwrap());
    assert!(stored == numbers(5000));
}

#[test]
fn dead_letters_are_selected_by_key_operation_and_error() {
    let letter = |id: &'static str, key, op: &'static str, error| {
        let message = Message::default().with_id(id).with_key(key).with_op(op);
        with_fault_record(message, "exhausted", error, "2020-03-14T00:00:00.000Z")
    };
    let fixture = Fixture::new();
    fixture.add_dead_letters([
        letter("a", "k1", "Place", "payments: timeout"),
        letter("b", "k12", "Place", "no stock"),
        letter("c", "k1", "Cancel", "timeout, twice"),
        letter("d", "", "", "Timeout"),
    ]);
    for (flags, expected) in [
        ("--key k1", "ac"),
        ("--key k1 --key k12", "abc"),
        ("--op Place", "ab"),
        ("--op Pla", ""),
        ("--error timeout", "ac"),
        ("--key k1 --op Cancel --error twice", "c"),
    ] {
        assert_eq!(listed(&fixture, flags), expected, "{flags}");
    }
    fixture.run("dlq redrive Q --error stock").succeeds();
    fixture.run("dlq purge Q --key k1 --op Place --yes").succeeds();
    assert_eq!((listed(&fixture, ""), ids(&fixture.take())), ("cd".into(), vec!["b".into()]));
}
