//! The [`Sender`]: it routes each message to the exchange, the queue or a delay tier.

mod confirms;
pub(crate) mod publisher;

use std::{sync::Arc, time::Duration};

use lapin::BasicProperties;
use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Progress, Sender, async_trait},
};

use self::publisher::{Publish, Publisher};
use crate::{
    address::Settings,
    topology::{DelayTier, QueueRole},
};

/// Builds a message's properties: `wire::encode` for new messages, `wire::encode_copy` for
/// redrives.
type Encode = fn(&Message, Progress) -> Result<BasicProperties>;

pub(crate) struct AmqpSender {
    settings: Arc<Settings>,
    encode: Encode,
    publisher: Publisher,
}

impl AmqpSender {
    pub(crate) async fn connect(settings: Arc<Settings>, encode: Encode) -> Result<Self> {
        Ok(Self { publisher: Publisher::connect(&settings, "sender").await?, settings, encode })
    }

    async fn publish(
        &self,
        routing_key: &str,
        message: &Message,
        progress: Progress,
    ) -> Result<()> {
        let publish = Box::new(Publish {
            exchange: self.settings.exchange.as_str().into(),
            routing_key: routing_key.into(),
            properties: (self.encode)(message, progress)?,
            body: message.body().clone(),
        });
        self.publisher.publish(publish).await
    }

    fn unroutable_error(&self, error: &Error) -> Error {
        let Settings { exchange, routing_key, .. } = &*self.settings;
        if exchange.is_empty() {
            return QueueRole::Main.missing_error(&self.settings);
        }
        let text = format!(
            "{error}; the exchange `{exchange}` needs a queue that is bound with `{routing_key}`, \
             which a worker or `wirecall provision ADDRESS` creates"
        );
        Error::new(ErrorKind::NotFound, text)
    }
}

#[async_trait]
impl Sender for AmqpSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let progress = Progress::after(0, delay);
        let is_unroutable = |error: &Error| error.kind() == ErrorKind::NotFound;

        // A delayed message starts in a delay tier if it can. If no tier fits or exists, or if an
        // exchange must route the message first, it goes to the main queue with its due time. A
        // worker then moves it to a tier.
        if let Some(tier) =
            DelayTier::longest_within(delay).filter(|_| self.settings.exchange.is_empty())
        {
            match self
                .publish(&QueueRole::Delay(tier).name(&self.settings), &message, progress)
                .await
            {
                Err(error) if is_unroutable(&error) => {}
                result => return result,
            }
        }
        let result = self.publish(&self.settings.routing_key, &message, progress).await;
        result.map_err(
            |error| if is_unroutable(&error) { self.unroutable_error(&error) } else { error },
        )
    }

    fn is_closed(&self) -> bool {
        self.publisher.is_closed()
    }
}
