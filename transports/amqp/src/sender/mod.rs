//! The [`Sender`]: it routes each message to the exchange, the queue, a partition or a delay tier.

mod confirms;
pub(crate) mod publisher;

use std::{sync::Arc, time::Duration};

use lapin::BasicProperties;
use tokio::{sync::Mutex, time::Instant};
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Progress, Sender, async_trait},
};

use self::publisher::{Publish, Publisher};
use crate::{
    address::Settings,
    partitions::{layout, partition_of},
    topology::{DelayTier, QueueRole},
};

/// How long the sends that find no queue share one answer to why it is missing.
const CHECK_LIFETIME: Duration = Duration::from_secs(1);

/// Builds a message's properties: `wire::encode` for new messages, `wire::encode_copy` for
/// redrives.
type Encode = fn(&Message, Progress) -> Result<BasicProperties>;

pub(crate) struct AmqpSender {
    settings: Arc<Settings>,
    /// The settings of each partition, if the address has partitions.
    partitions: Vec<Settings>,
    /// Whether a delayed message may be published straight to a delay tier.
    uses_tiers: bool,
    encode: Encode,
    publisher: Publisher,
    /// When the address was last compared with the broker's queues, and with what result.
    last_check: Mutex<Option<(Instant, Result<()>)>>,
}

impl AmqpSender {
    pub(crate) async fn connect(settings: Arc<Settings>, encode: Encode) -> Result<Self> {
        let publisher = Publisher::connect(&settings, "sender").await?;
        let partitions = settings.split();
        let uses_tiers = match partitions.first() {
            Some(first) => layout::check_producer(publisher.connection(), first).await?,
            None => settings.exchange.is_empty(),
        };
        Ok(Self {
            settings,
            partitions,
            uses_tiers,
            encode,
            publisher,
            last_check: Mutex::default(),
        })
    }

    /// Returns the settings of the queue that `message` belongs in.
    fn destination(&self, message: &Message) -> &Settings {
        if self.partitions.is_empty() {
            return &self.settings;
        }
        let id = || message.id().unwrap_or_default().as_bytes();
        let key = message.key_bytes().map_or_else(id, |key| &key[..]);
        &self.partitions[partition_of(key, self.partitions.len())]
    }

    async fn publish(
        &self,
        exchange: &str,
        routing_key: &str,
        message: &Message,
        progress: Progress,
    ) -> Result<()> {
        let publish = Box::new(Publish {
            exchange: exchange.into(),
            routing_key: routing_key.into(),
            properties: (self.encode)(message, progress)?,
            body: message.body().clone(),
        });
        self.publisher.publish(publish).await
    }

    async fn unroutable_error(&self, destination: &Settings, error: &Error) -> Error {
        let Settings { exchange, routing_key, .. } = destination;
        if !exchange.is_empty() {
            let text = format!(
                "{error}; the exchange `{exchange}` needs a queue that is bound with \
                 `{routing_key}`, which a worker or `wirecall provision ADDRESS` creates"
            );
            return Error::new(ErrorKind::NotFound, text);
        }
        let mut last_check = self.last_check.lock().await;
        if last_check.as_ref().is_none_or(|(at, _)| at.elapsed() >= CHECK_LIFETIME) {
            let result = layout::check(self.publisher.connection(), destination).await;
            *last_check = Some((Instant::now(), result));
        }
        match &*last_check {
            Some((_, Err(mismatch))) if mismatch.kind() == ErrorKind::Config => {
                Error::new(ErrorKind::NotFound, mismatch.to_string())
            }
            _ => QueueRole::Main.missing_error(destination),
        }
    }
}

#[async_trait]
impl Sender for AmqpSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let (destination, progress) = (self.destination(&message), Progress::after(0, delay));
        let is_unroutable = |error: &Error| error.kind() == ErrorKind::NotFound;

        // A delayed message starts in a delay tier if it can. If no tier fits or exists, or if an
        // exchange must route the message first, it goes to the main queue with its due time. A
        // worker then moves it to a tier.
        if let Some(tier) = DelayTier::longest_within(delay).filter(|_| self.uses_tiers) {
            let (exchange, routing_key) = QueueRole::Delay(tier).route(destination);
            match self.publish(&exchange, &routing_key, &message, progress).await {
                Err(error) if is_unroutable(&error) => {}
                result => return result,
            }
        }
        let Settings { exchange, routing_key, .. } = destination;
        match self.publish(exchange, routing_key, &message, progress).await {
            // The box keeps this rare path out of the future that every send allocates.
            Err(error) if is_unroutable(&error) => {
                Err(Box::pin(self.unroutable_error(destination, &error)).await)
            }
            result => result,
        }
    }

    fn is_closed(&self) -> bool {
        self.publisher.is_closed()
    }
}
