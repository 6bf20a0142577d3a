//! An address's password never appears in errors, `Debug` output, reports or dead letters.

use std::{fmt::Debug, time::Duration};

use wirecall::{DeadLetter, Endpoint, Host, Message, Producer, testing::Harness, transport};

use crate::{
    addresses::Acme,
    shop::{CallLog, OrdersClient, OrdersService, tea},
};

#[track_caller]
fn assert_hidden(value: impl Debug) {
    let shown = format!("{value:?}");
    assert!(!shown.contains("s3cret"), "{shown}");
}

fn host(endpoint: Endpoint) -> Host {
    Host::new().serve(endpoint, OrdersService::new(CallLog::default()))
}

#[tokio::test]
async fn no_error_or_builder_shows_the_password_of_a_wrong_address() {
    for address in [
        "pigeon://app:s3cret@loft/orders",
        "net.memory://app:s3cret@orders",
        "net.memory://app:s3cret/@orders",
        "net.memory://app:s3cret@orders:port",
        "net.memory:app:s3cret@orders",
        "net.memory://orders?password=s3cret",
        "app:s3cret@orders",
    ] {
        let good = || Endpoint::new("net.memory://passwords");
        assert_hidden(Producer::builder(address));
        for endpoint in
            [Endpoint::new(address), good().dead_letter_to(address), good().report_to(address)]
        {
            assert_hidden(&endpoint);
            assert_hidden(host(endpoint.clone()));
            let error = host(endpoint).start().await.unwrap_err();
            assert_hidden((&error, error.to_string()));
        }
        let error = OrdersClient::connect(address).await.unwrap_err();
        assert_hidden((&error, error.to_string()));
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_in_a_running_worker_shows_the_password() -> wirecall::Result<()> {
    const ADDRESS: &str = "acme://app:s3cret@passwords";
    transport::register(Acme);
    let harness = Harness::new();
    let endpoint = Endpoint::new(ADDRESS)
        .dead_letter_to(harness.address("failures"))
        .report_to(harness.address("reports"));
    let running = host(endpoint).start().await?;
    let producer = Producer::connect(ADDRESS).await?;
    let orders = OrdersClient::from(producer.clone());
    producer.send(Message::new("for no operation")).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;

    assert_hidden((&running, running.status(), running.handle()));
    assert_hidden((&producer, &orders, orders.place(tea(1))));
    assert_hidden(orders.total(7).await.unwrap_err());
    assert_hidden(harness.sent("reports")[0].body());
    let letter = DeadLetter::parse(harness.sent("failures").remove(0)).unwrap();
    assert_hidden(letter.message().headers().collect::<Vec<_>>());
    assert_eq!(letter.source(), "acme://app:***@passwords");
    running.shutdown().await
}
