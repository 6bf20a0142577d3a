//! A program that a user of wirecall 0.1 could have written. It is never edited: if it stops
//! compiling or passing, a change to wirecall has broken the promise in docs/compatibility.md.
//!
//! It asserts only documented behaviour. Each test runs as a spawned task, so every future that a
//! test awaits must stay `Send`. A function whose name begins with `compiles_` is never called.

// Later compilers add lints, and later releases deprecate items. Neither breaks a program.
#![allow(warnings, clippy::all)]

mod admin;
mod brokers;
mod codecs;
mod config;
mod conformance;
mod contracts;
mod direct;
mod endpoints;
mod hosts;
mod layers;
mod over_http;
mod streams;
mod telemetry;
mod transport;
mod values;
mod wcf;

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    runtime::Builder,
};
use wirecall::BoxError;

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

/// Runs a test on the real clock. A test that hangs fails after two minutes.
fn run(test: impl Future<Output = Result<(), BoxError>> + Send + 'static) {
    let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    let ended =
        runtime.block_on(async { tokio::time::timeout(2 * MINUTE, tokio::spawn(test)).await });
    ended.expect("the test hangs").expect("the test panicked").unwrap();
}

/// Runs a test on tokio's paused clock, where waits pass at once.
fn run_paused(test: impl Future<Output = Result<(), BoxError>> + Send + 'static) {
    let runtime = Builder::new_current_thread().enable_all().start_paused(true).build().unwrap();
    let ended =
        runtime.block_on(async { tokio::time::timeout(24 * HOUR, tokio::spawn(test)).await });
    ended.expect("the test hangs").expect("the test panicked").unwrap();
}

/// Waits until `condition` holds.
async fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        tokio::time::sleep(2 * MILLISECOND).await;
    }
}

/// The lines that handlers and callbacks have written. Clones share them.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    fn push(&self, line: impl Into<String>) {
        self.0.lock().unwrap().push(line.into());
    }

    fn lines(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    fn sorted(&self) -> Vec<String> {
        let mut lines = self.lines();
        lines.sort();
        lines
    }

    async fn wait_for(&self, count: usize) {
        until(|| self.lines().len() >= count).await;
    }
}

/// Makes one HTTP request with no client library, and returns the status and the body.
async fn http_request(host: &str, request_line: &str, headers: &str, body: &str) -> (u16, String) {
    let length = body.len();
    let request = format!(
        "{request_line} HTTP/1.1\r\nhost: {host}\r\nconnection: close\r\n\
         content-length: {length}\r\n{headers}\r\n{body}"
    );
    let mut socket = TcpStream::connect(host).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    let (head, mut rest) = response.split_once("\r\n\r\n").unwrap();
    let status = head[9..12].parse().unwrap();
    if !head.to_ascii_lowercase().contains("transfer-encoding: chunked") {
        return (status, rest.to_owned());
    }
    let mut body = String::new();
    while let Some((size, after)) = rest.split_once("\r\n") {
        let size = usize::from_str_radix(size, 16).unwrap();
        body.push_str(&after[..size]);
        rest = &after[size + 2..];
    }
    (status, body)
}

fn json(bytes: impl AsRef<[u8]>) -> serde_json::Value {
    serde_json::from_slice(bytes.as_ref()).unwrap()
}
