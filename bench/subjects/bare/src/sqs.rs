//! The bare AWS SDK sender and receiver.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aws_config::BehaviorVersion;
use aws_sdk_sqs::{
    Client,
    config::StalledStreamProtectionConfig,
    types::{
        DeleteMessageBatchRequestEntry, MessageAttributeValue, MessageSystemAttributeName,
        SendMessageBatchRequestEntry,
    },
};
use futures_util::future::try_join_all;
use harness::{Job, Order, Sender, Subject, Task, handler};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use crate::headers::Headers;

/// The most messages that SQS takes or gives in one request.
const BATCH: usize = 10;
/// How many loops receive at once.
const POLLERS: usize = 8;
const LINGER: Duration = Duration::from_millis(10);

pub struct Sqs;

#[derive(Clone)]
struct Queue {
    client: Client,
    url: String,
    headers: Option<Headers>,
}

/// A message body, and the channel on which to confirm that it is stored.
type Entry = (String, oneshot::Sender<()>);

struct Batcher(mpsc::UnboundedSender<Entry>);

impl Sender for Batcher {
    async fn send(&self, order: Order, _: Option<String>) -> Result<()> {
        let (reply, stored) = oneshot::channel();
        self.0.send((serde_json::to_string(&order)?, reply))?;
        stored.await.context("the batch was not stored")
    }
}

impl Queue {
    async fn connect(job: &Job) -> Result<Self> {
        let loader = aws_config::defaults(BehaviorVersion::latest())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled());
        let client = Client::new(&loader.endpoint_url(job.sqs_endpoint()).load().await);
        let found = client.get_queue_url().queue_name(&job.queue).send().await?;
        let url = found.queue_url.context("the queue has no URL")?;
        Ok(Self { client, url, headers: Headers::for_job(job) })
    }

    async fn send(self, batch: Vec<Entry>) -> Result<()> {
        let mut request = self.client.send_message_batch().queue_url(self.url);
        let mut replies = Vec::new();
        for (id, (body, reply)) in batch.into_iter().enumerate() {
            let mut entry = SendMessageBatchRequestEntry::builder().id(id.to_string());
            for (name, value) in self.headers.into_iter().flat_map(Headers::next) {
                let text = MessageAttributeValue::builder().data_type("String");
                entry = entry.message_attributes(name, text.string_value(value).build()?);
            }
            request = request.entries(entry.message_body(body).build()?);
            replies.push(reply);
        }
        ensure!(request.send().await?.failed.is_empty(), "a message was refused");
        replies.into_iter().for_each(|reply| _ = reply.send(()));
        Ok(())
    }

    async fn poll(&self) -> Result<()> {
        loop {
            let receive = self.client.receive_message().queue_url(&self.url);
            let receive = receive.max_number_of_messages(BATCH as i32).wait_time_seconds(20);
            let receive = match self.headers {
                Some(_) => receive
                    .message_attribute_names("All")
                    .message_system_attribute_names(MessageSystemAttributeName::All),
                None => receive,
            };
            let received = tokio::select! {
                () = handler().finished() => return Ok(()),
                received = receive.send() => received?,
            };
            let mut delete = self.client.delete_message_batch().queue_url(&self.url);
            for (id, message) in received.messages.into_iter().flatten().enumerate() {
                let order = serde_json::from_str(message.body().unwrap_or_default())?;
                handler().handle(&order).await?;
                let entry = DeleteMessageBatchRequestEntry::builder().id(id.to_string());
                delete = delete.entries(entry.set_receipt_handle(message.receipt_handle).build()?);
            }
            if delete.get_entries().is_some() {
                ensure!(delete.send().await?.failed.is_empty(), "a message was not deleted");
            }
        }
    }
}

impl Subject for Sqs {
    async fn sender(job: &Job) -> Result<impl Sender + use<>> {
        let queue = Queue::connect(job).await?;
        let (batcher, mut entries) = mpsc::unbounded_channel();
        // At a fixed rate, sending partial batches would take more requests than the emulator can
        // answer.
        let linger = if matches!(job.task, Task::Latency { .. }) { LINGER } else { Duration::ZERO };
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while entries.recv_many(&mut batch, BATCH).await > 0 {
                let deadline = Instant::now() + linger;
                while batch.len() < BATCH
                    && let Ok(Some(entry)) = timeout_at(deadline, entries.recv()).await
                {
                    batch.push(entry);
                }
                tokio::spawn(queue.clone().send(std::mem::take(&mut batch)));
            }
        });
        Ok(Batcher(batcher))
    }

    async fn consume(job: &Job) -> Result<()> {
        let queue = Queue::connect(job).await?;
        try_join_all((0..POLLERS).map(|_| queue.poll())).await.map(drop)
    }
}
