//! Pipes: the commands' and our own.

use wirecall::Message;

use crate::{
    process::{Process, is_alive},
    sandbox::Sandbox,
};

#[test]
fn a_command_may_write_a_lot_and_read_nothing() {
    let sandbox = Sandbox::new();
    sandbox.send([Message::new(vec![0; 4 << 20])]);
    let script = "head -c 999999 /dev/zero; yes noise | head -n 99999 >&2; echo >log";
    let worker = sandbox.work("Q", script);
    sandbox.until_lines("log", 1);
    let ended = worker.stop();
    assert!(ended.stdout == "\0".repeat(999_999));
    assert_eq!(ended.stderr.matches("noise\n").count(), 99_999);
    assert!(!ended.stderr.contains("will retry") && sandbox.take().is_empty());
}

#[test]
fn a_command_may_write_while_it_reads() {
    let (sandbox, body) = (Sandbox::new(), "a line\r\n\x1b".repeat(300_000));
    sandbox.send([Message::new(body.clone())]);
    let worker = sandbox.work("Q", "cat; echo >log");
    sandbox.until_lines("log", 1);
    assert!(worker.stop().stdout == body);
}

#[test]
fn the_lines_of_two_commands_do_not_mingle() {
    let sandbox = Sandbox::new();
    sandbox.send(vec![Message::default(); 2]);
    let worker = sandbox.work("Q", "printf begin; echo >>log; hold go; echo end");
    sandbox.until_lines("log", 2);
    sandbox.write("go", "");
    assert_eq!(worker.stop().stdout, "beginend\nbeginend\n");
}

#[test]
fn a_grandchild_that_keeps_the_pipes_does_not_hold_up_the_attempt() {
    let sandbox = Sandbox::new();
    sandbox.send([Message::new(vec![0; 1 << 20])]);
    let script = "exec 3<&0; hold never <&3 & echo $! >pid; yes & echo last words >&2; exit 65";
    let null = Some(std::process::Stdio::null());
    let worker = Process::start_with(&mut sandbox.worker("Q", script), null);
    worker.until_logged("exit code 65: last words");
    worker.stop();
    assert!(is_alive(&sandbox.lines("pid")[0]));
}

#[test]
fn no_control_code_reaches_standard_error() {
    let (sandbox, codes) = (Sandbox::new(), "\x1b[2J\x07\u{9b}\rx");
    sandbox.send([Message::new(codes).with_id(codes).with_op(codes)]);
    let worker = sandbox.work("Q", "cat >&2; exit 65");
    worker.until_logged("dead-lettering");
    let stderr = worker.stop().stderr;
    assert!(!stderr.contains(|c: char| c.is_control() && c != '\n'), "{stderr:?}");
    assert!(sandbox.take_only_dead_letter().error().ends_with(codes));
}

#[test]
fn a_closed_pipe_ends_a_sender_quietly() {
    let sandbox = Sandbox::new();
    for args in ["send Q hello", "--help"] {
        let ended = Process::start_into_closed_pipe(&mut sandbox.command(args)).wait();
        assert_eq!(ended.succeeds().stderr, "");
    }
    assert_eq!(sandbox.take_bodies(), ["hello"]);
}

#[test]
fn a_closed_pipe_drains_a_worker_and_fails_no_message() {
    let sandbox = Sandbox::new();
    sandbox.send(vec![Message::default(); 200]);
    let mut command = sandbox.worker("Q --attempts 1 --concurrency 2", "echo data; echo >>log");
    let stderr = Process::start_into_closed_pipe(&mut command).wait().succeeds().stderr;
    assert!(!stderr.contains("ERROR") && !stderr.contains("WARN"), "{stderr}");
    assert_eq!(sandbox.lines("log").len() + sandbox.take().len(), 200);
}

#[test]
#[cfg(target_os = "linux")]
fn output_that_cannot_be_stored_is_a_fault_and_stops_the_worker() {
    let sandbox = Sandbox::new();
    sandbox.send([Message::default()]);
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    let mut command = sandbox.worker("Q --attempts 1", "echo data");
    Process::start_with(&mut command, Some(full.into())).wait().fails(1, "error: cannot write");
    assert!(sandbox.take_only_dead_letter().error().contains("standard output"));
}
