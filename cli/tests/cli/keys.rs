//! `keys list`, `keys retry` and `keys skip`, and blocked keys in the other commands.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use wirecall::{Message, Reason};

use crate::{
    fixture::{Fixture, ids},
    process::{Process, until},
};

/// Fails a message if a file with its id exists, and else logs its id and its attempt.
const SCRIPT: &str = r#"
    if [ -e "$WIRECALL_ID" ]; then echo "no $WIRECALL_ID" >&2; exit 1; fi
    echo "$WIRECALL_ID/$WIRECALL_ATTEMPT" >>log"#;

/// A queue with these messages, whose keys are the first letters of their ids. Those whose ids end
/// in 1 fail until they are [mended](mend).
pub(crate) fn with_messages(ids: &str) -> Fixture {
    let fixture = Fixture::new();
    ids.split(' ').filter(|id| id.ends_with('1')).for_each(|id| fixture.write(id, ""));
    fixture.send(
        ids.split(' ').map(|id| Message::default().with_id(id.to_owned()).with_key(&id[..1])),
    );
    fixture
}

pub(crate) fn mend(fixture: &Fixture, id: &str) {
    std::fs::remove_file(fixture.path(id)).unwrap();
}

/// Starts a worker, and waits until `keys` keys are blocked.
pub(crate) fn block(fixture: &Fixture, flags: &str, keys: u64) -> Process {
    let worker = fixture.work(&format!("Q --backoff 1h..1h {flags}"), SCRIPT);
    until("the keys are blocked", || fixture.stats("jobs").blocked_keys == Some(keys));
    worker
}

/// These fields of each line that the command prints.
pub(crate) fn fields(fixture: &Fixture, args: &str, names: &str) -> Value {
    let pick = |line: Value| Value::from_iter(names.split(' ').map(|name| line[name].clone()));
    fixture.run(&format!("{args} --json")).json().into_iter().map(pick).collect()
}

#[test]
fn blocked_keys_show_in_the_list_in_stats_and_in_a_peek() {
    let fixture = with_messages("a1 b1 b2 b3 c2");
    assert_eq!(fixture.run("keys list Q").succeeds().stderr, "note: no key is blocked\n");
    let worker = block(&fixture, "", 2);
    fixture.until_lines("log", 1);
    worker.stop();
    fixture.run("send Q x --delay 1h").succeeds();
    fixture.run("send Q x --key c").succeeds();

    assert_eq!(
        fields(&fixture, "keys list Q", "key id waiting attempts error dead_lettered"),
        json!([
            ["b", "b1", 3, 1, "exit code 1: no b1", false],
            ["a", "a1", 1, 1, "exit code 1: no a1", false],
        ])
    );
    for command in ["keys list Q", "peek Q"] {
        let due = fields(&fixture, command, "due");
        let due = humantime::parse_rfc3339(due[0][0].as_str().unwrap()).unwrap();
        assert!(due > SystemTime::now() + Duration::from_secs(600));
    }
    let table = fixture.run("keys list Q").succeeds().stdout;
    assert!(table.starts_with("KEY\tWAITING\tATTEMPTS\tDUE\tERROR\nb\t3\t1\tin "), "{table}");
    assert_eq!(
        fields(&fixture, "stats Q", "ready delayed blocked_keys parked"),
        json!([[3, 3, 2, 4]])
    );
    assert_eq!(
        fields(&fixture, "peek Q", "state attempts error"),
        json!([
            ["retrying", 1, "exit code 1: no a1"],
            ["retrying", 1, "exit code 1: no b1"],
            ["blocked", 0, null],
            ["blocked", 0, null],
            ["delayed", 0, null],
            ["ready", 0, null],
        ])
    );
    assert_eq!(fixture.run("peek Q").succeeds().stderr, "");
}

#[test]
fn a_retry_reaches_a_worker_in_another_process_and_only_the_named_key() {
    let fixture = with_messages("a1 a2 b1 b2 c1");
    let _worker = block(&fixture, "", 3);
    ["a1", "b1", "c1"].into_iter().for_each(|id| mend(&fixture, id));
    assert_eq!(fixture.run("keys retry Q --key a").succeeds().stdout, "retried 1 key\n");
    assert_eq!(fixture.until_lines("log", 2), ["a1/2", "a2/1"]);
    assert_eq!(fixture.run("keys retry Q --all").succeeds().stdout, "retried 2 keys\n");
    fixture.until_lines("log", 5);
    assert_eq!(fixture.run("keys retry Q --all").succeeds().stdout, "retried 0 keys\n");
}

#[test]
fn a_skip_needs_no_worker_and_takes_one_message_however_often_the_key_is_named() {
    let fixture = with_messages("a1 a2 a3");
    block(&fixture, "", 1).stop();
    let output = fixture.run("keys skip Q --key a --key a --key-base64 YQ==").succeeds();
    assert_eq!(output.stdout, "skipped the first message of 1 key\n");
    assert_eq!(fields(&fixture, "dlq list Q --reason skipped", "id"), json!([["a1"]]));
    let letter = fixture.take_only_dead_letter();
    assert_eq!(
        (letter.reason(), letter.attempts(), letter.error()),
        (Reason::Skipped, 1, "exit code 1: no a1")
    );
    assert_eq!(ids(&fixture.peek("jobs")), ["a2", "a3"]);
}

#[test]
fn a_named_key_that_is_not_blocked_is_a_failure_after_the_others_are_done() {
    let fixture = with_messages("a1 r2");
    let _worker = fixture.work("Q --backoff 1h..1h", "[ $WIRECALL_KEY = r ] && hold never");
    until("one key is blocked", || fixture.stats("jobs").blocked_keys == Some(1));
    let output = fixture.run("keys skip Q --key a --key r --key x --key y");
    assert_eq!((output.code, &*output.stdout), (Some(1), "skipped the first message of 1 key\n"));
    assert!(output.stderr.contains("`x`, `y` are not blocked; `r` is in flight"), "{output:?}");
    assert_eq!(fixture.stats("jobs").dead, Some(1));
}

#[test]
fn a_binary_key_is_escaped_in_the_table_and_can_be_named() {
    let fixture = Fixture::new();
    fixture.send([Message::default().with_key(b"\0\xff\x1b[2J")]);
    let worker = fixture.work("Q --backoff 1h..1h", r"printf '\033[2J\n!' >&2; exit 1");
    until("it is blocked", || fixture.stats("jobs").blocked_keys == Some(1));
    worker.stop();
    let table = fixture.run("keys list Q").succeeds().stdout;
    assert!(table.contains(r"\0\xff\u{1b}[2J") && !table.contains('\x1b'), "{table}");
    assert_eq!(table.lines().count(), 2);
    assert_eq!(fields(&fixture, "keys list Q", "key key_base64"), json!([[null, "AP8bWzJK"]]));

    fixture.run("keys skip Q --key-base64 AP8bWzJK").succeeds();
    let again = fixture.run("keys skip Q --key-base64 AP8bWzJK");
    assert_eq!(again.stderr, "error: `\\0\\xff\\u{1b}[2J` is not blocked\n");
    assert_eq!(fixture.run("dlq list Q --key-base64 AP8bWzJK --json").json().len(), 1);
}

#[test]
fn a_move_carries_blocked_keys_in_order() {
    let fixture = with_messages("a1 b1 a2 b2 a3");
    block(&fixture, "", 2).stop();
    let output = fixture.run("move Q net.sqlite:to.db#jobs").succeeds();
    assert_eq!((&*output.stdout, &*output.stderr), ("moved 5 messages\n", ""));
    let mut moved = fixture.peek("to.db#jobs");
    moved.sort_by(|a, b| a.key().cmp(&b.key()));
    assert_eq!(ids(&moved), ["a1", "a2", "a3", "b1", "b2"]);
}

#[test]
fn a_move_that_fails_leaves_a_key_blocked_as_it_was() {
    let fixture = with_messages("a1");
    block(&fixture, "", 1).stop();
    let before = fixture.run("keys list Q --json").json();
    fixture.send_to("to.db#jobs", [Message::new(vec![0; 300_000])]);
    fixture.run("move Q net.sqlite:to.db?max-size=256KiB#jobs").fails(1, "stays where it is");
    assert_eq!(fixture.run("keys list Q --json").json(), before);
}
