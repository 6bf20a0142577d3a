//! A queue as CoreWCF declares and uses it, through each broker's own client.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use aws_sdk_sqs::types::QueueAttributeName as Setting;
use lapin::{
    BasicProperties, Channel, Connection,
    options::{BasicGetOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};
use rdkafka::{
    ClientConfig, Message as _, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    client::DefaultClientContext,
    consumer::{BaseConsumer, Consumer},
    producer::{BaseProducer, BaseRecord, Producer},
};
use tokio::time::{Instant, sleep};
use wirecall_integration_tests::{Kafka, RabbitMq, Sqs, Version};

use crate::harness::TIMEOUT;

const PARTITIONS: i32 = 4;

pub(super) struct CoreWcfQueue {
    pub(super) name: String,
    /// CoreWCF's own address, with any options that a test needs.
    pub(super) address: String,
    client: Client,
}

enum Client {
    RabbitMq(Channel),
    Kafka(BaseProducer, BaseConsumer),
    Sqs(aws_sdk_sqs::Client, String),
}

pub(super) fn new_name() -> String {
    static NAMES: AtomicU32 = AtomicU32::new(0);
    format!("wcf_{}", NAMES.fetch_add(1, Ordering::Relaxed))
}

impl CoreWcfQueue {
    /// Connects to RabbitMQ, and chooses a queue name without declaring the queue.
    pub(super) async fn undeclared(version: Version) -> Self {
        let (port, name) = (RabbitMq::shared(version).await.port(), new_name());
        let uri = format!("amqp://127.0.0.1:{port}");
        let connection = Connection::connect(&uri, Default::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(Default::default()).await.unwrap();
        let address = format!("soap.amqp://127.0.0.1:{port}/amq.direct/{name}#{name}-key");
        Self { name, address, client: Client::RabbitMq(channel) }
    }

    pub(super) async fn rabbitmq(version: Version, kind: &str) -> Self {
        let fixture = Self::undeclared(version).await;
        fixture.declare(kind, false).await.unwrap();
        fixture
    }

    /// Declares and binds the queue as a CoreWCF service does when it starts. The trailing space in
    /// `x-dead-letter-exchange ` is CoreWCF's own.
    pub(super) async fn declare(&self, kind: &str, auto_delete: bool) -> lapin::Result<()> {
        let Client::RabbitMq(channel) = &self.client else { panic!("it is not on RabbitMQ") };
        let (mut arguments, text) =
            (FieldTable::default(), |it: &str| AMQPValue::LongString(it.into()));
        arguments.insert("x-queue-type".into(), text(kind));
        arguments.insert("x-dead-letter-exchange ".into(), text("dead-letter-exchange"));
        if kind == "quorum" {
            arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(3));
        }
        let (name, key) = (|| self.name.as_str().into(), format!("{}-key", self.name));
        let options = QueueDeclareOptions { auto_delete, ..QueueDeclareOptions::durable() };
        channel.queue_declare(name(), options, arguments).await?;
        let none = FieldTable::default();
        channel.queue_bind(name(), "amq.direct".into(), key.into(), Default::default(), none).await
    }

    pub(super) async fn kafka(name: String) -> Self {
        let brokers = format!("127.0.0.1:{}", Kafka::shared().await.port());
        let mut config = ClientConfig::new();
        let admin: AdminClient<DefaultClientContext> =
            config.set("bootstrap.servers", &brokers).create().unwrap();
        let topic = NewTopic::new(&name, PARTITIONS, TopicReplication::Fixed(1));
        admin.create_topics([&topic], &AdminOptions::new()).await.unwrap().remove(0).unwrap();

        let producer = config.create().unwrap();
        let consumer: BaseConsumer = config.set("group.id", "corewcf").create().unwrap();
        let mut partitions = TopicPartitionList::new();
        for index in 0..PARTITIONS {
            partitions.add_partition_offset(&name, index, Offset::Beginning).unwrap();
        }
        consumer.assign(&partitions).unwrap();
        let address = format!("net.kafka://{brokers}/{name}?group=service");
        Self { name, address, client: Client::Kafka(producer, consumer) }
    }

    pub(super) async fn sqs(suffix: &str) -> Self {
        let (emulator, name) = (Sqs::shared().await, new_name() + suffix);
        wirecall::transport::register(wirecall::sqs::Sqs::new().client(emulator.client()));
        let mut request = emulator.client().create_queue().queue_name(&name);
        if suffix == ".fifo" {
            request = request.attributes(Setting::FifoQueue, "true");
            request = request.attributes(Setting::ContentBasedDeduplication, "true");
        }
        request.send().await.unwrap();
        let url = format!("http://127.0.0.1:{}/000000000000/{name}", emulator.port());
        let address = format!("{}&wait=1s", emulator.address(&name));
        Self { name, address, client: Client::Sqs(emulator.client(), url) }
    }

    pub(super) fn producer(&self) -> &BaseProducer {
        let Client::Kafka(producer, _) = &self.client else { panic!("it is not on Kafka") };
        producer
    }

    /// Sends a body with no headers. On Kafka, an empty body is sent as a tombstone.
    async fn put(&self, body: &[u8]) {
        match &self.client {
            Client::RabbitMq(channel) => {
                let (key, none) = (format!("{}-key", self.name), BasicProperties::default());
                let sent = channel.basic_publish(
                    "amq.direct".into(),
                    key.into(),
                    Default::default(),
                    body,
                    none,
                );
                assert!(sent.await.unwrap().await.unwrap().is_ack());
            }
            Client::Kafka(producer, _) => {
                let payload = Some(body).filter(|body| !body.is_empty());
                producer
                    .send(BaseRecord::<(), _> { payload, ..BaseRecord::to(&self.name) })
                    .unwrap();
            }
            Client::Sqs(client, url) => {
                let request = client.send_message().queue_url(url);
                let request =
                    request.set_message_group_id(url.ends_with(".fifo").then(|| url.clone()));
                request.message_body(str::from_utf8(body).unwrap()).send().await.unwrap();
            }
        }
    }

    pub(super) async fn put_all(&self, bodies: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        for body in bodies {
            self.put(body.as_ref()).await;
        }
        if let Client::Kafka(producer, _) = &self.client {
            producer.flush(TIMEOUT).unwrap();
        }
    }

    /// Receives the next message, and returns only its body.
    pub(super) async fn take(&self) -> Vec<u8> {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            if let Some(body) = self.poll().await {
                return body;
            }
            assert!(Instant::now() < deadline, "no message came");
            sleep(Duration::from_millis(10)).await;
        }
    }

    async fn poll(&self) -> Option<Vec<u8>> {
        match &self.client {
            Client::RabbitMq(channel) => {
                let got =
                    channel.basic_get(self.name.as_str().into(), BasicGetOptions { no_ack: true });
                Some(got.await.unwrap()?.delivery.data)
            }
            Client::Kafka(_, consumer) => {
                Some(consumer.poll(Duration::ZERO)?.ok()?.payload()?.into())
            }
            Client::Sqs(client, url) => {
                let message = client
                    .receive_message()
                    .queue_url(url)
                    .send()
                    .await
                    .unwrap()
                    .messages?
                    .pop()?;
                let delete = client.delete_message().queue_url(url);
                delete.set_receipt_handle(message.receipt_handle).send().await.unwrap();
                message.body.map(String::into_bytes)
            }
        }
    }
}
