//! Creates what a queue's partitions share, and refuses an address whose `partitions` is wrong.
//!
//! The broker lets only one of two different declarations of a queue succeed. So the first worker
//! to declare `QUEUE.wirecall.workers`, with the count as an argument, decides the count, and no
//! partition is created before that. No queue is named `QUEUE`, so that the broker returns whatever
//! a producer without the option sends, even one of an earlier release.
//!
//! The partitions share their delay tiers. A delayed message is published to the topic exchange
//! `QUEUE.wirecall.delay`, with the routing key `SECONDSs.COUNT.INDEX`. The first two words select
//! the tier. The tier dead-letters to `QUEUE.wirecall.due`, where the last two select the
//! partition.

use std::iter;

use futures_util::future::try_join_all;
use lapin::{options::QueueDeclareOptions, types::AMQPValue};
use wirecall_core::{Error, ErrorKind, Result, transport::Extent};

use crate::{
    address::{MAX_PARTITIONED_NAME, Settings},
    connection::AmqpConnection,
    error::failed,
    topology::{self, DelayTier, QueueRole},
};

/// The argument that records the number of partitions. The broker compares only the arguments that
/// it knows, and this one does no harm to an empty queue.
pub(crate) const COUNT_ARGUMENT: &str = "x-max-length";

pub(crate) fn delay_exchange(queue: &str) -> String {
    format!("{queue}.wirecall.delay")
}

pub(crate) fn due_exchange(queue: &str) -> String {
    format!("{queue}.wirecall.due")
}

/// Creates whatever is missing of a partitioned queue.
pub(crate) async fn provision(
    connection: &AmqpConnection,
    settings: &Settings,
    extent: Extent,
) -> Result<()> {
    let partitions = settings.split();
    claim(connection, &partitions[0]).await?;
    let provision_all = |extent| {
        try_join_all(partitions.iter().map(move |it| topology::provision(connection, it, extent)))
    };
    // A tier takes messages for every partition, so all partitions are created before it.
    provision_all(Extent::Queue).await?;
    if extent == Extent::Worker && settings.provision {
        provision_all(extent).await?;
    }
    Ok(())
}

/// Records the number of partitions at the broker, or fails if it has another. Creates the
/// exchanges and the census's queues too. `first` is the first partition.
pub(super) async fn claim(connection: &AmqpConnection, first: &Settings) -> Result<()> {
    let (is_new, queue) = (!QueueRole::Main.exists(connection, first).await?, first.parent_queue());
    if is_new {
        check(connection, first).await?;
    }
    if first.provision {
        let recorded = if is_new {
            QueueRole::Workers.check_arguments(connection, first).await
        } else {
            QueueRole::Workers.ensure(connection, first).await
        };
        if let Err(error) = recorded {
            return check_count(connection, first).await.and(Err(error));
        }
        QueueRole::Underloaded.ensure(connection, first).await?;
        for exchange in [due_exchange(queue), delay_exchange(queue)] {
            topology::ensure_exchange(connection, &exchange, "topic").await?;
        }
    }
    if exists(QueueRole::Main, connection, &unpartitioned(first)).await? {
        if is_new {
            return Err(unpartitioned_error(queue, queue));
        }
        // Refusing would strand the messages that the partitions already have.
        tracing::warn!(
            queue,
            "a worker without `partitions` has created a plain queue of this name, which this \
             worker does not read; give every address the option, `wirecall move` the plain \
             queue's messages to the partitions, and delete it"
        );
    }
    Ok(())
}

/// Fails if a producer's `partitions` is wrong. Returns whether the delay exchange is known to
/// exist, since publishing to a missing exchange would fail every send that is under way.
pub(crate) async fn check_producer(connection: &AmqpConnection, first: &Settings) -> Result<bool> {
    if !exists(QueueRole::Main, connection, first).await? {
        check(connection, first).await?;
    }
    let exchange = delay_exchange(first.parent_queue());
    Ok(topology::declare_exchange(connection, &exchange, "topic", true).await.is_ok())
}

/// Fails with a `Config` error if the queue of `settings` is missing because the address's
/// `partitions` is wrong, or is left out.
pub(crate) async fn check(connection: &AmqpConnection, settings: &Settings) -> Result<()> {
    check_count(connection, settings).await?;
    if settings.partition.is_none() {
        return Ok(());
    }
    // A plain delay tier would still take delayed sends, and could never return them.
    let plain = unpartitioned(settings);
    for queue in iter::once(QueueRole::Main).chain(DelayTier::all().map(QueueRole::Delay)) {
        if exists(queue, connection, &plain).await? {
            return Err(unpartitioned_error(&plain.queue, &queue.name(&plain)));
        }
    }
    Ok(())
}

/// Fails with a `Config` error if the broker has recorded a number of partitions that the address
/// does not have.
pub(crate) async fn check_count(connection: &AmqpConnection, settings: &Settings) -> Result<()> {
    let queue = settings.parent_queue();
    if queue.len() > MAX_PARTITIONED_NAME
        || !exists(QueueRole::Workers, connection, settings).await?
    {
        return Ok(());
    }
    let text = match (recorded_count(connection, settings).await?, settings.partition_count()) {
        (Some(recorded), own) if own != Some(recorded) => format!(
            "the queue `{queue}` has {recorded} partitions, so the address needs \
             `partitions={recorded}`; to change that, `wirecall move` its messages to a new queue"
        ),
        (None, None) => {
            format!("the queue `{queue}` has partitions, so the address needs `partitions=N`")
        }
        _ => return Ok(()),
    };
    Err(Error::new(ErrorKind::Config, text))
}

/// Reads the number of partitions from the broker's refusal of a declaration, which is invalid so
/// that it can create nothing. The number is unknown without the `configure` permission, or if the
/// queue's name is so long that the refusal is cut short.
async fn recorded_count(connection: &AmqpConnection, settings: &Settings) -> Result<Option<usize>> {
    let (channel, name) = (connection.channel().await?, QueueRole::Workers.name(settings));
    let mut arguments = QueueRole::Workers.arguments(settings);
    arguments.insert(COUNT_ARGUMENT.into(), AMQPValue::LongLongInt(-1));
    let declared = channel.queue_declare(name.into(), QueueDeclareOptions::durable(), arguments);
    let refusal = declared.await.map_err(failed("declare it")).err().map(|it| it.to_string());
    Ok(refusal
        .and_then(|it| it.rsplit_once("but current is '")?.1.strip_suffix('\'')?.parse().ok()))
}

/// Whether `queue` is known to exist. From RabbitMQ 4.2.6, even asking needs a permission.
async fn exists(
    queue: QueueRole,
    connection: &AmqpConnection,
    settings: &Settings,
) -> Result<bool> {
    match queue.exists(connection, settings).await {
        Err(error) if error.kind() == ErrorKind::Denied => Ok(false),
        result => result,
    }
}

/// The settings that a partition's address would have without `partitions`.
fn unpartitioned(partition: &Settings) -> Settings {
    Settings { queue: partition.parent_queue().into(), partition: None, ..partition.clone() }
}

fn unpartitioned_error(queue: &str, found: &str) -> Error {
    let text = format!(
        "`{found}` exists, so `{queue}` is a queue without partitions; drop `partitions`, or \
         `wirecall move` its messages to a partitioned queue with a new name"
    );
    Error::new(ErrorKind::Config, text)
}
