//! The untyped client, which passes each call to its backend.

use std::{fmt, sync::Arc, time::Duration};

use super::{
    Call, Channel, ConnectionState, Dialer, ProducerConfig, config::end_send,
    direct::DirectBackend, queue::QueueBackend, validate::validate_direct,
};
use crate::{
    codec::{AnyCodec, Body, SessionCodec},
    error::{Error, ErrorKind, Result},
    message::Message,
    telemetry::inject,
    transport::{Address, Target},
};

/// Sends messages, or makes direct calls, to one address. A generated client wraps a producer: it
/// implements `From<Producer>` and `AsRef<Producer>`.
///
/// Clones share a connection, and concurrent sends are batched. If the connection is lost, the
/// producer reconnects. A send that was in flight then fails, and is not retried automatically.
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
    config: Arc<ProducerConfig>,
    codec: SessionCodec,
    backend: Backend,
}

enum Backend {
    Queue(Box<QueueBackend>),
    Direct(DirectBackend),
}

// The public constructors, `connect` and `builder`, are in the `connect` layer.
impl Producer {
    /// Sends `message` as it is, once the call is awaited.
    pub fn send(&self, message: Message) -> Call {
        Call::one_way(self, None, Ok(message))
    }

    /// Makes a two-way call with `message` as it is, and returns the reply undecoded. A one-way
    /// operation replies with an empty body, once it has run. This needs a direct address.
    pub fn request(&self, message: Message) -> Call<Message> {
        Call::untyped(self, message)
    }

    /// The state of the connection. A producer for a queue reconnects when a send needs it, and
    /// counts as [`Connected`](ConnectionState::Connected) until it is closed.
    pub fn state(&self) -> ConnectionState {
        match &self.0.backend {
            Backend::Queue(queue) => queue.state(),
            Backend::Direct(direct) => direct.state(),
        }
    }

    /// Refuses further calls from this producer and its clones, and waits for the calls in flight.
    /// It fails if they take over 30 seconds. Dropping the last clone does the same in the
    /// background.
    ///
    /// A connection to a queue ends when the last clone is dropped. On a direct address the session
    /// ends now, and `Ok` means that the other end has received every call. A handler must not
    /// await this on its own session: it should use [`Session::close`](crate::Session::close).
    pub async fn close(&self) -> Result<()> {
        let closed = match &self.0.backend {
            Backend::Queue(queue) => queue.close().await,
            Backend::Direct(direct) => direct.close().await,
        };
        closed.map_err(|error| error.at(self.address()))
    }

    /// Connects to a queue.
    pub(crate) async fn for_queue(
        target: Target,
        config: ProducerConfig,
        codec: SessionCodec,
    ) -> Result<Self> {
        let backend = Backend::Queue(Box::new(QueueBackend::connect(target).await?));
        Ok(Self(Arc::new(Inner { config: Arc::new(config), codec, backend })))
    }

    /// A direct client, whose calls use whichever session `dialer` has open.
    pub(crate) fn for_dialer(
        dialer: Dialer,
        config: Arc<ProducerConfig>,
        codec: SessionCodec,
    ) -> Self {
        let backend = Backend::Direct(DirectBackend::Dialer(dialer));
        Self(Arc::new(Inner { config, codec, backend }))
    }

    /// A direct client, whose calls use one session and fail once that has ended.
    pub(crate) fn for_session(
        channel: Arc<dyn Channel>,
        config: Arc<ProducerConfig>,
        codec: SessionCodec,
    ) -> Self {
        let backend = Backend::Direct(DirectBackend::Session(channel));
        Self(Arc::new(Inner { config, codec, backend }))
    }

    /// Creates the queue, if it is missing.
    pub(crate) async fn provision(&self) -> Result<()> {
        self.queue()?.provision().await
    }

    /// Sends to the queue with no validation and no timeout, as a copy of a received message needs.
    pub(crate) async fn send_unchecked(&self, message: Message, delay: Duration) -> Result<()> {
        self.queue()?.send_unchecked(message, delay).await
    }

    /// Queues a one-way call on the producer's session without waiting, for a
    /// [`Group`](super::Group).
    pub(super) fn post(&self, message: Message, delay: Duration) -> Result<()> {
        let (span, pending) = self.config().start_send(&message);
        let valid = validate_direct(&message, delay, self.config().max_message_size);
        let result = valid.and_then(|()| match &self.0.backend {
            Backend::Direct(DirectBackend::Session(channel)) => {
                channel.post(&inject(&span, message))
            }
            _ => Err(Error::new(ErrorKind::Unsupported, "a group calls only its members' clients")),
        });
        end_send(&span, pending, &result);
        result
    }

    pub(super) fn is_direct(&self) -> bool {
        matches!(self.0.backend, Backend::Direct(_))
    }

    pub(super) fn queue(&self) -> Result<&QueueBackend> {
        match &self.0.backend {
            Backend::Queue(queue) => Ok(queue),
            Backend::Direct(_) => Err(self.address().error("this needs a queue")),
        }
    }

    pub(super) fn direct(&self) -> Result<&DirectBackend> {
        match &self.0.backend {
            Backend::Direct(direct) => Ok(direct),
            Backend::Queue(_) => Err(self.address().error("this needs a direct address")),
        }
    }

    pub(super) fn config(&self) -> &ProducerConfig {
        &self.0.config
    }

    pub(super) fn address(&self) -> &Address {
        &self.0.config.address
    }

    pub(crate) fn codec(&self) -> Option<&dyn AnyCodec> {
        self.0.codec.as_deref()
    }

    pub(super) fn shared_codec(&self) -> &SessionCodec {
        &self.0.codec
    }

    /// The body of a reply, ready to be decoded with this producer's codec.
    pub(super) fn body_of<'a>(&'a self, reply: &'a Message) -> Body<'a> {
        Body::new(reply.body(), reply.content_type(), self.0.codec.as_slice())
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Producer").field(self.address()).finish()
    }
}
