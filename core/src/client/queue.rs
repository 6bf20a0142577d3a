//! The backend of a producer that sends to a queue.

use std::time::Duration;

use tokio::{task::consume_budget, time::timeout};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::{
    ConnectionState, DEFAULT_TIMEOUT, ProducerConfig, config::end_send, dialer::closed_error,
    reconnect::ReconnectingSender, validate::validate,
};
use crate::{
    error::{Error, ErrorKind, Result},
    message::Message,
    telemetry::inject,
    transport::{Extent, Target},
};

pub(super) struct QueueBackend {
    target: Target,
    sender: ReconnectingSender,
    /// The sends in flight. The tracker is closed when the producer is.
    sends: TaskTracker,
}

impl QueueBackend {
    pub(super) async fn connect(target: Target) -> Result<Self> {
        let sender = ReconnectingSender::new(target.sender().await?);
        Ok(Self { target, sender, sends: TaskTracker::new() })
    }

    pub(super) fn state(&self) -> ConnectionState {
        if self.sends.is_closed() { ConnectionState::Closed } else { ConnectionState::Connected }
    }

    pub(super) async fn close(&self) -> Result<()> {
        self.sends.close();
        // A send's own timeout does not fire if its caller has stopped polling it.
        timeout(DEFAULT_TIMEOUT, self.sends.wait()).await.map_err(|_| {
            let text = format!("some sends were still under way after {DEFAULT_TIMEOUT:?}");
            Error::new(ErrorKind::Timeout, text)
        })
    }

    pub(super) async fn provision(&self) -> Result<()> {
        self.target.provision(Extent::Queue).await
    }

    /// Validates and sends a message, and waits for the broker to confirm it. `limit` overrides the
    /// timeout in `config`.
    pub(super) async fn send(
        &self,
        config: &ProducerConfig,
        mut message: Message,
        delay: Duration,
        limit: Option<Duration>,
    ) -> Result<()> {
        message.ensure_id();
        // The token is taken before validation, so that `close` either waits for this send or makes
        // the validation refuse it.
        let _in_flight = self.sends.token();
        let limit = limit.unwrap_or(config.timeout);
        let (span, pending) = config.start_send(&message);
        let result = match self.validate(&message, delay, config.max_message_size) {
            Ok(()) => {
                // Trace headers are added after validation, so they do not count against the
                // limits.
                let sending =
                    self.send_unchecked(inject(&span, message), delay).instrument(span.clone());
                timeout(limit, sending).await.unwrap_or_else(|_| Err(self.timeout_error(limit)))
            }
            Err(error) => Err(error.at(&self.target.address)),
        };
        end_send(&span, pending, &result);
        // A loop of sends that never wait must still let other tasks run.
        consume_budget().await;
        result
    }

    /// Sends with no validation and no timeout.
    pub(super) async fn send_unchecked(&self, message: Message, delay: Duration) -> Result<()> {
        let sent = match self.sender.ready() {
            Some(sender) => sender.send(message, delay).await,
            None => Box::pin(self.sender.reconnect_and_send(&self.target, message, delay)).await,
        };
        sent.map_err(|error| error.at(&self.target.address))
    }

    fn validate(&self, message: &Message, delay: Duration, max_size: usize) -> Result<()> {
        if self.sends.is_closed() {
            return Err(closed_error());
        }
        if self.target.capabilities.refuses_delays && !delay.is_zero() {
            let text = "this kind of queue cannot delay one message; use another for this one";
            return Err(Error::new(ErrorKind::Unsupported, text));
        }
        validate(message, delay, max_size)
    }

    fn timeout_error(&self, limit: Duration) -> Error {
        let limit = humantime::format_duration(limit);
        let why = self.sender.last_error().map_or_else(
            || "it may be overloaded, or short of memory or disk".to_owned(),
            |error| error.text().to_owned(),
        );
        let text = format!("the broker did not confirm the message within {limit}: {why}");
        Error::new(ErrorKind::Timeout, text).at(&self.target.address)
    }
}
