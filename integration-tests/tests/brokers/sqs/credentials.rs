//! Where credentials and the region come from. The SDK's provider chain reads the environment, so
//! its tests run a child process.

use std::{env, fs, process::Command};

use wirecall_integration_tests::process::{Folder, Process};

use super::fixture::{QueueFixture, QueueType, SEND};
use crate::harness::{numbered, send};

const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "from-variables"), ("AWS_SECRET_ACCESS_KEY", "test")];

/// The fixture's address with this region, which may be empty.
fn address(fixture: &QueueFixture, region: &str) -> String {
    fixture.address("").replace("us-east-1", region)
}

/// Sends from a child process that has only these variables and this `~/.aws/config`. If the child
/// fails, the error is its output.
async fn send_from_child(
    address: &str,
    variables: &[(&str, &str)],
    profiles: &str,
) -> Result<(), String> {
    let home = Folder::new_in(&env::temp_dir());
    if !profiles.is_empty() {
        fs::create_dir(home.path().join(".aws")).unwrap();
        home.write(".aws/config", profiles);
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_load"));
    command.args(["send", address, "4"]).env_clear().envs(variables.iter().copied());
    command.env("HOME", home.path()).env("AWS_EC2_METADATA_DISABLED", "true");

    let mut child = Process::spawn("load", command, &home);
    if child.wait().await.success() { Ok(()) } else { Err(child.output()) }
}

fn assert_signed(fixture: &QueueFixture, access_key: &str, region: &str) {
    let request = fixture.mock.requests_for(SEND).pop().unwrap();
    assert_eq!((request.access_key.as_str(), request.region.as_str()), (access_key, region));
}

#[tokio::test]
async fn credentials_and_the_region_are_read_from_the_environment() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let variables = [KEYS[0], KEYS[1], ("AWS_REGION", "us-east-1")];
    send_from_child(&address(&fixture, ""), &variables, "").await.unwrap();
    assert_signed(&fixture, "from-variables", "us-east-1");
}

#[tokio::test]
async fn credentials_and_the_region_are_read_from_a_profile() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let profiles = "[profile shop]\n\
        region = us-east-1\n\
        aws_access_key_id = from-profile\n\
        aws_secret_access_key = test\n";
    send_from_child(&address(&fixture, ""), &[("AWS_PROFILE", "shop")], profiles).await.unwrap();
    assert_signed(&fixture, "from-profile", "us-east-1");
}

#[tokio::test]
async fn the_region_in_the_address_overrides_the_environments() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let variables = [KEYS[0], KEYS[1], ("AWS_REGION", "eu-west-1")];
    send_from_child(&fixture.address(""), &variables, "").await.unwrap();
    assert_signed(&fixture, "from-variables", "us-east-1");
}

#[tokio::test]
async fn missing_credentials_are_named_and_nothing_is_sent() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let output = send_from_child(&fixture.address(""), &[], "").await.unwrap_err();
    assert!(output.contains("Denied") && output.contains("credentials"), "{output}");
    assert!(fixture.mock.requests().is_empty());
}

#[tokio::test]
async fn a_missing_region_is_named_and_nothing_is_sent() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let output = send_from_child(&address(&fixture, ""), &KEYS, "").await.unwrap_err();
    assert!(output.contains("region"), "{output}");
    assert!(fixture.mock.requests().is_empty());
}

#[tokio::test]
async fn a_supplied_clients_region_is_used_unless_the_address_has_one() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    send(&address(&fixture, ""), [numbered(0)]).await;
    assert_signed(&fixture, "test", "us-east-1");

    let elsewhere = address(&fixture, "eu-west-1");
    wirecall::provision(&elsewhere).await.unwrap();
    send(&elsewhere, [numbered(1)]).await;
    assert_signed(&fixture, "test", "eu-west-1");
}
