//! `work --listen`.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use rustix::process::Signal;
use wirecall::Message;

use crate::{
    fixture::Fixture,
    process::{Process, WAIT_LIMIT, until},
};

/// Waits until a worker is ready, and returns the address of its listener.
fn socket(worker: &Process) -> String {
    worker.until_logged("consuming");
    let log = worker.stderr();
    let socket = log.split_once("listening on http://").unwrap().1.lines().next().unwrap();
    until("it is ready", || http_request(socket, "GET /readyz").starts_with("HTTP/1.1 200"));
    socket.into()
}

fn http_request(socket: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    stream.write_all(format!("{request} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn a_draining_worker_is_alive_but_not_ready() {
    let fixture = Fixture::new();
    fixture.send([Message::default()]);
    let worker = fixture.work("Q --listen 127.0.0.1:0 --drain 1h", "echo >log; hold go");
    let socket = socket(&worker);
    fixture.until_lines("log", 1);
    worker.signal(Signal::TERM);
    until("it is not ready", || http_request(&socket, "GET /readyz").starts_with("HTTP/1.1 503"));
    let health = http_request(&socket, "GET /healthz");
    assert!(health.starts_with("HTTP/1.1 200") && health.ends_with("draining\n"), "{health}");
    assert!(
        http_request(&socket, "GET /metrics")
            .contains("running{address=\"net.sqlite:q.db#jobs\"} 1\n")
    );
    fixture.write("go", "");
    worker.wait().succeeds();
}

#[test]
fn metrics_count_outcomes_under_an_escaped_label() {
    let (fixture, address) = (Fixture::new(), r#"net.sqlite:q.db#a"b\c"#);
    fixture.write("codes", "0\n0\n0\n65\n1\n");
    fixture.run(&format!("send {address} --lines codes")).succeeds();
    let args = format!("{address} --listen 127.0.0.1:0 --attempts 2 --backoff 1ms..1ms");
    let worker = fixture.work(&args, "exit $(cat)");
    let socket = socket(&worker);
    for (name, labels, count) in [
        ("handled_total", "", 3),
        ("retried_total", "", 1),
        ("dead_lettered_total", r#",reason="rejected""#, 1),
        ("dead_lettered_total", r#",reason="exhausted""#, 1),
        ("discarded_total", "", 0),
        ("attempt_duration_seconds_bucket", r#",operation="other",result="fault",le="3600""#, 3),
    ] {
        let sample =
            format!(r#"wirecall_{name}{{address="net.sqlite:q.db#a\"b\\c"{labels}}} {count}"#);
        until(&sample, || http_request(&socket, "GET /metrics").lines().any(|line| line == sample));
    }
    assert!(http_request(&socket, "GET /other").starts_with("HTTP/1.1 404"));
    assert!(http_request(&socket, "POST /metrics").starts_with("HTTP/1.1 405"));
}

#[test]
fn a_worker_whose_circuit_breaker_is_open_is_not_ready() {
    let fixture = Fixture::new();
    let worker = fixture.work("Q --listen 127.0.0.1:0 --circuit-breaker 2/1h", "exit 1");
    let socket = socket(&worker);
    fixture.send([Message::default(), Message::default()]);
    until("it has tripped", || http_request(&socket, "GET /readyz").ends_with("tripped\n"));
    assert!(http_request(&socket, "GET /readyz").starts_with("HTTP/1.1 503"));
    worker.stop();
}

#[test]
fn silent_clients_cannot_keep_a_probe_out_for_ever() {
    let fixture = Fixture::new();
    let worker = fixture.work("Q --listen 127.0.0.1:0", "true");
    let socket = socket(&worker);
    let _silent: Vec<_> = (0..70).map(|_| TcpStream::connect(&socket).unwrap()).collect();
    assert!(http_request(&socket, "GET /healthz").starts_with("HTTP/1.1 200"));
    worker.stop();
}

#[test]
fn a_port_in_use_fails_before_the_queue_is_opened() {
    let (fixture, taken) = (Fixture::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let args = format!("work Q --listen {} -- true", taken.local_addr().unwrap());
    fixture.run(&args).fails(1, "cannot listen");
    assert!(!fixture.path("q.db").exists());
}
