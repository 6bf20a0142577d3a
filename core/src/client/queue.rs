//! A producer's way to a queue.

use std::{sync::Arc, time::Duration};

use tokio::{task::consume_budget, time::timeout};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::{
    DEFAULT_TIMEOUT, Producer, Terms,
    dialer::closed,
    producer::{Inner, Way},
    reconnect::Link,
    validate::check,
};
use crate::{
    codec::SessionCodec,
    error::{Error, ErrorKind, Result},
    message::Message,
    telemetry::inject,
    transport::{Extent, Target},
};

pub(super) struct Queue {
    target: Target,
    link: Link,
    sends: TaskTracker,
}

impl Queue {
    pub(super) fn is_closed(&self) -> bool {
        self.sends.is_closed()
    }

    pub(super) async fn close(&self) -> Result<()> {
        self.sends.close();
        // A send's own time limit does not end one that its caller has stopped polling.
        timeout(DEFAULT_TIMEOUT, self.sends.wait()).await.map_err(|_| {
            let text = format!("some sends were still under way after {DEFAULT_TIMEOUT:?}");
            Error::new(ErrorKind::Timeout, text)
        })
    }

    fn check(&self, message: &Message, delay: Duration, max_size: usize) -> Result<()> {
        if self.is_closed() {
            return Err(closed());
        }
        if self.target.capabilities.refuses_delays && !delay.is_zero() {
            let text = "this kind of queue cannot delay one message; use another for this one";
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        check(message, delay, max_size)
    }
}

impl Producer {
    pub(crate) async fn to_queue(
        target: Target,
        terms: Terms,
        codec: SessionCodec,
    ) -> Result<Self> {
        let link = Link::new(target.sender().await?);
        let way = Way::Queue(Box::new(Queue { target, link, sends: TaskTracker::new() }));
        Ok(Self(Arc::new(Inner { terms: Arc::new(terms), codec, way })))
    }

    fn queue(&self) -> Result<&Queue> {
        match &self.0.way {
            Way::Queue(queue) => Ok(queue),
            _ => Err(self.address().error("this needs a queue")),
        }
    }

    pub(crate) async fn provision(&self) -> Result<()> {
        self.queue()?.target.provision(Extent::Queue).await
    }

    pub(crate) async fn check_and_store(
        &self,
        mut message: Message,
        delay: Duration,
        limit: Option<Duration>,
    ) -> Result<()> {
        message.ensure_id();
        let (queue, terms) = (self.queue()?, &*self.0.terms);
        // Before the check, so that a close either waits for this send or has it refused.
        let _under_way = queue.sends.token();
        let limit = limit.unwrap_or(terms.timeout);
        let (span, sending) = terms.start(&message);
        let result = match queue.check(&message, delay, terms.max_message_size) {
            Ok(()) => {
                // After the check, so that tracing takes nothing from the caller's limits.
                let storing =
                    self.send_unchecked(inject(&span, message), delay).instrument(span.clone());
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
    pub(crate) async fn send_unchecked(&self, message: Message, delay: Duration) -> Result<()> {
        let Queue { target, link, .. } = self.queue()?;
        let stored = match link.ready() {
            Some(sender) => sender.send(message, delay).await,
            None => Box::pin(link.send_in_turn(target, message, delay)).await,
        };
        stored.map_err(|error| error.at(self.address()))
    }

    fn unconfirmed(&self, limit: Duration) -> Error {
        let limit = humantime::format_duration(limit);
        let why = self.queue().ok().and_then(|queue| queue.link.outage()).map_or_else(
            || "it may be overloaded, or short of memory or disk".to_owned(),
            |error| error.text().to_owned(),
        );
        let text = format!("the broker did not confirm the message within {limit}: {why}");
        Error::new(ErrorKind::Timeout, text).at(self.address())
    }
}
