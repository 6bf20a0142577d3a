use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::sync::Mutex;
use wirecall_core::{
    Error, ErrorKind, Result,
    admin::Stats,
    transport::{Admin, Scan, Search, Sender, async_trait},
};

use crate::{
    address::Settings,
    connection::Link,
    kind::Kind,
    scan::{AmqpScan, Nothing, Site},
    sender::AmqpSender,
    topology::{Count, Queue, Tier},
    wire,
};

pub(crate) struct AmqpAdmin {
    /// They route through the default exchange, whatever the address says.
    settings: Arc<Settings>,
    link: Mutex<Link>,
}

impl AmqpAdmin {
    pub(crate) async fn connect(settings: Settings) -> Result<Self> {
        let link = Link::connect(&settings, "admin").await?;
        Queue::Main.count(&link, &settings).await?;
        let (exchange, routing_key) = (String::new(), settings.queue.clone());
        let settings = Arc::new(Settings { exchange, routing_key, ..settings });
        Ok(Self { settings, link: Mutex::new(link) })
    }
}

#[async_trait]
impl Admin for AmqpAdmin {
    async fn stats(&self) -> Result<Stats> {
        let mut link = self.link.lock().await;
        if !link.connection().status().connected() {
            *link = Link::connect(&self.settings, "admin").await?;
        }
        let count = async |queue: Queue| match queue.count(&link, &self.settings).await {
            Ok(count) => Ok(Some(count.ready)),
            Err(error) if queue == Queue::Main => Err(error),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Some(0)),
            Err(error) if error.kind() == ErrorKind::Denied => Ok(None),
            Err(error) => Err(error),
        };
        let tiers: Vec<_> = Tier::all().map(|tier| count(Queue::Delay(tier))).collect();
        let (ready, dead, tiers) =
            tokio::try_join!(count(Queue::Main), count(Queue::DeadLetters), try_join_all(tiers))?;
        let mut stats = Stats::default();
        (stats.ready, stats.dead, stats.delayed) = (ready, dead, tiers.into_iter().sum());
        Ok(stats)
    }

    async fn scan(&self, search: Search) -> Result<Box<dyn Scan>> {
        let queue = if search.dead_letters { Queue::DeadLetters } else { Queue::Main };
        let settings = Arc::clone(&self.settings);
        let link = Link::connect(&settings, "scan").await?;
        // Finding its kind would create a queue that is missing.
        match queue.count(&link, &settings).await {
            Err(error) if error.kind() == ErrorKind::NotFound && search.dead_letters => {
                _ = link.close().await;
                return Ok(Box::new(Nothing));
            }
            result => result?,
        };
        let kind = Kind::of(queue, &link, &settings).await?;
        let site = Site { link, settings, queue, kind, search };
        let count = site.settled().await?;
        if let Err(refusal) = check(&site, count) {
            _ = site.link.close().await;
            return Err(refusal);
        }
        Ok(Box::new(AmqpScan::begin(site, count).await?))
    }

    async fn sender(&self) -> Result<Box<dyn Sender>> {
        Ok(Box::new(AmqpSender::connect(Arc::clone(&self.settings), wire::encode_copy).await?))
    }
}

/// Fails if the queue cannot be looked into, or not without harm.
fn check(site: &Site, count: Count) -> Result<()> {
    let Site { kind, search, .. } = site;
    let name = site.queue.name(&site.settings);
    let is_shared = count.consumers > 0;
    let (error, text) = match kind {
        Kind::Stream => (ErrorKind::Unsupported, format!("`{name}` is a stream, and not a queue")),
        // A peek need not show what is with a worker.
        _ if count.ready == 0 && !(is_shared && search.whole) => {
            return Ok(());
        }
        _ if is_shared && kind.is_single_active() => (
            ErrorKind::Unsupported,
            format!("`{name}` shows its messages only to its active consumer; stop its workers"),
        ),
        _ if search.force => return Ok(()),
        Kind::Quorum { limit: Some(limit), .. } => (
            ErrorKind::NeedsForce,
            format!(
                "each look at `{name}` counts towards its delivery limit, {limit} on RabbitMQ 4, at \
                 which the broker deletes or dead-letters a message; and before that a worker \
                 moves a message to the back, out of key order"
            ),
        ),
        Kind::Unknown(why) => (
            ErrorKind::NeedsForce,
            format!(
                "a look deletes messages if `{name}` is at its delivery limit or is auto-delete, \
                 and its settings cannot be read: {why}"
            ),
        ),
        _ if is_shared => (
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
