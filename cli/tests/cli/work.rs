//! What a command receives, and what its exit status means.

use std::{fs, os::unix::fs::PermissionsExt};

use wirecall::{Message, Reason};

use crate::{
    fixture::{Fixture, numbered, numbers},
    process::{Process, is_alive, until},
};

#[test]
fn a_command_gets_the_body_and_the_messages_fields() {
    let (fixture, body) = (Fixture::new(), b"\0\xff\r\n".repeat(1 << 20));
    fixture.send([Message::new(body.clone()).with_id("i").with_op("A.b").with_key("k 1")]);
    let script =
        r#"cat >body; echo "$WIRECALL_ID|$WIRECALL_OP|$WIRECALL_KEY|$WIRECALL_ATTEMPT" >log"#;
    let worker = fixture.work("Q", script);
    assert_eq!(fixture.until_lines("log", 1), ["i|A.b|k 1|1"]);
    worker.stop();
    assert!(fs::read(fixture.path("body")).unwrap() == body);
    assert!(fixture.take().is_empty());
}

#[test]
fn an_absent_field_is_empty_and_never_inherited() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let mut command = fixture.worker("Q", r#"set -u; echo "$WIRECALL_OP|$WIRECALL_KEY" >log"#);
    let _worker = Process::start(command.env("WIRECALL_OP", "ours").env("WIRECALL_KEY", "ours"));
    assert_eq!(fixture.until_lines("log", 1), ["|"]);
}

#[test]
fn a_command_runs_whatever_bytes_its_key_has() {
    let fixture = Fixture::new();
    let keys = [b"a\0b".to_vec(), b"\xff".to_vec(), vec![0; 60_000]];
    fixture.send(
        keys.iter().zip(numbers(3)).map(|(k, id)| Message::default().with_key(k).with_id(id)),
    );
    let _worker = fixture.work("Q", r#"printf %s "$WIRECALL_KEY" >"$WIRECALL_ID"; echo >>log"#);
    fixture.until_lines("log", 3);
    let key = |id| fs::read(fixture.path(id)).unwrap();
    assert_eq!((key("1"), key("2"), key("3").len()), (b"a%00b".into(), b"\xff".into(), 64 << 10));
}

#[test]
fn arguments_are_not_expanded_by_a_shell() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let _worker = fixture.start("work Q -- touch $HOME;*");
    until("the file exists", || fixture.path("$HOME;*").exists());
}

#[test]
fn another_exit_code_or_a_signal_is_retried() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let script = "
        echo $WIRECALL_ATTEMPT >>log
        case $WIRECALL_ATTEMPT in 1) exit 1;; 2) kill -9 $$; esac";
    let worker = fixture.work("Q --backoff 1ms..5ms", script);
    assert_eq!(fixture.until_lines("log", 3), numbers(3));
    assert!(worker.stop().stderr.contains("killed by signal: 9"));
    assert!(fixture.take().is_empty() && fixture.take_dead_letters().is_empty());
}

#[test]
fn exit_65_is_dead_lettered_at_once_with_its_errors() {
    let fixture = Fixture::new();
    fixture.send([Message::new("bad").with_key("k")]);
    let worker = fixture.work("Q", "echo no such customer >&2; exit 65");
    worker.until_logged("dead-lettering");
    worker.stop();
    let letter = fixture.take_only_dead_letter();
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Rejected, 1));
    assert_eq!(letter.error(), "exit code 65: no such customer");
    assert_eq!((&letter.message().body()[..], letter.message().key()), (&b"bad"[..], Some("k")));
}

#[test]
fn an_exhausted_message_keeps_the_end_of_its_last_errors() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let script = r"
        head -c 9000 /dev/zero | tr '\0' '\377' >&2
        echo try $WIRECALL_ATTEMPT >&2; exit 3";
    let worker = fixture.work("Q --attempts 2 --backoff 1ms..1ms", script);
    worker.until_logged("dead-lettering");
    worker.stop();
    let letter = fixture.take_only_dead_letter();
    assert_eq!((letter.reason(), letter.attempts()), (Reason::Exhausted, 2));
    let error = letter.error();
    assert!(error.starts_with("exit code 3: ") && error.ends_with("try 2") && !error.contains('…'));
}

#[test]
fn discard_leaves_no_dead_letter() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let worker = fixture.work("Q --discard", "exit 65");
    worker.until_logged("discarding");
    worker.stop();
    assert!(fixture.take().is_empty() && fixture.take_dead_letters().is_empty());
}

#[test]
fn at_most_once_never_retries() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let worker = fixture.work("Q --at-most-once", "exit 1");
    worker.until_logged("dead-lettering");
    worker.stop();
    assert_eq!(fixture.take_only_dead_letter().attempts(), 1);
}

#[test]
fn a_timeout_is_a_fault() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let worker = fixture.work("Q --timeout 50ms --attempts 2 --backoff 1ms..1ms", "hold never");
    worker.until_logged("dead-lettering");
    worker.stop();
    let letter = fixture.take_only_dead_letter();
    assert_eq!((letter.error(), letter.attempts()), ("timed out after 50ms", 2));
}

#[test]
fn a_timeout_kills_the_whole_group_and_keeps_its_errors() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    // On a slow machine, it may take several attempts for one to get as far as its last command.
    let script = "trap '' TERM; hold never & echo $! >>pids; echo stuck >&2; wait";
    let worker = fixture.work("Q --timeout 500ms --attempts 1000 --backoff 1ms..1ms", script);
    worker.until_logged("timed out after 500ms: stuck");
    let pids = fixture.lines("pids");
    until("the grandchildren are dead", || !pids.iter().any(|pid| is_alive(pid)));
}

#[test]
fn as_many_commands_run_at_once_as_the_concurrency_says() {
    let fixture = Fixture::new();
    fixture.send(vec![Message::default(); 9]);
    let worker = fixture.work("Q --concurrency 3", "echo + >>log; hold go; echo - >>log");
    fixture.until_lines("log", 3);
    fixture.write("go", "");
    let mut running = 0;
    for line in fixture.until_lines("log", 18) {
        running += if line == "+" { 1 } else { -1 };
        assert!(running <= 3);
    }
    worker.stop();
}

#[test]
fn two_workers_on_one_file_keep_each_key_in_order_across_retries() {
    const COUNT: usize = 120;
    let fixture = Fixture::new();
    let script = r#"
        hold go
        [ -z "$WIRECALL_KEY" ] && exit 0
        [ $((WIRECALL_ID % 7)) = 0 ] && [ $WIRECALL_ATTEMPT = 1 ] && exit 1
        echo $WIRECALL_ID >>"key$WIRECALL_KEY"; echo >>log"#;
    let message =
        |n: usize| Message::default().with_id(n.to_string()).with_key((n % 4).to_string());
    let args = "net.sqlite:q.db?lease=1h#jobs --concurrency 1 --backoff 1ms..20ms";
    let first = fixture.work(args, &format!("echo >first; {script}"));
    let second = fixture.work(args, &format!("echo >second; {script}"));
    until("both are at work", || {
        fixture.send([Message::default()]);
        fixture.path("first").exists() && fixture.path("second").exists()
    });

    fixture.send((0..COUNT).map(message));
    fixture.write("go", "");
    fixture.until_lines("log", COUNT);
    first.stop();
    second.stop();
    for key in 0..4 {
        let expected: Vec<_> = (key..COUNT).step_by(4).map(|n| n.to_string()).collect();
        assert_eq!(fixture.lines(&format!("key{key}")), expected);
    }
}

#[test]
fn a_command_that_cannot_run_fails_before_any_attempt_is_used() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    fixture.run("work Q -- no-such-program").fails(1, "no such program");
    fixture.run("work Q -- ./absent").fails(1, "cannot run `./absent`");
    fixture.run("work Q -- ./").fails(1, "not a file");
    for (script, mode, why) in [
        ("#!/bin/sh\n", 0o644, "not executable"),
        ("#!/no/such/shell -e\n", 0o755, "its interpreter `/no/such/shell`"),
        ("#!/bin/sh\r\n", 0o755, "CRLF"),
        ("true\n", 0o755, "no `#!` line"),
    ] {
        fixture.write("script", script);
        fs::set_permissions(fixture.path("script"), PermissionsExt::from_mode(mode)).unwrap();
        fixture.run("work Q -- ./script").fails(1, why);
    }
    fixture.write("script", "#! /bin/sh -e\necho $WIRECALL_ATTEMPT >log\n");
    let _worker = fixture.start("work Q -- ./script");
    assert_eq!(fixture.until_lines("log", 1), ["1"]);
}

#[test]
fn dead_letters_can_go_to_another_address() {
    let (fixture, elsewhere) = (Fixture::new(), Fixture::new());
    fixture.send([Message::new("wrong")]);
    let address = format!("net.sqlite:{}#jobs", elsewhere.path("q.db").display());
    let worker = fixture.work(&format!("Q --dead-letter-to {address}"), "exit 65");
    worker.until_logged("dead-lettering");
    worker.stop();
    assert_eq!(elsewhere.take_bodies(), ["wrong"]);
    assert!(fixture.take_dead_letters().is_empty());
}

#[test]
fn a_rate_limit_leaves_the_rest_in_the_queue() {
    let fixture = Fixture::new();
    fixture.send(["1", "2", "3"].map(Message::new));
    let worker = fixture.work("Q --rate-limit 1/1h", "echo >>log");
    fixture.until_lines("log", 1);
    worker.stop();
    assert_eq!((fixture.lines("log").len(), fixture.until_taken(2).len()), (1, 2));
}

#[test]
fn a_wrong_limit_or_dead_letter_address_is_wrong_usage() {
    let fixture = Fixture::new();
    for (flags, expected) in [
        ("--rate-limit 10", "as in 10/30s"),
        ("--rate-limit 0/1s", "a count from 1"),
        ("--circuit-breaker 5/0s", "longer than zero"),
        ("--dead-letter-to Q", "to itself"),
        ("--dead-letter-to net.sqlit:d.db#d", "did you mean `net.sqlite`?"),
        ("--dead-letter-to net.sqlite:d.db#d --discard", "cannot be used with"),
    ] {
        fixture.run(&format!("work Q {flags} -- true")).fails(2, expected);
    }
    assert!(!fixture.path("q.db").exists());
}

#[test]
fn a_worker_takes_no_more_than_its_buffer() {
    let fixture = Fixture::new();
    fixture.send(numbered(9));
    let _worker = fixture.work("Q --concurrency 2 --buffer 3", "echo >>log; hold never");
    fixture.until_lines("log", 2);
    assert_eq!(fixture.stats("jobs").in_flight, Some(3));
}
