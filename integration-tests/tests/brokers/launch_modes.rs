//! How the launcher chooses between an address, a container and a local process. Each test runs a
//! conformance case in a second copy of this program, with other environment variables.

use std::env;
use std::process::Command;

use wirecall_integration_tests::ports::Port;
use wirecall_integration_tests::{Kafka, RabbitMq, Sqs, Version};

/// This case passes only if the client really is behind its proxy.
const CASE: &str = "reconnects::an_outage_is_reported_for_as_long_as_it_lasts";

/// Runs [`CASE`] with no engine and nothing installed. Returns whether it passed, and its output.
async fn run(suite: &str, variables: &[(&str, &str)]) -> (bool, String) {
    let empty = tempfile::tempdir().unwrap();
    let mut copy = Command::new(env::current_exe().unwrap());
    copy.args(["--exact", &format!("{suite}::{CASE}")]).env_clear();
    copy.envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "TMPDIR"));
    copy.env("AWS_EC2_METADATA_DISABLED", "true").env("WIRECALL_BROKERS", empty.path());
    copy.env("DOCKER_HOST", format!("unix://{}/engine", empty.path().display()));
    copy.envs(variables.iter().copied());

    let output = tokio::task::spawn_blocking(move || copy.output()).await.unwrap().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(text.contains("running 1 test"), "{text}");
    (output.status.success(), text)
}

async fn assert_serves(suite: &str, variable: &str, port: u16) {
    let address = format!("127.0.0.1:{port}");
    let (passed, text) = run(suite, &[(variable, &address)]).await;
    assert!(passed, "{text}");
    assert_eq!(text.matches(&format!("is at {address}, from {variable}")).count(), 1, "{text}");
}

async fn assert_fails(variables: &[(&str, &str)], expected: &[&str]) -> String {
    let (passed, text) = run("kafka::conformance::classic", variables).await;
    assert!(!passed && expected.iter().all(|part| text.contains(part)), "{text}");
    text
}

#[tokio::test]
async fn a_rabbitmq_at_an_address_serves_the_suite() {
    let port = RabbitMq::shared(Version::V4_0).await.port();
    assert_serves("rabbitmq::conformance::v4_0_quorum", "WIRECALL_RABBITMQ_4_0_ADDRESS", port)
        .await;
}

#[tokio::test]
async fn a_kafka_at_an_address_serves_the_suite() {
    let port = Kafka::shared().await.port();
    assert_serves("kafka::conformance::classic", "WIRECALL_KAFKA_ADDRESS", port).await;
}

#[tokio::test]
async fn an_sqs_at_an_address_serves_the_suite() {
    let port = Sqs::shared().await.port();
    assert_serves("sqs::conformance::standard", "WIRECALL_SQS_ADDRESS", port).await;
}

#[tokio::test]
async fn a_test_that_cannot_get_its_broker_fails_and_says_why() {
    assert_fails(&[], &["because the Docker engine at", "run scripts/install-brokers"]).await;
}

#[tokio::test]
async fn a_forced_launch_mode_is_the_only_one_tried() {
    let given = ("WIRECALL_KAFKA_ADDRESS", "ignored");
    assert_fails(&[("WIRECALL_LAUNCH", "containers"), given], &["asks for containers, but"]).await;
    assert_fails(&[("WIRECALL_LAUNCH", "processes"), given], &["WIRECALL_LAUNCH says so"]).await;
    assert_fails(&[("WIRECALL_LAUNCH", "addresses")], &["WIRECALL_KAFKA_ADDRESS is unset"]).await;
    assert_fails(&[("WIRECALL_LAUNCH", "docker")], &["not addresses, containers or"]).await;
}

#[tokio::test]
async fn a_bad_address_is_an_error_that_shows_no_password() {
    let closed = Port::reserve();
    let address = closed.address().to_string();
    assert_fails(&[("WIRECALL_KAFKA_ADDRESS", &address)], &["where nothing listens"]).await;

    let url = format!("kafka://me:hunter2@{address}");
    let text = assert_fails(&[("WIRECALL_KAFKA_ADDRESS", &url)], &["must be 127.0.0.1:PORT"]).await;
    assert!(!text.contains("hunter2"), "{text}");
}
