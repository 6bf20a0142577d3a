//! What a receiver publishes: retries, dead letters and notes.

use std::sync::Arc;

use futures_util::future::join_all;
use lapin::BasicProperties;
use tokio::sync::Mutex;
use wirecall_core::{Bytes, Error, ErrorKind, Message, Result, transport::Progress};

use crate::{
    address::Settings,
    error::unconnected,
    publisher::{Publish, Publisher},
    topology::Queue,
    wire,
};

#[derive(Clone)]
pub(crate) struct Outgoing {
    pub(crate) queue: Queue,
    pub(crate) properties: BasicProperties,
    pub(crate) body: Bytes,
}

impl Outgoing {
    pub(crate) fn copy(queue: Queue, message: &Message, progress: Progress) -> Result<Self> {
        let properties = wire::encode_copy(message, progress)?;
        Ok(Self { queue, properties, body: message.body().clone() })
    }
}

/// Publishes through the default exchange, so that a copy reaches no other bound queue.
///
/// It has its own connection, made on first use: in an alarm the broker blocks a connection that
/// publishes, and acks must go on.
pub(crate) struct Copies {
    settings: Arc<Settings>,
    publisher: Mutex<Option<Arc<Publisher>>>,
}

impl Copies {
    pub(crate) fn new(settings: Arc<Settings>) -> Self {
        Self { settings, publisher: Mutex::new(None) }
    }

    /// Publishes each in order, and creates a queue that turns out to be missing.
    pub(crate) async fn store(&self, batch: &[Outgoing]) -> Vec<Result<()>> {
        if batch.is_empty() {
            return Vec::new();
        }
        let publisher = match self.publisher().await {
            Ok(publisher) => publisher,
            Err(error) => return vec![Err(error); batch.len()],
        };
        let publish = |outgoing: &Outgoing| {
            publisher.publish(Box::new(Publish {
                exchange: "".into(),
                routing_key: outgoing.queue.name(&self.settings).into(),
                properties: outgoing.properties.clone(),
                body: outgoing.body.clone(),
            }))
        };
        let mut results = join_all(batch.iter().map(publish)).await;

        let is_missing = |error: &Error| error.kind() == ErrorKind::NotFound;
        let mut ensured = Vec::<(Queue, Result<()>)>::new();
        for (Outgoing { queue, .. }, result) in batch.iter().zip(&results) {
            if result.as_ref().is_err_and(is_missing) && ensured.iter().all(|(q, _)| q != queue) {
                ensured.push((*queue, queue.ensure(publisher.link(), &self.settings).await));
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

    async fn publisher(&self) -> Result<Arc<Publisher>> {
        let mut slot = self.publisher.lock().await;
        if let Some(publisher) = slot.as_ref().filter(|publisher| !publisher.is_closed()) {
            return Ok(Arc::clone(publisher));
        }
        let publisher = Publisher::connect(&self.settings, "copies").await.map_err(unconnected)?;
        Ok(Arc::clone(slot.insert(Arc::new(publisher))))
    }
}
