//! What is created, by whom, and with which permissions.

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use wirecall::{Endpoint, ErrorKind, Producer};
use wirecall_integration_tests::SqsFault;

use super::fixture::{CHANGE_VISIBILITY, DELETE, QueueFixture, QueueType, RECEIVE, SECOND, SEND};
use crate::harness::{HandlerRuns, fail_once, numbered, send, succeed};

const FOURTEEN_DAYS: &str = "1209600";

fn allow_only(fixture: &QueueFixture, actions: &'static [&str]) {
    fixture.mock.clear_faults();
    fixture
        .mock
        .add_rule(|request| (!actions.contains(&&*request.action)).then_some(SqsFault::Deny));
}

fn assert_nothing_was_changed(fixture: &QueueFixture) {
    for action in ["CreateQueue", "SetQueueAttributes", "TagQueue"] {
        assert!(fixture.mock.requests_for(action).is_empty(), "{action} was called");
    }
}

#[tokio::test]
async fn a_worker_creates_both_fifo_queues_and_waits_a_second_before_it_polls() {
    let fixture = QueueFixture::without_queues(QueueType::Fifo).await;
    let _worker = HandlerRuns::default().serve(fixture.endpoint(""), succeed).await;
    for queue in [&fixture.queue, &fixture.dlq] {
        assert_eq!(queue.setting(Setting::MessageRetentionPeriod).await, FOURTEEN_DAYS);
    }

    // The emulator makes a FIFO queue from the name alone, but AWS also needs the attribute.
    let created = fixture.mock.requests_for("CreateQueue");
    assert!(created.iter().all(|request| request.body["Attributes"]["FifoQueue"] == "true"));
    assert!(fixture.mock.requests_for(RECEIVE)[0].at - created[1].at >= SECOND);
}

#[tokio::test]
async fn the_options_become_the_queues_settings() {
    let fixture = QueueFixture::without_queues(QueueType::Standard).await;
    let options = "visibility=45s&retention=2h&encryption=managed&tags=team=shop,tier=1";
    wirecall::provision(fixture.address(options)).await.unwrap();

    assert_eq!(fixture.queue.setting(Setting::VisibilityTimeout).await, "45");
    assert_eq!(fixture.queue.setting(Setting::MessageRetentionPeriod).await, "7200");
    assert_eq!(fixture.dlq.setting(Setting::MessageRetentionPeriod).await, FOURTEEN_DAYS);
    for queue in [&fixture.queue, &fixture.dlq] {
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
        let fixture = QueueFixture::without_queues(QueueType::Standard).await;
        wirecall::provision(fixture.address(option)).await.unwrap();
        for queue in [&fixture.queue, &fixture.dlq] {
            assert_eq!(queue.setting(setting.clone()).await, value);
        }
    }
}

#[tokio::test]
async fn queues_that_exist_are_left_as_they_are() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let options = "visibility=45s&retention=2h&tags=team=shop";
    wirecall::provision(fixture.address(options)).await.unwrap();
    let _worker = HandlerRuns::default().serve(fixture.endpoint(options), succeed).await;
    assert_nothing_was_changed(&fixture);
}

#[tokio::test]
async fn a_producer_creates_nothing_and_works_once_the_queue_is_there() {
    let fixture = QueueFixture::without_queues(QueueType::Standard).await;
    let producer = fixture.producer().await;
    let error = producer.send(numbered(0)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("provision"), "{error}");
    assert_nothing_was_changed(&fixture);

    fixture.queue.create().await;
    producer.send(numbered(1)).await.unwrap();
}

#[tokio::test]
async fn without_provisioning_a_missing_queue_fails_the_start() {
    let fixture = QueueFixture::without_queues(QueueType::Standard).await;
    assert_eq!(fixture.start_error("provision=false").await.kind(), ErrorKind::NotFound);
    assert_nothing_was_changed(&fixture);
}

#[tokio::test]
async fn a_denied_creation_fails_the_start_and_names_the_action() {
    let fixture = QueueFixture::without_queues(QueueType::Standard).await;
    fixture.mock.inject_always("CreateQueue", SqsFault::Deny);
    let error = fixture.start_error("").await;
    assert_eq!(error.kind(), ErrorKind::Denied);
    assert!(error.to_string().contains("CreateQueue"), "{error}");
}

#[tokio::test]
async fn without_provisioning_each_side_needs_only_its_own_permissions() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    allow_only(&fixture, &["GetQueueUrl", SEND]);
    send(&fixture.address("provision=false"), [numbered(0)]).await;

    allow_only(&fixture, &["GetQueueUrl", RECEIVE, CHANGE_VISIBILITY, DELETE]);
    let runs = HandlerRuns::default();
    let endpoint = fixture.endpoint("provision=false").backoff(SECOND, SECOND);
    let _worker = runs.serve(endpoint, fail_once).await;
    fixture.queue.wait_for_len(0).await;
    assert_eq!(runs.attempts(), [1, 2]);
    assert_nothing_was_changed(&fixture);
}

#[tokio::test]
async fn a_queues_url_is_an_address_that_needs_no_look_up() {
    let fixture = QueueFixture::new(QueueType::Standard).await;
    let address = format!(
        "https://sqs.us-east-1.amazonaws.com/000000000000/{}?endpoint=http://127.0.0.1:{}",
        fixture.queue.name,
        fixture.mock.port(),
    );
    let _worker = HandlerRuns::default().serve(Endpoint::new(&address), succeed).await;
    send(&address, [numbered(0)]).await;
    fixture.queue.wait_for_len(0).await;
    assert!(fixture.mock.requests_for("GetQueueUrl").is_empty());
}

#[tokio::test]
async fn an_option_that_sqs_would_refuse_is_named_before_any_request() {
    let fixture = QueueFixture::without_queues(QueueType::Standard).await;
    for option in
        ["visibility=1s", "visibility=13h", "wait=21s", "retention=15d", "polls=0", "encryption=x"]
    {
        let error = Producer::connect(fixture.address(option)).await.unwrap_err();
        let (name, _) = option.split_once('=').unwrap();
        assert_eq!(error.kind(), ErrorKind::Address, "{error}");
        assert!(error.to_string().contains(&format!("`{name}`")), "{error}");
    }
    assert!(fixture.mock.requests().is_empty() && !fixture.queue.exists().await);
}
