//! What is special to RabbitMQ, Kafka and SQS. Nothing here connects.

use std::time::SystemTime;

use wirecall::{
    Context, amqp,
    kafka::{Kafka, Record, Token},
    sqs::{self, Sqs},
    transport::{self, Address, Capabilities, Transport},
};

use crate::HOUR;

fn compiles_reading_the_properties_of_a_message(cx: &Context) -> Option<()> {
    let amqp: amqp::Properties = cx.get::<amqp::Properties>()?.clone();
    let _: [&str; 2] = [amqp.exchange(), amqp.routing_key()];
    let _: [Option<&str>; 4] =
        [amqp.app_id(), amqp.correlation_id(), amqp.reply_to(), amqp.user_id()];
    let _: (Option<u8>, bool) = (amqp.priority(), amqp.redelivered());

    let record: &Record = cx.message().properties()?;
    let _: (&str, i32, i64) = (record.topic(), record.partition(), record.offset());
    let _: (bool, Vec<(&[u8], Option<&[u8]>)>) =
        (record.is_tombstone(), record.headers().collect());

    let sqs: &sqs::Properties = cx.get()?;
    let _: (&str, u32) = (sqs.message_id(), sqs.receive_count());
    let _: [Option<&str>; 2] = [sqs.group_id(), sqs.notification()];
    let _: [Option<SystemTime>; 3] = [amqp.timestamp(), record.timestamp(), sqs.sent_at()];
    None
}

fn compiles_using_a_client_of_the_aws_sdk(client: aws_sdk_sqs::Client) {
    transport::register(Sqs::default().client(client).scheme("net.sqs-billing").clone());
}

fn capabilities(address: &str) -> Capabilities {
    let parsed: Address = address.parse().unwrap();
    transport::find(&parsed).and_then(|it| it.capabilities(&parsed)).expect(address)
}

#[test]
fn a_second_cluster_or_account_gets_a_scheme_of_its_own() {
    let kafka = Kafka::new()
        .scheme("net.kafka-billing")
        .setting("client.id", String::from("billing"))
        .tokens(|| {
            let token = std::fs::read_to_string("token")?;
            Ok(Token::new(token, "billing", SystemTime::now() + HOUR))
        });
    assert!(kafka.schemes().contains(&"net.kafka-billing"));
    assert!(Kafka::default().schemes().contains(&"net.kafka"));
    transport::register(kafka.clone());
    transport::register(Sqs::new().scheme("net.sqs-audit"));
    capabilities("net.kafka-billing://localhost/orders");
    capabilities("net.sqs-audit://eu-west-1/orders");
}

#[test]
fn the_documented_addresses_are_understood() {
    for address in [
        "net.amqp://localhost/orders",
        "net.amqp://app:p%40ss@mq1,mq2:5673/orders?vhost=shop&queue-type=classic&prefetch=64",
        "net.amqp://localhost/events/audit?exchange-type=topic&provision=false#order.*",
        "net.amqp://localhost/events/#order.placed",
        "net.amqp://localhost/orders?single-active=true&delivery-limit=3",
        "net.amqps://localhost/orders",
        "amqp://localhost/orders?vhost=shop",
        "soap.amqp://localhost/amq.direct/orders#orders",
        "kafka://localhost/orders?partitions=3&replicas=1&provision=false&partitioner=crc32",
        "net.kafka://k1,k2:9093/orders?group=billing&compression.type=zstd",
        "net.kafka://localhost/^orders-.*?group=audit",
        "net.kafka://localhost/orders?connect-timeout=5s&commit-interval=1s&revoke-timeout=5s",
        "net.sqs://us-east-1/orders?endpoint=http://127.0.0.1:4566&account=123456789012",
        "net.sqs://us-east-1/orders?visibility=30s&wait=10s&polls=8&request-timeout=2s",
        "net.sqs://us-east-1/orders?retention=4days&encryption=none&tags=team=shop,env=prod",
        "net.sqs://us-east-1/orders?kms-key=alias/orders&provision=false",
        "https://sqs.eu-west-1.amazonaws.com/123456789012/orders",
    ] {
        capabilities(address);
    }
    assert!(capabilities("net.sqs://eu-west-1/orders").unordered);
    assert!(capabilities("net.sqs:///orders.fifo").orders_keys_across_workers);
}
