//! The untyped client.

use std::{fmt, sync::Arc, time::Duration};

use tracing::Span;

use super::{Channel, ConnectionState, Dialer, queue::Queue};
use crate::{
    codec::{AnyCodec, Body, SessionCodec},
    error::Result,
    message::Message,
    telemetry::{SendMetrics, Sending, Spans, record_error},
    transport::Address,
};

pub(crate) const DEFAULT_MAX_MESSAGE_SIZE: usize = 16 << 20;
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Sends messages, or makes direct calls, to one address. A generated client wraps one, converts
/// from one, and lends it through `AsRef`.
///
/// Clones share a connection, and concurrent sends are batched. A lost connection is made anew. A
/// send that was under way fails, and is never repeated behind the caller's back.
///
/// ```no_run
/// # use wirecall_core::{Message, Producer};
/// # async fn send() -> wirecall_core::Result<()> {
/// let producer = Producer::connect("net.amqp://localhost/orders").await?;
/// producer.send(Message::new(r#"{"id":7}"#).with_op("Orders.cancel")).key("customer-7").await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Producer(pub(super) Arc<Inner>);

pub(super) struct Inner {
    pub(super) terms: Arc<Terms>,
    pub(super) codec: SessionCodec,
    pub(super) way: Way,
}

pub(super) enum Way {
    Queue(Box<Queue>),
    Dialed(Dialer),
    Session(Arc<dyn Channel>),
}

/// What all the producers of one address share. An endpoint has one for each session.
pub(crate) struct Terms {
    address: Address,
    spans: Spans,
    meters: Option<SendMetrics>,
    pub(super) timeout: Duration,
    pub(super) max_message_size: usize,
}

impl Terms {
    pub(crate) fn new(address: Address, timeout: Duration, max_message_size: usize) -> Self {
        let (spans, meters) = (Spans::new(&address), SendMetrics::new(&address));
        Self { address, spans, meters, timeout, max_message_size }
    }

    pub(crate) fn for_callbacks(address: Address, max_message_size: usize) -> Self {
        Self::new(address, DEFAULT_TIMEOUT, max_message_size)
    }

    pub(super) fn start(&self, message: &Message) -> (Span, Option<Sending<'_>>) {
        (self.spans.send(message), self.meters.as_ref().map(SendMetrics::start))
    }

    pub(super) fn end<T>(span: &Span, sending: Option<Sending<'_>>, result: &Result<T>) {
        if let Some(sending) = sending {
            sending.end(result.is_ok());
        }
        if let Err(error) = result {
            record_error(span, error);
        }
    }
}

impl Producer {
    /// Where its connection stands. A queue's producer connects as each send needs, and counts as
    /// [`Connected`](ConnectionState::Connected) until it is closed.
    pub fn state(&self) -> ConnectionState {
        match &self.0.way {
            Way::Dialed(dialer) => dialer.state(),
            Way::Session(channel) if channel.is_closed() => ConnectionState::Closed,
            Way::Queue(queue) if queue.is_closed() => ConnectionState::Closed,
            Way::Session(_) | Way::Queue(_) => ConnectionState::Connected,
        }
    }

    /// Refuses further calls, for all of its clones, and waits for those that are under way. It is an
    /// error if they take over 30 seconds. Dropping the last clone does the same in the background.
    ///
    /// A queue's connection ends with the last clone. On a direct address the session ends now, and
    /// `Ok` means that the other end has taken every call of it. A handler must not wait for this on
    /// its own session, and has [`Session::close`](crate::Session::close) for that.
    pub async fn close(&self) -> Result<()> {
        let closed = match &self.0.way {
            Way::Queue(queue) => queue.close().await,
            Way::Dialed(dialer) => dialer.close().await,
            Way::Session(channel) => {
                channel.close();
                channel.closed().await
            }
        };
        closed.map_err(|error| error.at(self.address()))
    }

    pub(crate) fn dialing(dialer: Dialer, terms: Arc<Terms>, codec: SessionCodec) -> Self {
        Self(Arc::new(Inner { terms, codec, way: Way::Dialed(dialer) }))
    }

    pub(crate) fn over(channel: Arc<dyn Channel>, terms: Arc<Terms>, codec: SessionCodec) -> Self {
        Self(Arc::new(Inner { terms, codec, way: Way::Session(channel) }))
    }

    pub(crate) fn is_direct(&self) -> bool {
        !matches!(self.0.way, Way::Queue(_))
    }

    pub(crate) fn address(&self) -> &Address {
        &self.0.terms.address
    }

    pub(crate) fn codec(&self) -> Option<&dyn AnyCodec> {
        self.0.codec.as_deref()
    }

    pub(crate) fn shared_codec(&self) -> &SessionCodec {
        &self.0.codec
    }

    pub(crate) fn body_of<'a>(&'a self, reply: &'a Message) -> Body<'a> {
        Body::new(reply.body(), reply.content_type(), self.0.codec.as_slice())
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Producer").field(self.address()).finish()
    }
}
