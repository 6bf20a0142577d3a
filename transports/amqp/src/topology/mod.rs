//! The queues behind an address, and how each is declared.

pub(crate) mod parking;
pub(crate) mod queue_type;

use std::time::Duration;

use lapin::{
    ExchangeKind,
    options::{ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};
use wirecall_core::{Error, ErrorKind, Result, transport::Extent};

use self::parking::ParkingQueue;
use crate::{address::Settings, connection::AmqpConnection, error::failed};

/// The journal stream keeps about this many bytes of its newest records.
const JOURNAL_BYTES: i64 = 4 << 20;

/// A delay queue with a fixed TTL, from which expired messages return to the main queue.
///
/// All messages in a tier wait equally long, because the broker only expires the message at the
/// head of a queue. A message with any other delay passes through several tiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DelayTier {
    seconds: u32,
}

impl DelayTier {
    pub(crate) const SHORTEST: Duration = Duration::from_secs(1);
    /// The number of tiers. Their TTLs are 1, 2, 4 and so on, up to 4,096 seconds.
    const COUNT: u32 = 13;

    /// Returns the longest tier that is not longer than `wait`.
    pub(crate) fn longest_within(wait: Duration) -> Option<Self> {
        Some(Self { seconds: 1 << wait.as_secs().checked_ilog2()?.min(Self::COUNT - 1) })
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(|power| Self { seconds: 1 << power })
    }

    /// Whether `queue` is named like a delay tier, of any main queue.
    pub(crate) fn is_tier_name(queue: &str) -> bool {
        let seconds = queue.rsplit_once(".delay.").and_then(|(_, it)| it.strip_suffix('s'));
        let seconds = seconds.and_then(|seconds| seconds.parse().ok());
        Self::all().any(|tier| Some(tier.seconds) == seconds)
    }
}

/// The counts that `queue.declare` returns. AMQP reports nothing else about a queue's state.
#[derive(Clone, Copy)]
pub(crate) struct QueueCounts {
    pub(crate) ready: u64,
    pub(crate) consumers: usize,
}

/// One of the queues behind an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueRole {
    Main,
    DeadLetters,
    Delay(DelayTier),
    Journal,
    Parking(ParkingQueue),
}

impl QueueRole {
    pub(crate) fn name(self, settings: &Settings) -> String {
        let main = &settings.queue;
        match self {
            Self::Main => main.clone(),
            Self::DeadLetters => format!("{main}.dlq"),
            Self::Delay(tier) => format!("{main}.delay.{}s", tier.seconds),
            Self::Journal => format!("{main}.journal"),
            Self::Parking(queue) => queue.name(settings),
        }
    }

    pub(crate) fn arguments(self, settings: &Settings) -> FieldTable {
        let text = |text: &str| AMQPValue::LongString(text.into());
        let shared_limit = settings.delivery_limit.filter(|_| self == Self::Main);
        let mut arguments = match self {
            // By default RabbitMQ 4 deletes a message after 20 deliveries, and worker restarts
            // count towards that. So the limit is set very high. With no limit at all, RabbitMQ 3.x
            // would put returned messages at the back of the queue.
            Self::Main | Self::DeadLetters if settings.quorum => vec![
                ("x-queue-type", text("quorum")),
                ("x-delivery-limit", AMQPValue::LongInt(shared_limit.map_or(i32::MAX, i32::from))),
            ],
            Self::Main | Self::DeadLetters => vec![("x-queue-type", text("classic"))],
            // Only a quorum queue with these settings dead-letters without the risk of loss.
            Self::Delay(tier) => vec![
                ("x-queue-type", text("quorum")),
                ("x-message-ttl", AMQPValue::LongLongInt(i64::from(tier.seconds) * 1000)),
                ("x-dead-letter-exchange", text("")),
                ("x-dead-letter-routing-key", text(&settings.queue)),
                ("x-dead-letter-strategy", text("at-least-once")),
                ("x-overflow", text("reject-publish")),
            ],
            Self::Journal => vec![
                ("x-queue-type", text("stream")),
                ("x-max-length-bytes", AMQPValue::LongLongInt(JOURNAL_BYTES)),
                ("x-stream-max-segment-size-bytes", AMQPValue::LongLongInt(JOURNAL_BYTES / 8)),
            ],
            Self::Parking(queue) => queue.arguments(settings),
        };
        if self == Self::Main && settings.single_active {
            arguments.push(("x-single-active-consumer", AMQPValue::Boolean(true)));
        }
        let mut table = FieldTable::default();
        for (name, value) in arguments {
            table.insert(name.into(), value);
        }
        table
    }

    pub(crate) fn missing_error(self, settings: &Settings) -> Error {
        let text = format!(
            "there is no queue `{}`; `wirecall provision ADDRESS` creates it, and so does a worker \
             unless its address says `provision=false`",
            self.name(settings)
        );
        Error::new(ErrorKind::NotFound, text)
    }

    /// Creates the queue if it is missing and the address allows provisioning. An existing queue is
    /// left unchanged.
    pub(crate) async fn ensure(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<()> {
        match self.declare(connection, settings, true).await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            Err(_) if settings.provision => {
                self.declare(connection, settings, false).await.map(drop)
            }
            Err(_) => Err(self.missing_error(settings)),
            Ok(_) => Ok(()),
        }
    }

    /// Fails unless the existing queue has the arguments that wirecall would declare it with.
    pub(crate) async fn check_arguments(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<()> {
        self.declare(connection, settings, false).await.map(drop)
    }

    pub(crate) async fn count(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<QueueCounts> {
        match self.declare(connection, settings, true).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(self.missing_error(settings)),
            result => result,
        }
    }

    /// Declares the queue on a new channel, because the broker closes the channel of a refused
    /// declaration.
    async fn declare(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
        passive: bool,
    ) -> Result<QueueCounts> {
        let (channel, name) = (connection.channel().await?, self.name(settings));
        let options = QueueDeclareOptions { passive, ..QueueDeclareOptions::durable() };
        let declared =
            channel.queue_declare(name.as_str().into(), options, self.arguments(settings));
        let queue = declared.await.map_err(failed(&format!("declare the queue `{name}`")))?;
        Ok(QueueCounts {
            ready: queue.message_count().into(),
            consumers: queue.consumer_count() as usize,
        })
    }
}

/// Creates whatever is missing of the queue, its exchange and its binding. For [`Extent::Worker`]
/// it also creates the delay tiers, the dead-letter queue and the journal.
pub(crate) async fn provision(
    connection: &AmqpConnection,
    settings: &Settings,
    extent: Extent,
) -> Result<()> {
    let has_queue = !settings.queue.is_empty();
    if has_queue {
        QueueRole::Main.ensure(connection, settings).await?;
    }
    if !settings.provision {
        return Ok(());
    }
    if !settings.exchange.is_empty() {
        ensure_exchange(connection, settings).await?;
    }
    if has_queue && !settings.exchange.is_empty() {
        bind(connection, settings).await?;
    }
    if has_queue && extent == Extent::Worker {
        let journal = settings.journal.then_some(QueueRole::Journal);
        let parking = ParkingQueue::all(settings).into_iter().map(QueueRole::Parking);
        let tiers = DelayTier::all().map(QueueRole::Delay);
        for queue in tiers.chain([QueueRole::DeadLetters]).chain(journal).chain(parking) {
            queue.ensure(connection, settings).await?;
        }
    }
    Ok(())
}

async fn ensure_exchange(connection: &AmqpConnection, settings: &Settings) -> Result<()> {
    let declare = async |passive| {
        let kind = ExchangeKind::Custom(settings.exchange_type.into());
        let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
        let (channel, name) = (connection.channel().await?, settings.exchange.as_str());
        let declared = channel.exchange_declare(name.into(), kind, options, FieldTable::default());
        declared.await.map_err(failed(&format!("declare the exchange `{name}`")))
    };
    match declare(true).await {
        Err(error) if error.kind() == ErrorKind::NotFound => declare(false).await,
        other => other,
    }
}

async fn bind(connection: &AmqpConnection, settings: &Settings) -> Result<()> {
    let [queue, exchange, key] = [&settings.queue, &settings.exchange, &settings.routing_key]
        .map(|name| name.as_str().into());
    let channel = connection.channel().await?;
    let bound = channel.queue_bind(
        queue,
        exchange,
        key,
        QueueBindOptions::default(),
        FieldTable::default(),
    );
    bound.await.map_err(failed("bind the queue"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tier_is_never_longer_than_the_wait() {
        let tier = |millis| {
            DelayTier::longest_within(Duration::from_millis(millis)).map(|tier| tier.seconds)
        };
        assert_eq!([999, 1000, 3999, 4000].map(tier), [None, Some(1), Some(2), Some(4)]);
        assert_eq!(tier(u64::MAX), DelayTier::all().last().map(|tier| tier.seconds));
    }
}
