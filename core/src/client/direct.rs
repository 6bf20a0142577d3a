//! A producer's way to a service.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::{
    Answer, Channel, Dialer, Missed, Producer, Request, Terms, producer::Way, validate::check,
};
use crate::{
    error::{Error, ErrorKind, RemoteFault, Result},
    message::Message,
    telemetry::inject,
};

/// How a direct call is made.
#[derive(Clone, Copy)]
pub(crate) struct Manner {
    pub(crate) is_two_way: bool,
    pub(crate) is_last: bool,
    pub(crate) delay: Duration,
    pub(crate) timeout: Option<Duration>,
}

/// One direct call, with its time limit.
struct Exchange<'a> {
    request: Request<'a>,
    limit: Duration,
    deadline: Instant,
}

impl Producer {
    /// Gives the reply of a two-way call. `answered` gets a fault, and the operation's name.
    pub(crate) async fn call(
        &self,
        message: Message,
        manner: Manner,
        answered: impl FnOnce(Box<RemoteFault>, Option<&str>) -> Error,
    ) -> Result<Option<Message>> {
        let terms = &*self.0.terms;
        let (span, sending) = terms.start(&message);
        let result = async {
            self.check_direct(&message, manner.delay)?;
            let (message, limit) =
                (inject(&span, message), manner.timeout.unwrap_or(terms.timeout));
            let request = Request {
                message: &message,
                answer_within: manner.is_two_way.then_some(limit),
                can_move: matches!(self.0.way, Way::Dialed(_)),
                is_last: manner.is_last,
            };
            let mut exchange = Exchange { request, limit, deadline: Instant::now() + limit };
            let answer = match &self.0.way {
                Way::Dialed(dialer) => exchange.over_any(dialer).await?,
                _ => (exchange.over(self.channel()?).await)
                    .map_err(|(Missed::Unsent(error) | Missed::Failed(error))| error)?,
            };
            answer.transpose().map_err(|fault| answered(fault, message.op()))
        };
        let result = result.instrument(span.clone()).await;
        Terms::end(&span, sending, &result);
        result
    }

    pub(crate) fn post(&self, message: Message, delay: Duration) -> Result<()> {
        let (span, sending) = self.0.terms.start(&message);
        let checked = self.check_direct(&message, delay);
        let result = checked.and_then(|()| self.channel()?.post(&inject(&span, message)));
        Terms::end(&span, sending, &result);
        result
    }

    fn channel(&self) -> Result<&dyn Channel> {
        match &self.0.way {
            Way::Session(channel) => Ok(&**channel),
            _ => Err(Error::new(ErrorKind::Unsupported, "a group calls only its members' clients")),
        }
    }

    fn check_direct(&self, message: &Message, delay: Duration) -> Result<()> {
        if !delay.is_zero() {
            return Err(Error::new(ErrorKind::Unsupported, "only a queue can delay a call"));
        }
        check(message, delay, self.0.terms.max_message_size)
    }
}

impl Exchange<'_> {
    /// Moves on to the next session only with a call of which the last one took nothing.
    async fn over_any(&mut self, dialer: &Dialer) -> Result<Option<Answer>> {
        let (mut current, mut spent) = (dialer.current(), None);
        loop {
            let session = match current.take() {
                Some(session) => session,
                None => {
                    let next =
                        timeout_at(self.deadline, Box::pin(dialer.next(spent.as_ref()))).await;
                    let session = next.map_err(|_| self.unconnected(dialer))??;
                    let left = self.deadline.saturating_duration_since(Instant::now());
                    self.request.answer_within = self.request.answer_within.map(|_| left);
                    session
                }
            };
            match self.over(&*session).await {
                Ok(answer) => return Ok(answer),
                Err(Missed::Failed(error)) => return Err(error),
                Err(Missed::Unsent(_)) => spent = Some(session),
            }
        }
    }

    async fn over(&self, channel: &dyn Channel) -> Result<Option<Answer>, Missed> {
        timeout_at(self.deadline, channel.call(self.request)).await.unwrap_or_else(|_| {
            let (op, limit) = self.shown();
            let what = if self.request.answer_within.is_some() { "answered" } else { "taken" };
            let text = format!("`{op}` was not {what} within {limit}, and may or may not run");
            Err(Missed::Failed(Error::new(ErrorKind::Timeout, text)))
        })
    }

    fn unconnected(&self, dialer: &Dialer) -> Error {
        let (op, limit) = self.shown();
        let why = dialer.error().map_or_else(String::new, |error| format!(": {}", error.text()));
        let text = format!("`{op}` was not sent, as there was no connection within {limit}{why}");
        Error::new(ErrorKind::Timeout, text)
    }

    fn shown(&self) -> (&str, humantime::FormattedDuration) {
        (self.request.message.op().unwrap_or_default(), humantime::format_duration(self.limit))
    }
}
