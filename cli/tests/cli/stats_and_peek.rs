//! `stats` and `peek`, and how every listing treats a closed or stalled pipe.

use std::{
    fs,
    io::{self, BufRead, BufReader},
};

use rustix::process::Signal;
use serde_json::json;
use wirecall::Message;

use crate::{
    fixture::{Fixture, ids, numbered, numbers},
    process::{Process, until},
};

#[test]
fn stats_counts_each_state() {
    let fixture = Fixture::new();
    fixture.add_dead_letters(numbered(3));
    fixture.send(numbered(1));
    let _worker = fixture.work("Q", "echo >>log; hold never");
    fixture.until_lines("log", 1);
    for _ in 0..2 {
        fixture.run("send Q later --delay 1h").succeeds();
    }
    let printed = |args| fixture.run(args).succeeds().stdout;
    assert_eq!(
        printed("stats Q --json"),
        "{\"ready\":0,\"in_flight\":1,\"delayed\":2,\"dead\":3,\"blocked_keys\":0,\"parked\":0}\n"
    );
    assert_eq!(
        printed("stats Q"),
        "READY\tIN-FLIGHT\tDELAYED\tDEAD\tBLOCKED-KEYS\tPARKED\n0\t1\t2\t3\t0\t0\n"
    );
}

#[test]
fn a_missing_queue_is_an_error_and_is_not_created() {
    let fixture = Fixture::new();
    for args in [
        "stats Q",
        "stats Q --watch",
        "peek Q",
        "keys list Q",
        "keys retry Q --all",
        "keys skip Q --key k",
        "dlq list Q",
        "dlq redrive Q",
        "dlq purge Q --yes",
        "move Q net.sqlite:q.db#other",
    ] {
        fixture.run(args).fails(1, "does not exist");
    }
    assert!(!fixture.path("q.db").exists());
}

#[test]
fn a_watch_prints_a_line_a_tick_with_nulls_in_an_outage() {
    let fixture = Fixture::new();
    fixture.run("provision Q").succeeds();
    let watch = fixture.start("stats Q --watch --json");
    let until_printed = |text| until(text, || watch.stdout().contains(text));
    until_printed(r#""ready":0"#);
    for file in ["q.db", "q.db-wal", "q.db-shm"] {
        _ = fs::remove_file(fixture.path(file));
    }
    until_printed(
        r#"{"ready":null,"in_flight":null,"delayed":null,"dead":null,"blocked_keys":null,"parked":null}"#,
    );
    fixture.run("send Q hello").succeeds();
    until_printed(r#""ready":1"#);

    let output = watch.stop();
    assert_eq!(output.stderr.matches("cannot count").count(), 1, "{output:?}");
    assert!(output.json().len() >= 3);
}

#[test]
fn peek_stops_at_its_limit_and_takes_nothing() {
    let fixture = Fixture::new();
    fixture.send(numbered(3000));
    for (flags, count) in [("", 20), ("--limit 2500", 2500), ("--limit 9999", 3000)] {
        let lines = fixture.run(&format!("peek Q --json {flags}")).json();
        assert!(lines.iter().map(|line| line["id"].as_str().unwrap()).eq(&numbers(count)));
    }
    assert!(fixture.run("peek Q").succeeds().stderr.contains("raise --limit"));
    assert!(ids(&fixture.take()) == numbers(3000));
}

#[test]
fn json_keeps_every_byte() {
    let (fixture, text) = (Fixture::new(), "é\n\"\\\x7f\u{9b}🦀\u{202e}");
    let binary = Message::new(&b"\xff\0"[..]).with_id("b").with_key(b"\xfe");
    fixture.send([
        Message::new(text).with_id("a").with_op("Op").with_key("k").with_content_type("text/plain"),
        binary.with_header("text", text).with_header("raw", b"\xfd"),
    ]);
    let expected = [
        json!({
            "id": "a", "op": "Op", "key": "k", "content_type": "text/plain", "headers": {},
            "body": text, "state": "ready", "attempts": 0, "due": null, "error": null,
        }),
        json!({
            "id": "b", "op": null, "key": null, "key_base64": "/g==", "content_type": null,
            "headers": {"text": text}, "headers_base64": {"raw": "/Q=="}, "body_base64": "/wA=",
            "state": "ready", "attempts": 0, "due": null, "error": null,
        }),
    ];
    assert_eq!(fixture.run("peek Q --json").json(), expected);
}

#[test]
fn a_piped_table_has_whole_values_between_tabs() {
    let (fixture, long) = (Fixture::new(), "x".repeat(9000));
    fixture.send([Message::new(format!("a\tb\n{long}")).with_id("1").with_key(b"\xff")]);
    let expected = format!(
        "ID\tSTATE\tATTEMPTS\tDUE\tOP\tKEY\tBYTES\tERROR\tBODY\n\
         1\tready\t0\t-\t-\t\\xff\t9004\t-\ta\\tb\\n{long}\n"
    );
    assert_eq!(fixture.run("peek Q").succeeds().stdout, expected);
}

/// Starts a command, and reads its first line and no more.
fn read_one_line(fixture: &Fixture, args: &str) -> (Process, impl Sized + use<>) {
    let (reader, writer) = io::pipe().unwrap();
    let process = Process::start_with(&mut fixture.command(args), Some(writer.into()));
    let mut reader = BufReader::new(reader);
    assert!(reader.read_line(&mut String::new()).unwrap() > 0);
    (process, reader)
}

fn with_more_than_a_pipe_holds() -> Fixture {
    let fixture = Fixture::new();
    let messages = || numbered(2000).map(|message| message.with_body(vec![b'x'; 1000]));
    fixture.send(messages());
    fixture.add_dead_letters(messages());
    fixture
}

#[test]
fn a_reader_that_leaves_ends_a_listing_quietly() {
    let fixture = with_more_than_a_pipe_holds();
    for args in ["peek Q --limit 2000", "dlq list Q", "dlq list Q --json", "stats Q --watch"] {
        let (process, reader) = read_one_line(&fixture, args);
        drop(reader);
        assert_eq!(process.wait().succeeds().stderr, "", "{args}");
    }
    for args in ["stats Q", "completions bash", "dlq purge Q --yes"] {
        let output = Process::start_into_closed_pipe(&mut fixture.command(args)).wait();
        assert_eq!(output.succeeds().stderr, "", "{args}");
    }
}

#[test]
fn a_reader_that_stalls_does_not_block_a_signal() {
    let fixture = with_more_than_a_pipe_holds();
    let (process, _reader) = read_one_line(&fixture, "dlq list Q --json");
    process.signal(Signal::INT);
    process.wait().fails(1, "interrupted");
}

#[test]
#[cfg(target_os = "linux")]
fn a_listing_that_cannot_be_stored_is_a_failure() {
    let fixture = Fixture::new();
    fixture.add_dead_letters(numbered(1));
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let listing = Process::start_with(&mut fixture.command("dlq list Q --json"), Some(full.into()));
    listing.wait().fails(1, "cannot write to standard output");
}
