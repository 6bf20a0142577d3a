//! Publishes a receiver's retries and dead letters, as copies in its group's delay and dead-letter
//! topics.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use futures_util::future::join_all;
use tokio::sync::Mutex;
use wirecall_core::{
    Result,
    transport::{Progress, Settlement},
};

use crate::{
    Record,
    address::Settings,
    client::config,
    sender::Publisher,
    topology::{self, TopicKind},
    wire,
};

pub(super) struct Republisher {
    settings: Arc<Settings>,
    connection: Mutex<Connection>,
}

struct Connection {
    publisher: Arc<Publisher>,
    /// The topics that are known to exist.
    topics: HashSet<String>,
}

impl Republisher {
    pub(super) async fn connect(settings: Arc<Settings>) -> Result<Self> {
        Ok(Self { connection: Mutex::new(Connection::connect(&settings).await?), settings })
    }

    /// Returns a publisher that can send to `topic`, and creates the topic if it is missing.
    pub(super) async fn ensure_topic(
        &self,
        topic: &str,
        kind: TopicKind,
    ) -> Result<Arc<Publisher>> {
        let mut connection = self.connection.lock().await;
        if connection.publisher.is_closed() {
            *connection = Connection::connect(&self.settings).await?;
        }
        if !connection.topics.contains(topic) {
            topology::ensure(&connection.publisher, &self.settings, topic, kind).await?;
            connection.topics.insert(topic.to_owned());
        }
        Ok(Arc::clone(&connection.publisher))
    }

    /// Publishes the copy for each retry and dead letter, in order, and returns a result for each.
    pub(super) async fn publish(&self, batch: &[&Settlement]) -> Vec<Result<()>> {
        let mut publishers = HashMap::new();
        let mut sends = Vec::new();
        for settlement in batch {
            let (message, progress, wait) = match settlement {
                Settlement::Retry { message, attempts, wait, .. } => {
                    (message, Progress::after(*attempts, *wait), Some(*wait))
                }
                Settlement::DeadLetter { copy, .. } => (copy, Progress::default(), None),
                _ => unreachable!("only these need a copy"),
            };
            // A redriven message may have begun in any topic.
            let record = message.properties().filter(|_| self.settings.is_pattern());
            let source = record.map_or(&*self.settings.topic, Record::topic);
            let (topic, kind) = match wait {
                Some(_) => (self.settings.delay_topic(), TopicKind::Delay),
                None => (self.settings.dead_letter_topic(source), TopicKind::DeadLetters),
            };
            if !publishers.contains_key(&topic) {
                publishers.insert(topic.clone(), self.ensure_topic(&topic, kind).await);
            }
            let publisher = publishers[&topic].clone();
            sends.push(async move {
                let publisher = publisher?;
                let partition = wait.map(topology::tier_for);
                publisher
                    .publish(topic.into(), partition, wire::encode(message, progress, true))
                    .await
            });
        }
        join_all(sends).await
    }
}

impl Connection {
    async fn connect(settings: &Settings) -> Result<Self> {
        let publisher = Publisher::connect(settings, config::republisher(settings)).await?;
        Ok(Self { publisher: Arc::new(publisher), topics: HashSet::new() })
    }
}
