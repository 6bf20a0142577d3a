//! Signals to a worker.

use std::{
    io::Write,
    os::{fd::OwnedFd, unix::net::UnixStream},
};

use rustix::process::Signal;
use wirecall::Message;

use crate::{
    fixture::{Fixture, numbers},
    process::{Process, is_alive, until},
};

#[test]
fn sigterm_or_ctrl_c_lets_the_running_command_finish_and_starts_no_other() {
    for signal in [Signal::TERM, Signal::INT] {
        let fixture = Fixture::new();
        fixture.send(numbers(3).into_iter().map(Message::new));
        let worker = fixture.work("Q --concurrency 1 --drain 1h", "echo >log; hold go; cat");
        fixture.until_lines("log", 1);
        worker.signal(signal);
        worker.until_logged("draining");
        fixture.write("go", "");
        assert_eq!(worker.wait().succeeds().stdout, "1");
        assert_eq!(fixture.take_bodies(), ["2", "3"]);
    }
}

#[test]
fn the_deadline_kills_the_whole_group_and_uses_no_attempt() {
    cancelled_by("100ms", None);
}

#[test]
fn a_second_signal_ends_the_drain_as_the_deadline_does() {
    cancelled_by("1h", Some(Signal::INT));
}

fn cancelled_by(drain: &str, second_signal: Option<Signal>) {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let script = "trap '' TERM INT; hold never & echo $! >pid; wait";
    let worker = fixture.work(&format!("Q --attempts 1 --drain {drain}"), script);
    let pid = fixture.until_lines("pid", 1).remove(0);
    worker.signal(Signal::TERM);
    if let Some(signal) = second_signal {
        worker.until_logged("draining");
        worker.signal(signal);
    }
    worker.wait().succeeds();
    until("the grandchild is dead", || !is_alive(&pid));

    assert!(fixture.take_dead_letters().is_empty());
    let _worker = fixture.work("Q", "echo $WIRECALL_ATTEMPT >log");
    assert_eq!(fixture.until_lines("log", 1), ["1"]);
}

#[test]
fn a_signal_during_start_up_exits_cleanly() {
    // The listener is bound before the queue is opened, so the signal comes both before and after
    // the worker has started.
    for log_line in ["listening", "consuming"].repeat(5) {
        let fixture = Fixture::new();
        let worker = fixture.work("Q --listen 127.0.0.1:0", "true");
        worker.until_logged(log_line);
        worker.stop();
    }
}

#[test]
fn a_stalled_reader_of_the_logs_holds_up_neither_the_work_nor_the_exit() {
    let (_unread, mut full) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[b'x'; 1024]).is_ok() {}
    full.set_nonblocking(false).unwrap();

    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let mut command = fixture.worker("Q --drain 100ms", "echo >log; hold never");
    let worker = Process::start_with_stderr(&mut command, OwnedFd::from(full).into());
    fixture.until_lines("log", 1);
    worker.stop();
}
