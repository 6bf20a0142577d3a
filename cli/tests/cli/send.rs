//! Sending one message.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use crate::{process::Process, sandbox::Sandbox};

const LIMIT: usize = 16 << 20;

#[test]
fn a_message_has_what_the_flags_say_and_the_id_that_was_printed() {
    let sandbox = Sandbox::new();
    let sent = sandbox.run("send Q --op A.b --key k --header x=1=2 --header y= {}").succeeds();
    let [message] = sandbox.take().try_into().unwrap();
    assert_eq!((sent.stdout.strip_suffix('\n'), &*sent.stderr), (message.id(), ""));
    assert_eq!((message.op(), message.key()), (Some("A.b"), Some("k")));
    assert_eq!((message.header("x"), message.header("y")), (Some("1=2"), Some("")));
}

#[test]
fn a_body_goes_byte_for_byte_from_an_argument_a_file_or_a_pipe() {
    let (sandbox, body) = (Sandbox::new(), b"\xef\xbb\xbf a\r\n\xff\n\n");
    Process::start(sandbox.command("send Q").arg(OsStr::from_bytes(body))).wait().succeeds();
    sandbox.write("body", body);
    sandbox.run("send Q --file body").succeeds();
    let mut sender = sandbox.start("send Q --file -");
    sender.feed(body);
    sender.close_stdin().wait().succeeds();
    sandbox.run("send Q --file -").succeeds();

    let bodies: Vec<_> = sandbox.take().iter().map(|message| message.body().clone()).collect();
    assert_eq!(bodies, [&body[..], body, body, b""]);
}

#[test]
fn only_json_gets_a_content_type_unasked() {
    let sandbox = Sandbox::new();
    sandbox.write("latin", b"\"caf\xe9\"");
    let cases = [
        ("[1]", Some("application/json")),
        ("-7", Some("application/json")),
        ("[1]x", None),
        ("--file latin", None),
        ("--header Content-Type=text/csv 1", Some("text/csv")),
        ("--header content-type= 1", None),
    ];
    for (args, expected) in cases {
        sandbox.run(&format!("send Q {args}")).succeeds();
        assert_eq!(sandbox.take()[0].content_type(), expected, "{args}");
    }
}

#[test]
fn an_endless_body_is_refused_and_one_at_the_limit_is_not() {
    let sandbox = Sandbox::new();
    sandbox.run("send Q --file /dev/zero").fails(1, "limit of 16 MiB");
    sandbox.write("body", vec![0; LIMIT]);
    sandbox.run("send Q --file body").succeeds();
    let [message] = sandbox.take().try_into().unwrap();
    assert_eq!(message.body().len(), LIMIT);
}

#[test]
fn a_delayed_message_waits_and_then_comes() {
    let sandbox = Sandbox::new();
    sandbox.run("send Q --delay 24h tomorrow").succeeds();
    sandbox.run("send Q --delay 250ms soon").succeeds();
    assert_eq!(sandbox.until_taken(1), ["soon"]);
}

#[test]
fn a_key_field_is_a_string_or_a_number_as_written() {
    let sandbox = Sandbox::new();
    for (value, key) in [(r#""\u00e9""#, "é"), ("-98765432109876543210", "-98765432109876543210")]
    {
        sandbox.run(&format!(r#"send Q --key-field k {{"k":{value}}}"#)).succeeds();
        assert_eq!(sandbox.take()[0].key(), Some(key));
    }
    for (body, why) in [(r#"{"k":null}"#, "neither"), (r#"{"k":""}"#, "empty"), ("[1]", "object")] {
        sandbox.run(&format!("send Q --key-field k {body}")).fails(1, why);
    }
    assert!(sandbox.take().is_empty());
}

#[test]
fn a_missing_file_creates_no_queue() {
    let sandbox = Sandbox::new();
    sandbox.run("send Q --file nowhere").fails(1, "cannot read `nowhere`");
    assert!(!sandbox.path("q.db").exists());
}

#[test]
fn provision_creates_what_a_send_needs_and_keeps_what_is_there() {
    let (sandbox, send) = (Sandbox::new(), "send net.sqlite:q.db?provision=false#jobs kept");
    sandbox.run(send).fails(1, "wirecall provision");
    sandbox.run("provision Q").succeeds();
    sandbox.run(send).succeeds();
    assert_eq!(sandbox.run("provision Q").succeeds().stdout, "");
    assert_eq!(sandbox.take_bodies(), ["kept"]);
}
