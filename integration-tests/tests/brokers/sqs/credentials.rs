//! Where credentials and the region come from. The chain reads the environment, so its tests run a
//! child process.

use std::{env, fs, process::Command};

use wirecall_integration_tests::process::{Folder, Process};

use super::site::{Kind, SEND, Site};
use crate::runs::{numbered, send};

const KEYS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "from-variables"), ("AWS_SECRET_ACCESS_KEY", "test")];

/// The site's address, with this region or with none.
fn address(site: &Site, region: &str) -> String {
    site.address("").replace("us-east-1", region)
}

/// Sends from a process with only these variables and this `~/.aws/config`. An error is its output.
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

fn assert_signed(site: &Site, access_key: &str, region: &str) {
    let request = site.mock.requests_for(SEND).pop().unwrap();
    assert_eq!((request.access_key.as_str(), request.region.as_str()), (access_key, region));
}

#[tokio::test]
async fn the_chain_reads_the_environment() {
    let site = Site::new(Kind::Standard).await;
    let variables = [KEYS[0], KEYS[1], ("AWS_REGION", "us-east-1")];
    send_from_child(&address(&site, ""), &variables, "").await.unwrap();
    assert_signed(&site, "from-variables", "us-east-1");
}

#[tokio::test]
async fn the_chain_reads_a_profile() {
    let site = Site::new(Kind::Standard).await;
    let profiles = "[profile shop]\n\
        region = us-east-1\n\
        aws_access_key_id = from-profile\n\
        aws_secret_access_key = test\n";
    send_from_child(&address(&site, ""), &[("AWS_PROFILE", "shop")], profiles).await.unwrap();
    assert_signed(&site, "from-profile", "us-east-1");
}

#[tokio::test]
async fn the_region_in_the_address_overrides_the_chains() {
    let site = Site::new(Kind::Standard).await;
    let variables = [KEYS[0], KEYS[1], ("AWS_REGION", "eu-west-1")];
    send_from_child(&site.address(""), &variables, "").await.unwrap();
    assert_signed(&site, "from-variables", "us-east-1");
}

#[tokio::test]
async fn missing_credentials_are_named_and_nothing_is_sent() {
    let site = Site::new(Kind::Standard).await;
    let output = send_from_child(&site.address(""), &[], "").await.unwrap_err();
    assert!(output.contains("Denied") && output.contains("credentials"), "{output}");
    assert!(site.mock.requests().is_empty());
}

#[tokio::test]
async fn a_missing_region_is_named_and_nothing_is_sent() {
    let site = Site::new(Kind::Standard).await;
    let output = send_from_child(&address(&site, ""), &KEYS, "").await.unwrap_err();
    assert!(output.contains("region"), "{output}");
    assert!(site.mock.requests().is_empty());
}

#[tokio::test]
async fn a_client_that_is_handed_in_gives_its_region_unless_the_address_has_one() {
    let site = Site::new(Kind::Standard).await;
    send(&address(&site, ""), [numbered(0)]).await;
    assert_signed(&site, "test", "us-east-1");

    let elsewhere = address(&site, "eu-west-1");
    wirecall::provision(&elsewhere).await.unwrap();
    send(&elsewhere, [numbered(1)]).await;
    assert_signed(&site, "test", "eu-west-1");
}
