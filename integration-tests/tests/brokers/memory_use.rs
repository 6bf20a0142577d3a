//! Memory is bounded by the settings, and not by the traffic or the backlog.

use std::process::Command;

use wirecall_integration_tests::{Kafka, RabbitMq, Version};

const MESSAGES: &str = "200000";

/// Runs the `load` program, and returns its output.
async fn run_load(arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_load"));
    command.args(arguments);
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Returns the program's peak resident size in MiB after each quarter of the work.
async fn load(role: &'static str, address: &str) -> Vec<u64> {
    let peaks = run_load(&[role, address, MESSAGES]).await;
    peaks.lines().map(|peak| peak.parse::<u64>().unwrap() / 1024).collect()
}

/// The backlog has 200 MB. The program itself fails unless the other keys run and the backlog then
/// drains in order.
async fn assert_a_backlog_stays_at_the_broker(address: &str) {
    let output = run_load(&["block", address, "1", "25000", "8000"]).await;
    let peak = output.lines().find_map(|line| line.strip_prefix("peak KiB: ")).unwrap();
    assert!(peak.parse::<u64>().unwrap() / 1024 < 150, "the worker grew: {output}");
}

/// The messages total 200 MiB, so a producer that kept even a tenth of each would fail this.
async fn assert_memory_is_bounded(address: &str) {
    wirecall::provision(address).await.unwrap();
    let peaks = load("send", address).await;
    assert!(peaks[3] <= peaks[0] + 8, "the producer grew: {peaks:?} MiB");
    let peaks = load("drain", address).await;
    assert!(peaks[3] < 100, "the worker grew: {peaks:?} MiB");
}

#[tokio::test]
async fn on_rabbitmq_memory_is_bounded_despite_abandoned_sends_and_a_backlog() {
    let broker = RabbitMq::builder(Version::V4_0).start().await;
    assert_memory_is_bounded(&format!(
        "net.amqp://127.0.0.1:{}/load?queue-type=classic",
        broker.port()
    ))
    .await;
}

#[tokio::test]
async fn on_sqlite_memory_is_bounded_despite_abandoned_sends_and_a_backlog() {
    let folder = tempfile::tempdir().unwrap();
    assert_memory_is_bounded(&format!("net.sqlite:{}/q.db#load", folder.path().display())).await;
}

#[tokio::test]
async fn on_kafka_memory_is_bounded_despite_abandoned_sends_and_a_backlog() {
    let port = Kafka::shared().await.port();
    assert_memory_is_bounded(&format!("net.kafka://127.0.0.1:{port}/load?partitions=4")).await;
}

#[tokio::test]
async fn on_sqlite_memory_is_bounded_despite_a_blocked_key() {
    let folder = tempfile::tempdir().unwrap();
    let address = format!("net.sqlite:{}/q.db#blocked", folder.path().display());
    assert_a_backlog_stays_at_the_broker(&address).await;
}

#[tokio::test]
async fn on_rabbitmq_memory_is_bounded_despite_a_blocked_key() {
    let broker = RabbitMq::builder(Version::V4_0).start().await;
    let address = format!("net.amqp://127.0.0.1:{}/blocked", broker.port());
    assert_a_backlog_stays_at_the_broker(&address).await;
}

#[tokio::test]
async fn on_kafka_memory_is_bounded_despite_a_blocked_key() {
    let port = Kafka::shared().await.port();
    assert_a_backlog_stays_at_the_broker(&format!("net.kafka://127.0.0.1:{port}/blocked")).await;
}
