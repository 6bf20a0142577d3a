//! What is created, by whom, and with which permissions.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use wirecall::{Endpoint, ErrorKind, Producer};
use wirecall_integration_tests::SqsFault;

use super::site::{CHANGE, DELETE, Kind, RECEIVE, SECOND, SEND, Site, fail_once};
use crate::runs::{Runs, numbered, send, succeed};

const FOURTEEN_DAYS: &str = "1209600";

fn allow_only(site: &Site, actions: &'static [&str]) {
    site.mock.heal();
    site.mock.script(|request| (!actions.contains(&&*request.action)).then_some(SqsFault::Deny));
}

fn assert_nothing_was_changed(site: &Site) {
    for action in ["CreateQueue", "SetQueueAttributes", "TagQueue"] {
        assert!(site.mock.requests_for(action).is_empty(), "{action} was called");
    }
}

#[tokio::test]
async fn a_worker_creates_both_fifo_queues_and_lets_them_settle() {
    let site = Site::vacant(Kind::Fifo).await;
    let _worker = Runs::default().serve(site.endpoint(""), succeed).await;
    for queue in [&site.queue, &site.dlq] {
        assert_eq!(queue.setting(Setting::MessageRetentionPeriod).await, FOURTEEN_DAYS);
    }

    // The emulator goes by the name alone, and AWS does not.
    let created = site.mock.requests_for("CreateQueue");
    assert!(created.iter().all(|request| request.body["Attributes"]["FifoQueue"] == "true"));
    assert!(site.mock.requests_for(RECEIVE)[0].at - created[1].at >= SECOND);
}

#[tokio::test]
async fn the_options_become_the_queues_settings() {
    let site = Site::vacant(Kind::Standard).await;
    let options = "visibility=45s&retention=2h&encryption=managed&tags=team=shop,tier=1";
    wirecall::provision(site.address(options)).await.unwrap();

    assert_eq!(site.queue.setting(Setting::VisibilityTimeout).await, "45");
    assert_eq!(site.queue.setting(Setting::MessageRetentionPeriod).await, "7200");
    assert_eq!(site.dlq.setting(Setting::MessageRetentionPeriod).await, FOURTEEN_DAYS);
    for queue in [&site.queue, &site.dlq] {
        assert_eq!(queue.setting(Setting::SqsManagedSseEnabled).await, "true");
        assert_eq!(queue.tag("team").await.as_deref(), Some("shop"));
        assert_eq!(queue.tag("tier").await.as_deref(), Some("1"));
    }
}

#[tokio::test]
async fn encryption_can_use_a_kms_key_or_be_turned_off() {
    for (option, setting, value) in [
        ("kms-key=alias/orders", Setting::KmsMasterKeyId, "alias/orders"),
        ("encryption=none", Setting::SqsManagedSseEnabled, "false"),
    ] {
        let site = Site::vacant(Kind::Standard).await;
        wirecall::provision(site.address(option)).await.unwrap();
        for queue in [&site.queue, &site.dlq] {
            assert_eq!(queue.setting(setting.clone()).await, value);
        }
    }
}

#[tokio::test]
async fn queues_that_exist_are_left_as_they_are() {
    let site = Site::new(Kind::Standard).await;
    let options = "visibility=45s&retention=2h&tags=team=shop";
    wirecall::provision(site.address(options)).await.unwrap();
    let _worker = Runs::default().serve(site.endpoint(options), succeed).await;
    assert_nothing_was_changed(&site);
}

#[tokio::test]
async fn a_producer_creates_nothing_and_works_once_the_queue_is_there() {
    let site = Site::vacant(Kind::Standard).await;
    let producer = site.producer().await;
    let error = producer.send(numbered(0)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("provision"), "{error}");
    assert_nothing_was_changed(&site);

    site.queue.create().await;
    producer.send(numbered(1)).await.unwrap();
}

#[tokio::test]
async fn without_provisioning_a_missing_queue_fails_the_start() {
    let site = Site::vacant(Kind::Standard).await;
    assert_eq!(site.start_error("provision=false").await.kind(), ErrorKind::NotFound);
    assert_nothing_was_changed(&site);
}

#[tokio::test]
async fn a_denied_creation_fails_the_start_and_names_the_action() {
    let site = Site::vacant(Kind::Standard).await;
    site.mock.always("CreateQueue", SqsFault::Deny);
    let error = site.start_error("").await;
    assert_eq!(error.kind(), ErrorKind::Denied);
    assert!(error.to_string().contains("CreateQueue"), "{error}");
}

#[tokio::test]
async fn without_provisioning_each_side_needs_only_its_own_permissions() {
    let site = Site::new(Kind::Standard).await;
    allow_only(&site, &["GetQueueUrl", SEND]);
    send(&site.address("provision=false"), [numbered(0)]).await;

    allow_only(&site, &["GetQueueUrl", RECEIVE, CHANGE, DELETE]);
    let runs = Runs::default();
    let endpoint = site.endpoint("provision=false").backoff(SECOND, SECOND);
    let _worker = runs.serve(endpoint, fail_once).await;
    site.queue.reaches(0).await;
    assert_eq!(runs.attempts(), [1, 2]);
    assert_nothing_was_changed(&site);
}

#[tokio::test]
async fn a_queues_url_is_an_address_that_needs_no_look_up() {
    let site = Site::new(Kind::Standard).await;
    let address = format!(
        "https://sqs.us-east-1.amazonaws.com/000000000000/{}?endpoint=http://127.0.0.1:{}",
        site.queue.name,
        site.mock.port(),
    );
    let _worker = Runs::default().serve(Endpoint::new(&address), succeed).await;
    send(&address, [numbered(0)]).await;
    site.queue.reaches(0).await;
    assert!(site.mock.requests_for("GetQueueUrl").is_empty());
}

#[tokio::test]
async fn an_option_that_sqs_would_refuse_is_named_before_any_request() {
    let site = Site::vacant(Kind::Standard).await;
    for option in
        ["visibility=1s", "visibility=13h", "wait=21s", "retention=15d", "polls=0", "encryption=x"]
    {
        let error = Producer::connect(site.address(option)).await.unwrap_err();
        let (name, _) = option.split_once('=').unwrap();
        assert_eq!(error.kind(), ErrorKind::Address, "{error}");
        assert!(error.to_string().contains(&format!("`{name}`")), "{error}");
    }
    assert!(site.mock.requests().is_empty() && !site.queue.exists().await);
}
