//! The [`Admin`]: queue statistics, the tools for blocked [`keys`], and the checks that decide
//! whether a scan is safe.

mod channel;
mod delivery_counts;
mod keys;
mod scan;
mod source;
mod x_death;

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::sync::{Mutex, MutexGuard};
use wirecall_core::{
    Bytes, Error, ErrorKind, Result,
    admin::Stats,
    transport::{Admin, BlockedKey, KeyCommand, KeyOutcome, Scan, Search, Sender, async_trait},
};

use self::{
    keys::KeysView,
    scan::{AmqpScan, EmptyScan},
    source::ScanSource,
};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    sender::AmqpSender,
    topology::{DelayTier, QueueCounts, QueueRole, queue_type::QueueType},
    wire,
};

pub(crate) struct AmqpAdmin {
    /// The address's settings, changed to publish through the default exchange, so that a redrive
    /// reaches only this queue.
    settings: Arc<Settings>,
    connection: Mutex<AmqpConnection>,
}

impl AmqpAdmin {
    pub(crate) async fn connect(settings: Settings) -> Result<Self> {
        let connection = AmqpConnection::connect(&settings, "admin").await?;
        QueueRole::Main.count(&connection, &settings).await?;
        let (exchange, routing_key) = (String::new(), settings.queue.clone());
        let settings = Arc::new(Settings { exchange, routing_key, ..settings });
        Ok(Self { settings, connection: Mutex::new(connection) })
    }

    /// Returns the connection, and first opens a new one if it was lost.
    async fn connection(&self) -> Result<MutexGuard<'_, AmqpConnection>> {
        let mut connection = self.connection.lock().await;
        if !connection.lapin().status().connected() {
            *connection = AmqpConnection::connect(&self.settings, "admin").await?;
        }
        Ok(connection)
    }

    async fn read_keys(&self) -> Result<KeysView> {
        KeysView::read(&*self.connection().await?, &self.settings).await
    }
}

#[async_trait]
impl Admin for AmqpAdmin {
    async fn stats(&self) -> Result<Stats> {
        let connection = self.connection().await?;
        let count = async |queue: QueueRole| match queue.count(&connection, &self.settings).await {
            Ok(count) => Ok(Some(count.ready)),
            Err(error) if queue == QueueRole::Main => Err(error),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Some(0)),
            Err(error) if error.kind() == ErrorKind::Denied => Ok(None),
            Err(error) => Err(error),
        };
        let tiers: Vec<_> = DelayTier::all().map(|tier| count(QueueRole::Delay(tier))).collect();
        let (ready, dead, tiers) = tokio::try_join!(
            count(QueueRole::Main),
            count(QueueRole::DeadLetters),
            try_join_all(tiers)
        )?;
        let mut stats = Stats::default();
        (stats.ready, stats.dead, stats.delayed) = (ready, dead, tiers.into_iter().sum());
        match KeysView::read(&connection, &self.settings).await {
            Ok(keys) => {
                keys.add_to(&mut stats);
                keys.close().await;
            }
            Err(error) if error.kind() == ErrorKind::Denied => {}
            Err(error) => return Err(error),
        }
        Ok(stats)
    }

    async fn blocked_keys(&self) -> Result<Vec<BlockedKey>> {
        let view = self.read_keys().await?;
        let keys = view.blocked_keys();
        view.close().await;
        keys
    }

    async fn command_keys(&self, command: KeyCommand, keys: &[Bytes]) -> Result<Vec<KeyOutcome>> {
        let mut view = self.read_keys().await?;
        let outcomes = view.command(command, keys).await;
        view.close().await;
        outcomes
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let queue = if search.dead_letters { QueueRole::DeadLetters } else { QueueRole::Main };
        let settings = Arc::clone(&self.settings);
        let connection = AmqpConnection::connect(&settings, "scan").await?;
        // Check that the queue exists first, because discovering its type would create it.
        match queue.count(&connection, &settings).await {
            Err(error) if error.kind() == ErrorKind::NotFound && search.dead_letters => {
                _ = connection.close().await;
                return Ok(Box::new(EmptyScan));
            }
            result => result?,
        };
        let queue_type = QueueType::discover(queue, &connection, &settings).await?;
        let source = ScanSource { connection, settings, queue, queue_type, search };
        let count = source.stable_counts().await?;
        if let Err(refusal) = check_scan_is_safe(&source, count) {
            _ = source.connection.close().await;
            return Err(refusal);
        }
        Ok(Box::new(AmqpScan::start(source, count).await?))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(AmqpSender::connect(Arc::clone(&self.settings), wire::encode_copy).await?))
    }
}

/// Fails if the queue cannot be scanned, or if an unforced scan could harm its messages.
fn check_scan_is_safe(source: &ScanSource, count: QueueCounts) -> Result<()> {
    let ScanSource { queue_type, search, .. } = source;
    let name = source.queue.name(&source.settings);
    let has_consumers = count.consumers > 0;
    let (error, text) = match queue_type {
        QueueType::Stream => {
            (ErrorKind::Unsupported, format!("`{name}` is a stream, and not a queue"))
        }
        // A peek need not show the messages that a worker holds.
        _ if count.ready == 0 && !(has_consumers && search.whole) => {
            return Ok(());
        }
        _ if has_consumers && queue_type.is_single_active() => (
            ErrorKind::Unsupported,
            format!("`{name}` shows its messages only to its active consumer; stop its workers"),
        ),
        _ if search.force => return Ok(()),
        QueueType::Quorum { limit: Some(limit), .. } => (
            ErrorKind::NeedsForce,
            format!(
                "each look at `{name}` counts towards its delivery limit, {limit} on RabbitMQ 4, at \
                 which the broker deletes or dead-letters a message; and before that a worker \
                 moves a message to the back, out of key order"
            ),
        ),
        QueueType::Unknown(why) => (
            ErrorKind::NeedsForce,
            format!(
                "a look deletes messages if `{name}` is at its delivery limit or is auto-delete, \
                 and its settings cannot be read: {why}"
            ),
        ),
        _ if has_consumers => (
            ErrorKind::NeedsForce,
            format!(
                "`{name}` has a consumer, a worker or another look, which would pass the messages \
                 that this look holds, so keys could run out of order"
            ),
        ),
        _ => return Ok(()),
    };
    Err(Error::new(error, text))
}
