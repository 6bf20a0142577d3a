//! Sends messages that only one group receives, through that group's delay topic.

use std::{sync::Arc, time::Duration};

use wirecall_core::{
    Error, ErrorKind, Message, Result,
    transport::{Progress, Sender, async_trait},
};

use crate::{
    Record,
    address::Settings,
    client::config,
    sender::Publisher,
    topology::{self, TopicKind},
    wire,
};

type TopicMatcher = Box<dyn Fn(&str) -> bool + Send + Sync>;

pub(super) struct GroupSender {
    topic: Arc<str>,
    pattern: Option<TopicMatcher>,
    publisher: Publisher,
}

impl GroupSender {
    pub(super) async fn connect(settings: &Settings) -> Result<Self> {
        let pattern =
            settings.is_pattern().then_some(Box::new(settings.topic_matcher()?) as TopicMatcher);
        let publisher = Publisher::connect(settings, config::republisher(settings)).await?;
        let topic = settings.delay_topic();
        topology::ensure(&publisher, settings, &topic, TopicKind::Delay).await?;
        Ok(Self { topic: topic.into(), pattern, publisher })
    }
}

#[async_trait]
impl Sender for GroupSender {
    async fn send(&self, message: Message, delay: Duration) -> Result<()> {
        // If a message from another topic failed again, it would go to a dead-letter topic that the
        // pattern's admin does not read.
        if let Some(matches) = &self.pattern
            && !message.properties().map(Record::topic).is_some_and(matches)
        {
            let text = "it is from none of the pattern's topics; redrive it to a topic's address";
            return Err(Error::new(ErrorKind::InvalidMessage, text));
        }
        let record = wire::encode(&message, Progress::after(0, delay), true);
        let tier = topology::tier_for(delay);
        self.publisher.publish(Arc::clone(&self.topic), Some(tier), record).await
    }

    fn is_closed(&self) -> bool {
        self.publisher.is_closed()
    }
}
