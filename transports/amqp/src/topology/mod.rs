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
use crate::{
    address::{Partition, Settings},
    connection::AmqpConnection,
    error::failed,
    partitions::layout,
};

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

    /// If `queue` is named like a delay tier, returns the part before `.delay.`, and the tier.
    pub(crate) fn parse_name(queue: &str) -> Option<(&str, Self)> {
        let (main, suffix) = queue.rsplit_once(".delay.")?;
        let seconds: u32 = suffix.strip_suffix('s')?.parse().ok()?;
        Some((main, Self::all().find(|tier| tier.seconds == seconds)?))
    }

    /// The tier's arguments, if it belongs to the queue `main`. The partitions of a queue share
    /// their tiers, which return each message through an exchange, by its own routing key.
    fn arguments(self, main: &str, is_partitioned: bool) -> Vec<(&'static str, AMQPValue)> {
        // Only a quorum queue with these settings dead-letters without the risk of loss.
        let mut arguments = vec![
            ("x-queue-type", text("quorum")),
            ("x-message-ttl", AMQPValue::LongLongInt(i64::from(self.seconds) * 1000)),
            ("x-dead-letter-strategy", text("at-least-once")),
            ("x-overflow", text("reject-publish")),
        ];
        if is_partitioned {
            arguments.push(("x-dead-letter-exchange", text(&layout::due_exchange(main))));
        } else {
            arguments.push(("x-dead-letter-exchange", text("")));
            arguments.push(("x-dead-letter-routing-key", text(main)));
        }
        arguments
    }
}

/// The counts that `queue.declare` returns. AMQP reports nothing else about a queue's state.
#[derive(Clone, Copy, Default)]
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
    /// An empty queue on which each worker of a partitioned queue has a consumer. Its
    /// `x-max-length` records the number of partitions.
    Workers,
    /// An empty queue on which a worker has a consumer while it has too few partitions.
    Underloaded,
}

impl QueueRole {
    pub(crate) fn name(self, settings: &Settings) -> String {
        let (main, parent) = (&settings.queue, settings.parent_queue());
        match self {
            Self::Main => main.clone(),
            Self::DeadLetters => format!("{parent}.dlq"),
            Self::Delay(tier) if settings.partition.is_some() => {
                format!("{parent}.wirecall.delay.{}s", tier.seconds)
            }
            Self::Delay(tier) => format!("{main}.delay.{}s", tier.seconds),
            Self::Journal => format!("{main}.journal"),
            Self::Parking(queue) => queue.name(settings),
            Self::Workers => format!("{parent}.wirecall.workers"),
            Self::Underloaded => format!("{parent}.wirecall.underloaded"),
        }
    }

    /// Returns the exchange and the routing key that take a message to this queue and to no other.
    pub(crate) fn route(self, settings: &Settings) -> (String, String) {
        match (self, &settings.partition) {
            (Self::Delay(tier), Some(Partition { parent, index, count })) => {
                (layout::delay_exchange(parent), format!("{}s.{count}.{index}", tier.seconds))
            }
            _ => (String::new(), self.name(settings)),
        }
    }

    /// Whether all partitions share this queue, and `settings` are not the first partition's. A
    /// shared queue is provisioned and counted with the first partition only.
    fn belongs_to_another_partition(self, settings: &Settings) -> bool {
        matches!(self, Self::DeadLetters | Self::Delay(_))
            && settings.partition.as_ref().is_some_and(|partition| partition.index > 0)
    }

    pub(crate) fn arguments(self, settings: &Settings) -> FieldTable {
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
            Self::Delay(tier) => {
                tier.arguments(settings.parent_queue(), settings.partition.is_some())
            }
            Self::Journal => vec![
                ("x-queue-type", text("stream")),
                ("x-max-length-bytes", AMQPValue::LongLongInt(JOURNAL_BYTES)),
                ("x-stream-max-segment-size-bytes", AMQPValue::LongLongInt(JOURNAL_BYTES / 8)),
            ],
            Self::Parking(queue) => queue.arguments(settings),
            Self::Workers | Self::Underloaded => {
                let count = settings.partition_count().unwrap_or(0);
                vec![
                    ("x-queue-type", text(if settings.quorum { "quorum" } else { "classic" })),
                    (layout::COUNT_ARGUMENT, AMQPValue::LongLongInt(count as i64)),
                ]
            }
        };
        if self == Self::Main && settings.single_active {
            arguments.push(("x-single-active-consumer", AMQPValue::Boolean(true)));
        }
        table(arguments)
    }

    pub(crate) fn missing_error(self, settings: &Settings) -> Error {
        let mut text = format!(
            "there is no queue `{}`; `wirecall provision ADDRESS` creates it, and so does a worker \
             unless its address says `provision=false`",
            self.name(settings)
        );
        if self == Self::Main && settings.partition.is_some() {
            text += ". If the queue exists, check the address's number of `partitions`";
        }
        Error::new(ErrorKind::NotFound, text)
    }

    /// Creates the queue if it is missing and the address allows provisioning. An existing queue is
    /// left unchanged.
    pub(crate) async fn ensure(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<()> {
        if !self.exists(connection, settings).await? {
            self.create(connection, settings).await?;
        }
        if let (Self::Delay(tier), Some(Partition { parent, count, .. })) =
            (self, &settings.partition)
            && settings.provision
        {
            let key = format!("{}s.{count}.*", tier.seconds);
            bind(connection, &self.name(settings), &layout::delay_exchange(parent), &key).await?;
        }
        Ok(())
    }

    async fn create(self, connection: &AmqpConnection, settings: &Settings) -> Result<()> {
        let check_partitions = async || match self {
            Self::Main => layout::check_count(connection, settings).await,
            _ => Ok(()),
        };
        check_partitions().await?;
        if !settings.provision {
            return Err(self.missing_error(settings));
        }
        self.declare(connection, settings, false).await?;
        // A worker with `partitions` may have started between the first check and the declaration.
        check_partitions().await
    }

    pub(crate) async fn exists(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<bool> {
        match self.declare(connection, settings, true).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            result => result.map(|_| true),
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

    /// Counts the queue. A queue that partitions share counts as empty for all but the first of
    /// them, so that their counts can be added up.
    pub(crate) async fn count(
        self,
        connection: &AmqpConnection,
        settings: &Settings,
    ) -> Result<QueueCounts> {
        if self.belongs_to_another_partition(settings) {
            return Ok(QueueCounts::default());
        }
        match self.declare(connection, settings, true).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                if self == Self::Main {
                    layout::check(connection, settings).await?;
                }
                Err(self.missing_error(settings))
            }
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

fn text(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

pub(crate) fn table(entries: impl IntoIterator<Item = (&'static str, AMQPValue)>) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in entries {
        table.insert(name.into(), value);
    }
    table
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
        ensure_exchange(connection, &settings.exchange, settings.exchange_type).await?;
    }
    if has_queue && !settings.exchange.is_empty() {
        bind(connection, &settings.queue, &settings.exchange, &settings.routing_key).await?;
    }
    if let Some(Partition { parent, index, count }) = &settings.partition {
        let key = format!("*.{count}.{index}");
        bind(connection, &settings.queue, &layout::due_exchange(parent), &key).await?;
    }
    if has_queue && extent == Extent::Worker {
        let journal = settings.journal.then_some(QueueRole::Journal);
        let parking = ParkingQueue::all(settings).into_iter().map(QueueRole::Parking);
        let tiers = DelayTier::all().map(QueueRole::Delay);
        for queue in tiers.chain([QueueRole::DeadLetters]).chain(journal).chain(parking) {
            if !queue.belongs_to_another_partition(settings) {
                queue.ensure(connection, settings).await?;
            }
        }
    }
    Ok(())
}

pub(crate) async fn declare_exchange(
    connection: &AmqpConnection,
    name: &str,
    kind: &str,
    passive: bool,
) -> Result<()> {
    let (channel, kind) = (connection.channel().await?, ExchangeKind::Custom(kind.into()));
    let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
    let declared = channel.exchange_declare(name.into(), kind, options, FieldTable::default());
    declared.await.map_err(failed(&format!("declare the exchange `{name}`")))
}

pub(crate) async fn ensure_exchange(
    connection: &AmqpConnection,
    name: &str,
    kind: &str,
) -> Result<()> {
    let declare = |passive| declare_exchange(connection, name, kind, passive);
    match declare(true).await {
        Err(error) if error.kind() == ErrorKind::NotFound => declare(false).await,
        other => other,
    }
}

async fn bind(connection: &AmqpConnection, queue: &str, exchange: &str, key: &str) -> Result<()> {
    let [queue, exchange, key] = [queue, exchange, key].map(Into::into);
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
