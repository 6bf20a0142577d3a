//! What a receiver publishes: retries and dead letters. Both go to topics of its group's own.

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
    config,
    publisher::Publisher,
    topology::{self, Purpose},
    wire,
};

pub(crate) struct Copies {
    settings: Arc<Settings>,
    link: Mutex<Link>,
}

struct Link {
    publisher: Arc<Publisher>,
    /// The topics that are known to exist.
    topics: HashSet<String>,
}

impl Copies {
    pub(crate) async fn connect(settings: Arc<Settings>) -> Result<Self> {
        Ok(Self { link: Mutex::new(Link::connect(&settings).await?), settings })
    }

    /// A publisher that can send to `topic`, which is created if need be.
    pub(crate) async fn reach(&self, topic: &str, purpose: Purpose) -> Result<Arc<Publisher>> {
        let mut link = self.link.lock().await;
        if link.publisher.is_closed() {
            *link = Link::connect(&self.settings).await?;
        }
        if !link.topics.contains(topic) {
            topology::ensure(&link.publisher, &self.settings, topic, purpose).await?;
            link.topics.insert(topic.to_owned());
        }
        Ok(Arc::clone(&link.publisher))
    }

    /// Stores the copy of each retry and dead letter, in order.
    pub(crate) async fn store(&self, batch: &[&Settlement]) -> Vec<Result<()>> {
        let mut reached = HashMap::new();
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
            let (topic, purpose) = match wait {
                Some(_) => (self.settings.delay_topic(), Purpose::Delay),
                None => (self.settings.dead_letter_topic(source), Purpose::DeadLetters),
            };
            if !reached.contains_key(&topic) {
                reached.insert(topic.clone(), self.reach(&topic, purpose).await);
            }
            let reached = reached[&topic].clone();
            sends.push(async move {
                let publisher = reached?;
                let partition = wait.map(topology::tier_within);
                publisher
                    .publish(topic.into(), partition, wire::encode(message, progress, true))
                    .await
            });
        }
        join_all(sends).await
    }
}

impl Link {
    async fn connect(settings: &Settings) -> Result<Self> {
        let publisher = Publisher::connect(settings, config::copier(settings)).await?;
        Ok(Self { publisher: Arc::new(publisher), topics: HashSet::new() })
    }
}
