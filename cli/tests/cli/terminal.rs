//! Tables, progress and watching, on a terminal.

use std::fs;

use rustix::process::Signal;
use wirecall::Message;

use crate::{
    fixture::{Fixture, ids, numbered, numbers, with_fault_record},
    process::until,
    pty::Pty,
};

const ID: &str = "0198c0de-7e57-7000-8000-000000000007";
const AT: &str = "2020-01-01T00:00:00.000Z";
const REDRIVE: &str = "dlq redrive Q --to net.sqlite:to.db?provision=false#jobs";

fn run(fixture: &Fixture, args: &str, columns: u16) -> Pty {
    let pty = Pty::new(columns);
    pty.start(fixture.command(args)).wait().succeeds();
    pty
}

#[test]
fn a_table_fits_any_width_and_keeps_the_id_whole() {
    let fixture = Fixture::new();
    let message = Message::new("本文🦀".repeat(99)).with_id(ID).with_key("客户".repeat(20));
    fixture.send([message.clone()]);
    fixture.add_dead_letters([with_fault_record(
        message,
        "exhausted",
        &"库存不足 ".repeat(50),
        AT,
    )]);
    for (args, text) in [("peek Q", "本文🦀"), ("dlq list Q", "库存不足")] {
        for columns in [40, 79, 80, 133, 250] {
            let screen = run(&fixture, args, columns).screen();
            let [titles, row] = &screen[..] else { panic!("{screen:#?}") };
            assert!(titles.starts_with("ID") && row.starts_with(ID), "{screen:#?}");
            assert!(columns == 40 || row.contains(text), "{screen:#?}");
        }
    }
}

#[test]
fn a_message_cannot_control_the_terminal() {
    let (fixture, codes) = (Fixture::new(), "\x1b[2J\x07\u{9b}\x7f\u{202e}\u{2066}\t\x08");
    let message = Message::new(codes).with_id(codes).with_op(codes).with_key(codes);
    let message = message.with_content_type(codes).with_header(codes, codes);
    fixture.send([message.clone()]);
    fixture.add_dead_letters([with_fault_record(message, "rejected", codes, codes)]);
    for args in ["peek Q", "peek Q --json", "dlq list Q", "dlq list Q --json"] {
        let raw = run(&fixture, args, 400).raw().replace("\r\n", "");
        assert!(raw.contains("[2J") && raw.chars().all(|c| matches!(c, ' '..='~')), "{raw:?}");
    }
}

#[test]
fn a_watch_redraws_in_place_and_outlasts_an_outage() {
    let (fixture, pty) = (Fixture::new(), Pty::new(60));
    fixture.run("provision Q").succeeds();
    let watch = pty.start(fixture.command("stats Q --watch"));
    pty.until_shown("Z  0      0          0        0");

    for file in ["q.db", "q.db-wal", "q.db-shm"] {
        _ = fs::remove_file(fixture.path(file));
    }
    pty.until_shown("does not exist");
    fixture.run("send Q hello").succeeds();
    pty.until_shown("Z  1      0          0        0");
    watch.stop();
    let screen = pty.screen();
    assert!(screen.len() == 2 && screen[0].starts_with("TIME"), "{screen:#?}");
}

/// More dead letters than one batch takes, and a queue in another file to redrive them to.
fn with_three_batches() -> Fixture {
    let fixture = Fixture::new();
    fixture.add_dead_letters(numbered(3000));
    fixture.send_to("to.db#jobs", []);
    fixture
}

#[test]
fn a_progress_bar_shows_and_leaves_only_the_result() {
    let (fixture, pty) = (with_three_batches(), Pty::new(80));
    let lock = fixture.lock("to.db");
    let redrive = pty.start(fixture.command(REDRIVE));
    pty.until_shown("0/3,000");
    drop(lock);
    redrive.wait().succeeds();
    assert_eq!(pty.screen(), ["redrove 3000 dead letters"]);
}

#[test]
fn a_signal_finishes_the_batch_and_gives_an_exact_count() {
    let (fixture, pty) = (with_three_batches(), Pty::new(100));
    let lock = fixture.lock("to.db");
    let redrive = pty.start(fixture.command(REDRIVE));
    pty.until_shown("0/3,000");
    redrive.signal(Signal::INT);
    pty.until_shown("finishing this batch");
    drop(lock);
    assert_eq!(redrive.wait().code, Some(1));

    pty.until_shown("error: stopped (redrove 1024 dead letters): interrupted");
    assert!(ids(&fixture.take_from("to.db#jobs")) == numbers(1024));
    assert!(ids(&fixture.take_from("jobs.dlq")) == numbers(3000)[1024..]);
}

#[test]
fn a_second_signal_ends_a_batch_that_is_stuck() {
    let (fixture, pty) = (with_three_batches(), Pty::new(100));
    let lock = fixture.lock("q.db");
    let redrive = pty.start(fixture.command(REDRIVE));
    until("the copies are stored", || fixture.stats("to.db#jobs").ready == Some(1024));
    redrive.signal(Signal::TERM);
    pty.until_shown("finishing this batch");
    redrive.signal(Signal::TERM);
    assert_eq!(redrive.wait().code, Some(1));

    pty.until_shown("(redrove 0 dead letters): interrupted; one more batch may be in both places");
    drop(lock);
    assert_eq!(fixture.stats("jobs").dead, Some(3000));
}
