//! The untyped client. [`storing`] is its way to a queue, and [`calling`] its way to a service.

mod builder;
mod calling;
mod check;
mod storing;

use std::{fmt, sync::Arc, time::Duration};

pub use builder::ProducerBuilder;
pub(crate) use calling::Manner;
use tracing::Span;

use crate::{
    Call, ConnectionState, Message, Result,
    codec::{AnyCodec, Body},
    direct::{Channel, Dialer, SessionCodec},
    link::Link,
    target::Target,
    telemetry::{SendMeters, Sending, Spans, record_error},
    transport::Address,
};

pub(crate) const DEFAULT_MAX_MESSAGE_SIZE: usize = 16 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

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
pub struct Producer(Arc<Inner>);

struct Inner {
    terms: Arc<Terms>,
    codec: SessionCodec,
    way: Way,
}

enum Way {
    Queue(Box<(Target, Link)>),
    Dialed(Dialer),
    Session(Arc<dyn Channel>),
}

/// What all the producers of one address share. An endpoint has one for each session.
pub(crate) struct Terms {
    address: Address,
    spans: Spans,
    meters: Option<SendMeters>,
    timeout: Duration,
    max_message_size: usize,
}

impl Terms {
    fn new(address: Address, timeout: Duration, max_message_size: usize) -> Self {
        let (spans, meters) = (Spans::new(&address), SendMeters::new(&address));
        Self { address, spans, meters, timeout, max_message_size }
    }

    pub(crate) fn for_callbacks(address: Address, max_message_size: usize) -> Self {
        Self::new(address, DEFAULT_TIMEOUT, max_message_size)
    }

    fn start(&self, message: &Message) -> (Span, Option<Sending<'_>>) {
        (self.spans.send(message), self.meters.as_ref().map(SendMeters::start))
    }

    fn end<T>(span: &Span, sending: Option<Sending<'_>>, result: &Result<T>) {
        if let Some(sending) = sending {
            sending.end(result.is_ok());
        }
        if let Err(error) = result {
            record_error(span, error);
        }
    }
}

impl Producer {
    /// Connects with the default settings.
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        Self::builder(address).connect().await
    }

    /// Starts on a producer with other settings.
    pub fn builder(address: impl AsRef<str>) -> ProducerBuilder {
        ProducerBuilder::new(address.as_ref())
    }

    /// Sends `message` as it is, once the call is awaited.
    pub fn send(&self, message: Message) -> Call {
        Call::one_way(self, None, Ok(message))
    }

    /// Makes a two-way call with `message` as it is, and gives the reply undecoded. A one-way
    /// operation replies with an empty body, once it has run. This needs a direct address.
    pub fn request(&self, message: Message) -> Call<Message> {
        Call::untyped(self, message)
    }

    /// Where its connection stands. A queue's producer connects as each send needs, and is always
    /// [`Connected`](ConnectionState::Connected).
    pub fn state(&self) -> ConnectionState {
        match &self.0.way {
            Way::Dialed(dialer) => dialer.state(),
            Way::Session(channel) if channel.is_closed() => ConnectionState::Closed,
            Way::Session(_) | Way::Queue(_) => ConnectionState::Connected,
        }
    }

    /// Ends a direct client, for all of its clones, once the calls that are under way have finished.
    /// Dropping the last clone does the same in the background. A queue's producer is left as it is.
    ///
    /// `Ok` means that the other end has taken every call of the last session. It is an error if
    /// that session was lost, or if its calls take over 30 seconds. A handler must not wait for this
    /// on its own session, and has [`Session::close`](crate::Session::close) for that.
    pub async fn close(&self) -> Result<()> {
        let closed = match &self.0.way {
            Way::Queue(_) => Ok(()),
            Way::Dialed(dialer) => dialer.close().await,
            Way::Session(channel) => {
                channel.close();
                channel.closed().await
            }
        };
        closed.map_err(|error| error.at(self.address()))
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
