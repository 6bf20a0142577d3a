//! The settings of a private RabbitMQ node.

use std::time::Duration;

use super::config::Settings;
use super::{RabbitMq, Version};
use crate::node_limit;

/// The settings of a private node, from [`RabbitMq::builder`].
#[derive(Debug)]
#[must_use = "a builder does nothing until it is started"]
pub struct RabbitMqBuilder {
    version: Version,
    settings: Settings,
}

impl RabbitMqBuilder {
    pub(super) fn new(version: Version) -> Self {
        Self { version, settings: Settings::default() }
    }

    /// Adds a line to the end of `rabbitmq.conf`, where it overrides the same key set earlier.
    pub fn config(mut self, line: impl Into<String>) -> Self {
        self.settings.extra_lines.push(line.into());
        self
    }

    /// Closes a channel that leaves a delivery unacknowledged for this long, within a fraction of
    /// a second of the time running out.
    pub fn consumer_timeout(mut self, timeout: Duration) -> Self {
        self.settings.consumer_timeout = Some(timeout);
        self
    }

    /// Starts the node, and waits until it answers.
    ///
    /// Only two private nodes, of any broker, exist at a time, so this may first wait for another
    /// test to finish. A test should hold only one at a time: two tests that each wait for a second
    /// node would deadlock.
    pub async fn start(self) -> RabbitMq {
        RabbitMq::launch(self.version, self.settings, Some(node_limit::take().await)).await
    }
}
