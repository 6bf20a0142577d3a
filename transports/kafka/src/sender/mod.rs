//! The sending side: [`KafkaSender`], and the [`Publisher`] that every producer in this crate uses.

mod deadline;
mod publisher;

use std::{sync::Arc, time::Duration};

use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Progress, Sender, async_trait, header},
};

pub(crate) use self::publisher::Publisher;
use crate::{address::Settings, client::config, topology, wire};

pub(crate) struct KafkaSender {
    topic: Arc<str>,
    max_record_size: usize,
    publisher: Publisher,
}

impl KafkaSender {
    pub(crate) async fn connect(settings: Arc<Settings>) -> Result<Self> {
        Ok(Self {
            publisher: Publisher::connect(&settings, config::producer(&settings)).await?,
            topic: settings.topic.as_str().into(),
            max_record_size: settings.max_record_size(),
        })
    }
}

#[async_trait]
impl Sender for KafkaSender {
    /// A delayed message goes to the topic at once, with its due time, since a producer cannot know
    /// the groups. Each group's workers move it to their own delay topic.
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        let is_dead_letter = message.header(header::FAULT).is_some();
        let record = wire::encode(&message, Progress::after(0, delay), is_dead_letter);
        let sent = self.publisher.publish(Arc::clone(&self.topic), None, record).await;
        sent.map_err(|error| match error.kind() {
            ErrorKind::NotFound => topology::missing(&self.topic),
            ErrorKind::TooLarge => {
                let text = format!(
                    "{error}; with its key and headers a record can have {} bytes \
                     (`message.max.bytes`), and its topic may allow fewer",
                    self.max_record_size
                );
                Error::new(ErrorKind::TooLarge, text)
            }
            _ => error,
        })
    }

    fn is_closed(&self) -> bool {
        self.publisher.is_closed()
    }
}
