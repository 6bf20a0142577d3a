//! Publishes a receiver's retries, dead letters and journal records.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use lapin::BasicProperties;
use tokio::{
    sync::Mutex,
    time::{sleep, timeout},
};
use wirecall_core::{
    Bytes, Error, ErrorKind, Message, Result,
    transport::{Progress, pause_after},
};

use crate::{
    address::Settings,
    error::as_connection_error,
    sender::publisher::{Publish, Publisher},
    topology::{QueueRole, parking::ParkingQueue},
    wire,
};

const ENSURE_TIMEOUT: Duration = Duration::from_secs(10);

/// How often a record is published again to a stream that may still be starting.
const STREAM_RETRIES: u32 = 4;

/// A message to publish to one of the queues behind the receiver's address.
#[derive(Clone)]
pub(crate) struct Outgoing {
    pub(crate) queue: QueueRole,
    pub(crate) properties: BasicProperties,
    pub(crate) body: Bytes,
}

impl Outgoing {
    pub(crate) fn copy(queue: QueueRole, message: &Message, progress: Progress) -> Result<Self> {
        let properties = wire::encode_copy(message, progress)?;
        Ok(Self { queue, properties, body: message.body().clone() })
    }
}

/// Publishes through the default exchange, so that a copy reaches no other bound queue.
///
/// It opens a connection of its own on first use. During a resource alarm the broker blocks any
/// connection that publishes, and the receiver's acks must not be blocked.
pub(crate) struct Republisher {
    settings: Arc<Settings>,
    publisher: Mutex<Option<Arc<Publisher>>>,
}

impl Republisher {
    pub(crate) fn new(settings: Arc<Settings>) -> Self {
        Self { settings, publisher: Mutex::new(None) }
    }

    /// Publishes `batch` in order, and returns a result for each message. If a queue turns out to
    /// be missing, it is created and its messages are published again.
    pub(crate) async fn publish(&self, batch: &[Outgoing]) -> Vec<Result<()>> {
        let is_stream = |it: &Outgoing| {
            matches!(it.queue, QueueRole::Journal | QueueRole::Parking(ParkingQueue::Keys))
        };
        let mut failures = 0;
        loop {
            let results = self.publish_once(batch).await;
            // The broker closes a connection that publishes to a stream which another worker is
            // still creating. A stream's records can be written twice, unlike copies.
            let is_internal = |error: &Error| error.to_string().contains("INTERNAL_ERROR");
            let is_race = results.iter().any(|it| it.as_ref().is_err_and(is_internal));
            if !is_race || failures == STREAM_RETRIES || !batch.iter().all(is_stream) {
                return results;
            }
            failures += 1;
            sleep(pause_after(failures)).await;
        }
    }

    async fn publish_once(&self, batch: &[Outgoing]) -> Vec<Result<()>> {
        if batch.is_empty() {
            return Vec::new();
        }
        let publisher = match self.publisher().await {
            Ok(publisher) => publisher,
            Err(error) => return vec![Err(error); batch.len()],
        };
        let publish = |outgoing: &Outgoing| {
            let (exchange, routing_key) = outgoing.queue.route(&self.settings);
            publisher.publish(Box::new(Publish {
                exchange: exchange.into(),
                routing_key: routing_key.into(),
                properties: outgoing.properties.clone(),
                body: outgoing.body.clone(),
            }))
        };
        let mut results = join_all(batch.iter().map(publish)).await;

        let is_missing = |error: &Error| error.kind() == ErrorKind::NotFound;
        let mut ensured = Vec::<(QueueRole, Result<()>)>::new();
        for (Outgoing { queue, .. }, result) in batch.iter().zip(&results) {
            if result.as_ref().is_err_and(is_missing) && ensured.iter().all(|(q, _)| q != queue) {
                ensured.push((*queue, queue.ensure(publisher.connection(), &self.settings).await));
            }
        }
        let again = batch.iter().zip(&mut results).map(|(outgoing, result)| async {
            let ensured = ensured.iter().find(|(queue, _)| *queue == outgoing.queue);
            match ensured.filter(|_| result.as_ref().is_err_and(is_missing)) {
                Some((_, Ok(()))) => *result = publish(outgoing).await,
                Some((_, Err(error))) => *result = Err(error.clone()),
                None => {}
            }
        });
        if !ensured.is_empty() {
            join_all(again).await;
        }
        results
    }

    /// Creates `queue` if it is missing. The broker closes the connection if it fails at that, so
    /// the receiver's own connection is not used.
    pub(crate) async fn ensure(&self, queue: QueueRole) -> Result<()> {
        let ensuring =
            async { queue.ensure(self.publisher().await?.connection(), &self.settings).await };
        timeout(ENSURE_TIMEOUT, ensuring).await.unwrap_or_else(|_| {
            let text =
                format!("the broker has not declared `{}` in time", queue.name(&self.settings));
            Err(Error::new(ErrorKind::Timeout, text))
        })
    }

    async fn publisher(&self) -> Result<Arc<Publisher>> {
        let mut slot = self.publisher.lock().await;
        if let Some(publisher) = slot.as_ref().filter(|publisher| !publisher.is_closed()) {
            return Ok(Arc::clone(publisher));
        }
        let publisher =
            Publisher::connect(&self.settings, "copies").await.map_err(as_connection_error)?;
        Ok(Arc::clone(slot.insert(Arc::new(publisher))))
    }
}
