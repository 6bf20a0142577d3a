//! Help, wrong usage, logs and passwords.

use std::{net::TcpListener, thread};

use crate::{process::Process, sandbox::Sandbox};

#[test]
fn every_help_has_examples() {
    for command in ["", "send", "work", "provision"] {
        let help = Sandbox::new().run(&format!("{command} --help")).succeeds().stdout;
        assert!(help.contains("Examples:") && !help.contains("reaper"), "{help}");
    }
}

#[test]
fn wrong_usage_exits_2_and_says_what_is_wrong() {
    let sandbox = Sandbox::new();
    for (args, saying) in [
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
        ("work Q", "required"),
        ("work Q --concurrency 0 -- true", "--concurrency"),
        ("work Q --attempts 0 -- true", "at least 1 attempt"),
        ("work Q --backoff 1s -- true", "1s..5m"),
        ("work Q --backoff 5m..1s -- true", "back-off"),
        ("work Q --timeout 0s -- true", "longer than zero"),
        ("work Q --listen 9090 -- true", "a host and a port"),
    ] {
        sandbox.run(args).fails(2, saying);
    }
}

#[test]
fn a_queue_that_cannot_be_opened_exits_1() {
    let (sandbox, address) = (Sandbox::new(), "net.sqlite:q.db?provision=false#jobs");
    for args in ["send A a", "work A -- true", "provision A"] {
        sandbox.run(&args.replace('A', address)).fails(1, "does not exist");
    }
}

#[test]
fn rust_log_sets_the_level() {
    let sandbox = Sandbox::new();
    assert!(sandbox.run("provision Q").succeeds().stderr.contains("provisioned"));
    let quiet = Process::start(sandbox.command("provision Q").env("RUST_LOG", "warn"));
    assert_eq!(quiet.wait().succeeds().stderr, "");
}

#[test]
fn no_password_is_shown_wherever_the_address_lands() {
    // A broker that hangs up on everyone.
    let broker = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = broker.local_addr().unwrap();
    thread::spawn(move || broker.incoming().for_each(drop));

    let sandbox = Sandbox::new();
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
            let ended = Process::start(sandbox.command(&args).env("RUST_LOG", "trace")).wait();
            assert_ne!(ended.code, Some(0), "{args}");
            assert!(!format!("{ended:?}").contains("s3cret"), "{args}: {ended:?}");
        }
    }
}
