//! Sending one message.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use crate::{fixture::Fixture, process::Process};

const LIMIT: usize = 16 << 20;

#[test]
fn a_message_has_what_the_flags_say_and_the_id_that_was_printed() {
    let fixture = Fixture::new();
    let sent = fixture.run("send Q --op A.b --key k --header x=1=2 --header y= {}").succeeds();
    let [message] = fixture.take().try_into().unwrap();
    assert_eq!((sent.stdout.strip_suffix('\n'), &*sent.stderr), (message.id(), ""));
    assert_eq!((message.op(), message.key()), (Some("A.b"), Some("k")));
    assert_eq!((message.header("x"), message.header("y")), (Some("1=2"), Some("")));
}

#[test]
fn a_body_goes_byte_for_byte_from_an_argument_a_file_or_a_pipe() {
    let (fixture, body) = (Fixture::new(), b"\xef\xbb\xbf a\r\n\xff\n\n");
    Process::start(fixture.command("send Q").arg(OsStr::from_bytes(body))).wait().succeeds();
    fixture.write("body", body);
    fixture.run("send Q --file body").succeeds();
    let mut sender = fixture.start("send Q --file -");
    sender.feed(body);
    sender.close_stdin().wait().succeeds();
    fixture.run("send Q --file -").succeeds();

    let bodies: Vec<_> = fixture.take().iter().map(|message| message.body().clone()).collect();
    assert_eq!(bodies, [&body[..], body, body, b""]);
}

#[test]
fn only_json_gets_a_content_type_by_default() {
    let fixture = Fixture::new();
    fixture.write("latin", b"\"caf\xe9\"");
    let cases = [
        ("[1]", Some("application/json")),
        ("-7", Some("application/json")),
        ("[1]x", None),
        ("--file latin", None),
        ("--header Content-Type=text/csv 1", Some("text/csv")),
        ("--header content-type= 1", None),
    ];
    for (args, expected) in cases {
        fixture.run(&format!("send Q {args}")).succeeds();
        assert_eq!(fixture.take()[0].content_type(), expected, "{args}");
    }
}

#[test]
fn an_endless_body_is_refused_and_one_at_the_limit_is_not() {
    let fixture = Fixture::new();
    fixture.run("send Q --file /dev/zero").fails(1, "limit of 16 MiB");
    fixture.write("body", vec![0; LIMIT]);
    fixture.run("send Q --file body").succeeds();
    let [message] = fixture.take().try_into().unwrap();
    assert_eq!(message.body().len(), LIMIT);
}

#[test]
fn a_delayed_message_waits_and_then_comes() {
    let fixture = Fixture::new();
    fixture.run("send Q --delay 24h tomorrow").succeeds();
    fixture.run("send Q --delay 250ms soon").succeeds();
    assert_eq!(fixture.until_taken(1), ["soon"]);
}

#[test]
fn a_key_field_is_a_string_or_a_number_as_written() {
    let fixture = Fixture::new();
    for (value, key) in [(r#""\u00e9""#, "é"), ("-98765432109876543210", "-98765432109876543210")]
    {
        fixture.run(&format!(r#"send Q --key-field k {{"k":{value}}}"#)).succeeds();
        assert_eq!(fixture.take()[0].key(), Some(key));
    }
    for (body, why) in [(r#"{"k":null}"#, "neither"), (r#"{"k":""}"#, "empty"), ("[1]", "object")] {
        fixture.run(&format!("send Q --key-field k {body}")).fails(1, why);
    }
    assert!(fixture.take().is_empty());
}

#[test]
fn a_missing_file_creates_no_queue() {
    let fixture = Fixture::new();
    fixture.run("send Q --file nowhere").fails(1, "cannot read `nowhere`");
    assert!(!fixture.path("q.db").exists());
}

#[test]
fn provision_creates_what_a_send_needs_and_keeps_what_is_there() {
    let (fixture, send) = (Fixture::new(), "send net.sqlite:q.db?provision=false#jobs kept");
    fixture.run(send).fails(1, "wirecall provision");
    fixture.run("provision Q").succeeds();
    fixture.run(send).succeeds();
    assert_eq!(fixture.run("provision Q").succeeds().stdout, "");
    assert_eq!(fixture.take_bodies(), ["kept"]);
}

#[test]
fn the_size_limit_can_be_lowered_and_raised() {
    let fixture = Fixture::new();
    fixture.write("large", vec![b'x'; 17 << 20]);
    for input in ["12345", "--file large", "--lines large"] {
        fixture.run(&format!("send Q {input} --max-message-size 4")).fails(1, "limit of 4 bytes");
    }
    for input in ["--file large", "--lines large"] {
        fixture.run(&format!("send Q {input} --max-message-size 17MiB")).succeeds();
    }
    let _worker = fixture.work("Q --max-message-size 17MiB", "echo $(wc -c) >>log");
    assert_eq!(fixture.until_lines("log", 2), ["17825792"; 2]);
}
