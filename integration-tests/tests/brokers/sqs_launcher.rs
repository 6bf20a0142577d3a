//! Tests of the SQS mock itself, on which the transport's tests depend.

use aws_sdk_sqs::types::{MessageAttributeValue, SendMessageBatchRequestEntry};
use aws_sdk_sqs::{Client, config::retry::RetryConfig};
use wirecall_integration_tests::{Sqs, SqsFault, SqsMock};

/// A mock, a client of it that never retries, and the URL of a new queue.
async fn connect(queue: &str) -> (SqsMock, Client, String) {
    let emulator = Sqs::shared().await;
    let mock = SqsMock::start(emulator).await;
    let config = emulator.client().config().to_builder().retry_config(RetryConfig::disabled());
    let config = config.endpoint_url(format!("http://127.0.0.1:{}", mock.port()));
    let client = Client::from_conf(config.build());
    let url = client.create_queue().queue_name(queue).send().await.unwrap().queue_url.unwrap();
    (mock, client, url)
}

fn text(value: &str) -> MessageAttributeValue {
    MessageAttributeValue::builder().data_type("String").string_value(value).build().unwrap()
}

fn entry(id: &str, body: &str) -> SendMessageBatchRequestEntry {
    SendMessageBatchRequestEntry::builder().id(id).message_body(body).build().unwrap()
}

#[tokio::test]
async fn the_mock_refuses_what_aws_refuses() {
    let (mock, client, url) = connect("launcher-limits").await;
    let send = || client.send_message().queue_url(&url).message_body("x");
    let with =
        |count| (0..count).fold(send(), |s, n| s.message_attributes(format!("a{n}"), text("x")));
    let sized = |body: usize| with(1).message_body("x".repeat(body));
    let fits = (1 << 20) - "a0Stringx".len();

    with(10).delay_seconds(900).send().await.unwrap();
    sized(fits).send().await.unwrap();

    let mut refused = vec![
        with(11),
        sized(fits + 1),
        send().delay_seconds(901),
        send().message_attributes("a", text("")),
        send().message_attributes("a", text("\u{fffe}")),
        send().message_group_id("a b"),
        send().message_deduplication_id("x".repeat(129)),
    ];
    let names = ["aWs.a", "Amazon.a", ".a", "a.", "a..b", "a b", "é", &"a".repeat(257)];
    refused.extend(names.map(|name| send().message_attributes(name, text("x"))));
    for (index, request) in refused.into_iter().enumerate() {
        assert!(request.send().await.is_err(), "request {index} went through");
        assert_eq!(mock.take_violations().len(), 1, "request {index}");
    }

    let receive = || client.receive_message().queue_url(&url);
    receive().wait_time_seconds(21).send().await.unwrap_err();
    receive().visibility_timeout(12 * 3600 + 1).send().await.unwrap_err();
    assert_eq!(mock.take_violations().len(), 2);
}

#[tokio::test]
#[should_panic = "broke a limit"]
async fn a_broken_limit_fails_the_test_even_if_the_error_is_ignored() {
    let (_mock, client, url) = connect("launcher-ignored").await;
    _ = client.send_message().queue_url(url).message_body("x").delay_seconds(901).send().await;
}

#[tokio::test]
async fn a_failed_entry_is_not_stored_but_an_entry_whose_response_is_dropped_is() {
    let (mock, client, url) = connect("launcher-faults").await;
    let batch = || client.send_message_batch().queue_url(&url);
    mock.inject(1, "SendMessageBatch", SqsFault::FailEntries(vec![0]));
    mock.inject(1, "SendMessageBatch", SqsFault::DropResponse);

    let pair = batch().entries(entry("a", "failed")).entries(entry("b", "passed"));
    let response = pair.send().await.unwrap();
    assert_eq!((response.failed()[0].id(), response.successful()[0].id()), ("a", "b"));
    batch().entries(entry("c", "lost")).send().await.unwrap_err();

    let receive = client.receive_message().queue_url(&url).max_number_of_messages(10);
    let stored = receive.send().await.unwrap();
    let bodies: Vec<_> = stored.messages().iter().filter_map(|message| message.body()).collect();
    assert_eq!(bodies, ["passed", "lost"]);
}
