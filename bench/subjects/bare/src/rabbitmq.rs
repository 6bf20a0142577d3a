//! The bare lapin publisher and consumer.

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use harness::{Job, Order, Sender, Subject, handler};
use lapin::{
    BasicProperties, Channel, Confirmation, Connection, ConnectionProperties,
    options::{BasicAckOptions, BasicPublishOptions, QueueDeclareOptions},
    types::{FieldTable, ShortString},
};

use crate::headers::Headers;

const PREFETCH: u16 = 2000;
/// How many messages one ack covers.
const ACK_EVERY: u64 = 500;
const PERSISTENT: u8 = 2;

pub struct RabbitMq;

struct Publisher {
    _connection: Connection,
    channel: Channel,
    queue: ShortString,
    headers: Option<Headers>,
}

impl Sender for Publisher {
    async fn send(&self, order: Order, _: Option<String>) -> Result<()> {
        let body = serde_json::to_vec(&order)?;
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let mut properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        if let Some(headers) = self.headers {
            let [id, op, content_type] =
                headers.next().map(|(_, value)| ShortString::from(&*value));
            properties =
                properties.with_message_id(id).with_type(op).with_content_type(content_type);
        }
        let publishing =
            self.channel.basic_publish("".into(), self.queue.clone(), options, &body, properties);
        let confirmation = publishing.await?.await?;
        ensure!(matches!(confirmation, Confirmation::Ack(None)), "the message was not stored");
        Ok(())
    }
}

async fn connect(job: &Job) -> Result<(Connection, Channel)> {
    let connection = Connection::connect(&job.amqp_url(), ConnectionProperties::default()).await?;
    let channel = connection.create_channel().await?;
    Ok((connection, channel))
}

impl Subject for RabbitMq {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let (_connection, channel) = connect(job).await?;
        channel.confirm_select(Default::default()).await?;
        Ok(Publisher {
            _connection,
            channel,
            queue: job.queue.as_str().into(),
            headers: Headers::for_job(job),
        })
    }

    async fn consume(job: &Job) -> Result<()> {
        let (connection, channel) = connect(job).await?;
        let queue = || ShortString::from(job.queue.as_str());
        let subscribe = async || {
            let (options, arguments) = (Default::default(), FieldTable::default());
            channel.basic_consume(queue(), "".into(), options, arguments).await
        };
        channel.basic_qos(PREFETCH, Default::default()).await?;
        let mut deliveries = subscribe().await?;
        while !handler().is_finished()
            && let Some(delivery) = deliveries.next().await
        {
            let delivery = delivery?;
            handler().handle(&serde_json::from_slice(&delivery.data)?).await?;
            if delivery.delivery_tag % ACK_EVERY == 0 || handler().is_finished() {
                delivery.ack(BasicAckOptions { multiple: true }).await?;
            }
        }
        // Closing the connection could overtake the last acks. These two requests reach the queue
        // after the acks, so their replies show that the acks have arrived.
        let _barrier = subscribe().await?;
        let passive = QueueDeclareOptions::default().passive();
        channel.queue_declare(queue(), passive, FieldTable::default()).await?;
        Ok(connection.close(200, "OK".into()).await?)
    }
}
