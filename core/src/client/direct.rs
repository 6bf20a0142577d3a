//! The backend of a producer that makes direct calls.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::{
    Answer, Channel, ConnectionState, Dialer, Missed, ProducerConfig, Request, config::end_send,
    validate::validate_direct,
};
use crate::{
    error::{Error, ErrorKind, RemoteFault, Result},
    message::Message,
    telemetry::inject,
};

pub(super) enum DirectBackend {
    /// A client that opens its own sessions, and reconnects.
    Dialer(Dialer),
    /// A client that is tied to one session.
    Session(Arc<dyn Channel>),
}

/// How a direct call is made.
#[derive(Clone, Copy)]
pub(super) struct CallOptions {
    pub(super) is_two_way: bool,
    pub(super) ends_session: bool,
    pub(super) delay: Duration,
    /// Overrides the producer's timeout.
    pub(super) timeout: Option<Duration>,
}

/// One direct call, with its timeout.
struct PendingCall<'a> {
    request: Request<'a>,
    limit: Duration,
    deadline: Instant,
}

impl DirectBackend {
    pub(super) fn state(&self) -> ConnectionState {
        match self {
            Self::Dialer(dialer) => dialer.state(),
            Self::Session(channel) if channel.is_closed() => ConnectionState::Closed,
            Self::Session(_) => ConnectionState::Connected,
        }
    }

    pub(super) async fn close(&self) -> Result<()> {
        match self {
            Self::Dialer(dialer) => dialer.close().await,
            Self::Session(channel) => {
                channel.close();
                channel.closed().await
            }
        }
    }

    /// Makes a call, and returns the reply if it is two-way. If the other end answers with a fault,
    /// `to_error` gets that fault and the operation's name.
    pub(super) async fn call(
        &self,
        config: &ProducerConfig,
        message: Message,
        options: CallOptions,
        to_error: impl FnOnce(Box<RemoteFault>, Option<&str>) -> Error,
    ) -> Result<Option<Message>> {
        let (span, pending) = config.start_send(&message);
        let result = async {
            validate_direct(&message, options.delay, config.max_message_size)?;
            let message = inject(&span, message);
            let limit = options.timeout.unwrap_or(config.timeout);
            let request = Request {
                message: &message,
                answer_within: options.is_two_way.then_some(limit),
                can_move: matches!(self, Self::Dialer(_)),
                is_last: options.ends_session,
            };
            let mut call = PendingCall { request, limit, deadline: Instant::now() + limit };
            let answer = match self {
                Self::Dialer(dialer) => call.send_via(dialer).await?,
                Self::Session(channel) => (call.send_on(&**channel).await)
                    .map_err(|(Missed::Unsent(error) | Missed::Failed(error))| error)?,
            };
            answer.transpose().map_err(|fault| to_error(fault, message.op()))
        };
        let result = result.instrument(span.clone()).await;
        end_send(&span, pending, &result);
        result
    }
}

impl PendingCall<'_> {
    /// Sends on the dialer's session. The call is tried on the next session only if no part of it
    /// was sent.
    async fn send_via(&mut self, dialer: &Dialer) -> Result<Option<Answer>> {
        let (mut current, mut failed) = (dialer.current(), None);
        loop {
            let session = match current.take() {
                Some(session) => session,
                None => {
                    let next =
                        timeout_at(self.deadline, Box::pin(dialer.next_session(failed.as_ref())))
                            .await;
                    let session = next.map_err(|_| self.no_connection_error(dialer))??;
                    let left = self.deadline.saturating_duration_since(Instant::now());
                    self.request.answer_within = self.request.answer_within.map(|_| left);
                    session
                }
            };
            match self.send_on(&*session).await {
                Ok(answer) => return Ok(answer),
                Err(Missed::Failed(error)) => return Err(error),
                Err(Missed::Unsent(_)) => failed = Some(session),
            }
        }
    }

    async fn send_on(&self, channel: &dyn Channel) -> Result<Option<Answer>, Missed> {
        timeout_at(self.deadline, channel.call(self.request)).await.unwrap_or_else(|_| {
            let (op, limit) = self.op_and_timeout();
            let what = if self.request.answer_within.is_some() { "answered" } else { "taken" };
            let text = format!("`{op}` was not {what} within {limit}, and may or may not run");
            Err(Missed::Failed(Error::new(ErrorKind::Timeout, text)))
        })
    }

    fn no_connection_error(&self, dialer: &Dialer) -> Error {
        let (op, limit) = self.op_and_timeout();
        let why =
            dialer.last_error().map_or_else(String::new, |error| format!(": {}", error.text()));
        let text = format!("`{op}` was not sent, as there was no connection within {limit}{why}");
        Error::new(ErrorKind::Timeout, text)
    }

    fn op_and_timeout(&self) -> (&str, humantime::FormattedDuration) {
        (self.request.message.op().unwrap_or_default(), humantime::format_duration(self.limit))
    }
}
