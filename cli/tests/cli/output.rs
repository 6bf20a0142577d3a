//! How the commands' output is forwarded, and what happens when our own output is closed.

use wirecall::Message;

use crate::{
    fixture::Fixture,
    process::{Process, is_alive},
};

#[test]
fn a_command_may_write_a_lot_and_read_nothing() {
    let fixture = Fixture::new();
    fixture.send([Message::new(vec![0; 4 << 20])]);
    let script = "head -c 999999 /dev/zero; yes noise | head -n 99999 >&2; echo >log";
    let worker = fixture.work("Q", script);
    fixture.until_lines("log", 1);
    let output = worker.stop();
    assert!(output.stdout == "\0".repeat(999_999));
    assert_eq!(output.stderr.matches("noise\n").count(), 99_999);
    assert!(!output.stderr.contains("will retry") && fixture.take().is_empty());
}

#[test]
fn a_command_may_write_while_it_reads() {
    let (fixture, body) = (Fixture::new(), "a line\r\n\x1b".repeat(300_000));
    fixture.send([Message::new(body.clone())]);
    let worker = fixture.work("Q", "cat; echo >log");
    fixture.until_lines("log", 1);
    assert!(worker.stop().stdout == body);
}

#[test]
fn the_lines_of_two_commands_do_not_interleave() {
    let fixture = Fixture::new();
    fixture.send(vec![Message::default(); 2]);
    let worker = fixture.work("Q", "printf begin; echo >>log; hold go; echo end");
    fixture.until_lines("log", 2);
    fixture.write("go", "");
    assert_eq!(worker.stop().stdout, "beginend\nbeginend\n");
}

#[test]
fn a_grandchild_that_keeps_the_pipes_does_not_hold_up_the_attempt() {
    let fixture = Fixture::new();
    fixture.send([Message::new(vec![0; 1 << 20])]);
    let script = "exec 3<&0; hold never <&3 & echo $! >pid; yes & echo last words >&2; exit 65";
    let null = Some(std::process::Stdio::null());
    let worker = Process::start_with(&mut fixture.worker("Q", script), null);
    worker.until_logged("exit code 65: last words");
    worker.stop();
    assert!(is_alive(&fixture.lines("pid")[0]));
}

#[test]
fn no_control_code_reaches_standard_error() {
    let (fixture, codes) = (Fixture::new(), "\x1b[2J\x07\u{9b}\rx");
    fixture.send([Message::new(codes).with_id(codes).with_op(codes)]);
    let worker = fixture.work("Q", "cat >&2; exit 65");
    worker.until_logged("dead-lettering");
    let stderr = worker.stop().stderr;
    assert!(!stderr.contains(|c: char| c.is_control() && c != '\n'), "{stderr:?}");
    assert!(fixture.take_only_dead_letter().error().ends_with(codes));
}

#[test]
fn a_closed_pipe_ends_a_sender_quietly() {
    let fixture = Fixture::new();
    for args in ["send Q hello", "--help"] {
        let output = Process::start_into_closed_pipe(&mut fixture.command(args)).wait();
        assert_eq!(output.succeeds().stderr, "");
    }
    assert_eq!(fixture.take_bodies(), ["hello"]);
}

#[test]
fn a_closed_pipe_drains_a_worker_and_fails_no_message() {
    let fixture = Fixture::new();
    fixture.send(vec![Message::default(); 200]);
    let mut command = fixture.worker("Q --attempts 1 --concurrency 2", "echo data; echo >>log");
    let stderr = Process::start_into_closed_pipe(&mut command).wait().succeeds().stderr;
    assert!(!stderr.contains("ERROR") && !stderr.contains("WARN"), "{stderr}");
    assert_eq!(fixture.lines("log").len() + fixture.take().len(), 200);
}

#[test]
#[cfg(target_os = "linux")]
fn output_that_cannot_be_stored_is_a_fault_and_stops_the_worker() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    let mut command = fixture.worker("Q --attempts 1", "echo data");
    Process::start_with(&mut command, Some(full.into())).wait().fails(1, "error: cannot write");
    assert!(fixture.take_only_dead_letter().error().contains("standard output"));
}
