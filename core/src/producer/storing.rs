//! A producer's way to a queue.

use std::time::Duration;

use tokio::{task::consume_budget, time::timeout};
use tracing::Instrument;

use super::{Producer, Terms, Way, check::check};
use crate::{
    Error, ErrorKind, Message, Result, link::Link, target::Target, telemetry::inject,
    transport::Extent,
};

impl Producer {
    fn queue(&self) -> Result<&(Target, Link)> {
        match &self.0.way {
            Way::Queue(queue) => Ok(queue),
            _ => Err(self.address().error("this needs a queue")),
        }
    }

    pub(crate) async fn provision(&self) -> Result<()> {
        self.queue()?.0.provision(Extent::Queue).await
    }

    pub(crate) async fn check_and_store(
        &self,
        mut message: Message,
        delay: Duration,
        limit: Option<Duration>,
    ) -> Result<()> {
        message.ensure_id();
        let terms = &*self.0.terms;
        let limit = limit.unwrap_or(terms.timeout);
        let (span, sending) = terms.start(&message);
        let result = match check(&message, delay, terms.max_message_size) {
            Ok(()) => {
                // After the check, so that tracing takes nothing from the caller's limits.
                let storing = self.store(inject(&span, message), delay).instrument(span.clone());
                timeout(limit, storing).await.unwrap_or_else(|_| Err(self.unconfirmed(limit)))
            }
            Err(error) => Err(error.at(self.address())),
        };
        Terms::end(&span, sending, &result);
        // A loop of sends that never wait must still let other tasks run.
        consume_budget().await;
        result
    }

    /// Sends with no checks and no time limit, as a copy of a received message needs.
    pub(crate) async fn store(&self, message: Message, delay: Duration) -> Result<()> {
        let (target, link) = self.queue()?;
        let stored = match link.ready() {
            Some(sender) => sender.send(message, delay).await,
            None => Box::pin(link.send_in_turn(target, message, delay)).await,
        };
        stored.map_err(|error| error.at(self.address()))
    }

    fn unconfirmed(&self, limit: Duration) -> Error {
        let limit = humantime::format_duration(limit);
        let why = self.queue().ok().and_then(|(_, link)| link.outage()).map_or_else(
            || "it may be overloaded, or short of memory or disk".to_owned(),
            |error| error.text().to_owned(),
        );
        let text = format!("the broker did not confirm the message within {limit}: {why}");
        Error::new(ErrorKind::Timeout, text).at(self.address())
    }
}
