//! Help, wrong usage, logs and passwords.

use std::{net::TcpListener, thread};

use crate::{fixture::Fixture, process::Process};

#[test]
fn every_help_has_examples() {
    let commands = ["", "send", "work", "provision", "stats", "peek", "move", "completions"];
    let keys = ["queues", "keys", "keys list", "keys retry", "keys skip"];
    let dlq = ["dlq", "dlq list", "dlq redrive", "dlq purge"];
    for command in commands.into_iter().chain(keys).chain(dlq) {
        let help = Fixture::new().run(&format!("{command} --help")).succeeds().stdout;
        assert!(help.contains("Examples:") && !help.contains("reaper"), "{help}");
    }
}

#[test]
fn completions_know_the_commands_and_the_reasons() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Fixture::new().run(&format!("completions {shell}")).succeeds().stdout;
        assert!(script.contains("redrive") && script.contains("unknown-operation"), "{shell}");
    }
}

#[test]
fn wrong_usage_exits_2_and_says_what_is_wrong() {
    let fixture = Fixture::new();
    for (args, expected) in [
        ("", "Usage:"),
        ("sned", "'send'"),
        ("send Q", "required"),
        ("send Q a --file f", "cannot be used with"),
        ("send Q a --key k --key-field f", "cannot be used with"),
        ("send Q a --kye k", "'--kye'"),
        ("send Q a --header h", "tenant=7"),
        ("send Q a --header wirecall-due=1", "wirecall's own"),
        ("send Q --lines - --header wirecall-id=1", "one id"),
        ("send Q a --delay 5", "'5'"),
        ("send Q a --delay 400d", "365 days"),
        ("send jobs a", "bad address"),
        ("send net.sqlit:q.db#jobs a", "did you mean `net.sqlite`"),
        ("provision net.sqlite:q.db", "no queue"),
        ("stats jobs", "bad address"),
        ("peek Q --limit 0", "--limit"),
        ("send Q a --max-message-size 1.5MB", "500kB"),
        ("queues jobs", "bad address"),
        ("keys retry Q", "required"),
        ("keys retry Q --all --key k", "cannot be used with"),
        ("keys skip Q", "required"),
        ("keys skip Q --all", "'--all'"),
        ("keys skip Q --key-base64 k", "base64"),
        ("dlq purge Q --yes --key=", "cannot be empty"),
        ("dlq purge Q --yes --error=", "--error"),
        ("dlq", "Usage:"),
        ("dlq list Q --reason exausted", "'exhausted'"),
        ("dlq list Q --since yesterday", "how long ago"),
        ("dlq list Q --since 2026-03-14T09:30:00", "with its zone"),
        ("dlq list Q --since 1d --until 2d", "earlier than --until"),
        ("dlq redrive Q --to jobs", "bad address"),
        ("dlq purge Q --kept-in Q --yes", "the queue itself"),
        ("move Q", "required"),
        ("completions dos", "bash"),
        ("work Q", "required"),
        ("work Q --concurrency 0 -- true", "--concurrency"),
        ("work Q --buffer 0 -- true", "--buffer"),
        ("work Q --discard --block-key-on-dead-letter -- true", "cannot be used with"),
        ("work Q --attempts 0 -- true", "at least 1 attempt"),
        ("work Q --backoff 1s -- true", "1s..5m"),
        ("work Q --backoff 5m..1s -- true", "back-off"),
        ("work Q --timeout 0s -- true", "longer than zero"),
        ("work Q --listen 9090 -- true", "a host and a port"),
    ] {
        fixture.run(args).fails(2, expected);
    }
}

#[test]
fn a_queue_that_cannot_be_opened_exits_1() {
    let (fixture, address) = (Fixture::new(), "net.sqlite:q.db?provision=false#jobs");
    for args in ["send A a", "work A -- true", "provision A"] {
        fixture.run(&args.replace('A', address)).fails(1, "does not exist");
    }
}

#[test]
fn rust_log_sets_the_level() {
    let fixture = Fixture::new();
    assert!(fixture.run("provision Q").succeeds().stderr.contains("provisioned"));
    let quiet = Process::start(fixture.command("provision Q").env("RUST_LOG", "warn"));
    assert_eq!(quiet.wait().succeeds().stderr, "");
}

#[test]
fn no_password_is_shown_wherever_the_address_lands() {
    // A broker that hangs up on everyone.
    let broker = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = broker.local_addr().unwrap();
    thread::spawn(move || broker.incoming().for_each(drop));

    let fixture = Fixture::new();
    fixture.send([]);
    let places = [
        "A",
        "help A",
        "provision A",
        "provision Q A",
        "send A body",
        "send body A",
        "send Q body A",
        "send Q body --A",
        "send Q body --address=A",
        "send Q body --delay A",
        "send Q --file A",
        "send Q --lines A",
        "stats A --watch",
        "peek A",
        "queues A",
        "keys list A",
        "keys skip Q --key A",
        "dlq A",
        "dlq list A",
        "dlq list Q --id A",
        "dlq list Q --reason A",
        "dlq list Q --since A",
        "dlq list Q --kept-in A",
        "dlq redrive Q --to A",
        "dlq purge A --yes",
        "move A Q",
        "move Q A --follow",
        "completions A",
        "work A -- true",
        "work Q A -- true",
        "work Q -- A",
        "work Q --attempts A -- true",
        "work Q --discard=A -- true",
        "work Q --listen A -- true",
    ];
    for password in ["s3cret", "s3cret/s3cret", "s3cret s3cret"] {
        for place in places {
            let args = place.replace('A', &format!("net.amqp://app:{password}@{socket}/jobs"));
            let output = Process::start(fixture.command(&args).env("RUST_LOG", "trace")).wait();
            assert_ne!(output.code, Some(0), "{args}");
            assert!(!format!("{output:?}").contains("s3cret"), "{args}: {output:?}");
        }
    }
}
