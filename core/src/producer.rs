use std::{fmt, sync::Arc, time::Duration};

use tokio::{task::consume_budget, time::timeout};
use tracing::Instrument;

use crate::{
    Call, Error, ErrorKind, Message, Result,
    codec::AnyCodec,
    link::Link,
    target::Target,
    telemetry::{SendMeters, Spans, inject, record_error},
    transport::{Address, MAX_WAIT, header},
};

pub(crate) const DEFAULT_MAX_MESSAGE_SIZE: usize = 16 << 20;
/// The most bytes of id, operation, key and headers together.
const MAX_METADATA: usize = 64 << 10;
/// The most bytes of an id, an operation, a content type or a header's name.
const MAX_NAME: usize = 255;

/// Sends messages to one address. A generated client wraps one, and converts from one.
///
/// Clones share a connection, and concurrent sends are batched. A lost connection is made anew by
/// the next send. A send that was under way fails, and is never repeated behind the caller's back.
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
    target: Target,
    link: Link,
    spans: Spans,
    meters: Option<SendMeters>,
    codec: Option<Arc<dyn AnyCodec>>,
    timeout: Duration,
    max_message_size: usize,
}

impl Producer {
    /// Connects with the default settings.
    pub async fn connect(address: impl AsRef<str>) -> Result<Self> {
        Self::builder(address).connect().await
    }

    /// Starts on a producer with other settings.
    pub fn builder(address: impl AsRef<str>) -> ProducerBuilder {
        ProducerBuilder {
            address: address.as_ref().to_owned(),
            codec: None,
            timeout: Duration::from_secs(30),
            max_message_size: DEFAULT_MAX_MESSAGE_SIZE,
        }
    }

    /// Sends `message` as it is, once the call is awaited.
    pub fn send(&self, message: Message) -> Call {
        Call::one_way(self, message)
    }

    pub(crate) fn target(&self) -> &Target {
        &self.0.target
    }

    pub(crate) fn address(&self) -> &Address {
        &self.0.target.address
    }

    pub(crate) fn codec(&self) -> Option<&dyn AnyCodec> {
        self.0.codec.as_deref()
    }

    pub(crate) async fn check_and_store(
        &self,
        mut message: Message,
        delay: Duration,
    ) -> Result<()> {
        message.ensure_id();
        let span = self.0.spans.send(&message);
        let sending = self.0.meters.as_ref().map(SendMeters::start);
        let result = match check(&message, delay, self.0.max_message_size) {
            Ok(()) => {
                // After the check, so that tracing takes nothing from the caller's limits.
                let storing = self.store(inject(&span, message), delay).instrument(span.clone());
                timeout(self.0.timeout, storing).await.unwrap_or_else(|_| Err(self.timed_out()))
            }
            Err(error) => Err(error.at(self.address())),
        };
        if let Some(sending) = sending {
            sending.end(result.is_ok());
        }
        if let Err(error) = &result {
            record_error(&span, error);
        }
        // A loop of sends that never wait must still let other tasks run.
        consume_budget().await;
        result
    }

    /// Sends with no checks and no time limit, as a copy of a received message needs.
    pub(crate) async fn store(&self, message: Message, delay: Duration) -> Result<()> {
        let stored = match self.0.link.ready() {
            Some(sender) => sender.send(message, delay).await,
            None => Box::pin(self.0.link.send_in_turn(&self.0.target, message, delay)).await,
        };
        stored.map_err(|error| error.at(self.address()))
    }

    fn timed_out(&self) -> Error {
        let limit = humantime::format_duration(self.0.timeout);
        let why = self.0.link.outage().map_or_else(
            || "it may be overloaded, or short of memory or disk".to_owned(),
            |error| error.text().to_owned(),
        );
        let text = format!("the broker did not confirm the message within {limit}: {why}");
        Error::new(ErrorKind::Timeout, text).at(self.address())
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Producer").field(self.address()).finish()
    }
}

/// Refuses what some transport could not carry, so that changing the address changes nothing.
fn check(message: &Message, delay: Duration, max_size: usize) -> Result<()> {
    let too_large = |what, size, limit| {
        let text = format!("{what} {size} bytes, and the limit is {limit}");
        Err(Error::new(ErrorKind::TooLarge, text))
    };
    let invalid = |text: String| Err(Error::new(ErrorKind::InvalidMessage, text));

    if message.body().len() > max_size {
        return too_large("the body has", message.body().len(), max_size);
    }
    if message.metadata_size() > MAX_METADATA {
        return too_large("the key and headers have", message.metadata_size(), MAX_METADATA);
    }
    let fields =
        [("id", message.id()), ("operation", message.op()), ("type", message.content_type())];
    for (field, value) in fields {
        if value.is_some_and(|value| value.len() > MAX_NAME) {
            return invalid(format!("the message's {field} is longer than {MAX_NAME} bytes"));
        }
    }
    for (name, _) in message.headers() {
        if name.is_empty() || name.len() > MAX_NAME {
            return invalid(format!("a header's name must have 1 to {MAX_NAME} bytes"));
        }
        if name == header::ATTEMPTS || name == header::DUE {
            return invalid(format!("the header `{name}` is wirecall's own; use another name"));
        }
    }
    if delay > MAX_WAIT {
        return invalid("a delay can be 365 days at most".into());
    }
    Ok(())
}

/// The settings of a [`Producer`].
#[must_use]
pub struct ProducerBuilder {
    address: String,
    codec: Option<Arc<dyn AnyCodec>>,
    timeout: Duration,
    max_message_size: usize,
}

impl ProducerBuilder {
    /// The codec in which a client writes its arguments. The default is JSON.
    pub fn codec(self, codec: impl AnyCodec) -> Self {
        Self { codec: Some(Arc::new(codec)), ..self }
    }

    /// How long a send may take, with any reconnect. The default is 30 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_WAIT), ..self }
    }

    /// The largest body to send, in bytes. The default is 16 MiB. A broker's lower limit wins.
    pub fn max_message_size(self, bytes: usize) -> Self {
        Self { max_message_size: bytes, ..self }
    }

    /// Connects. A wrong address or login fails here, and a missing queue at the first send.
    pub async fn connect(self) -> Result<Producer> {
        let target = Target::resolve(&self.address)?;
        let link = Link::new(target.sender().await?);
        let brokers_limit = target.capabilities.max_message_size.unwrap_or(usize::MAX);
        Ok(Producer(Arc::new(Inner {
            spans: Spans::new(&target.address),
            meters: SendMeters::new(&target.address),
            target,
            link,
            codec: self.codec,
            timeout: self.timeout,
            max_message_size: self.max_message_size.min(brokers_limit),
        })))
    }
}

impl fmt::Debug for ProducerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProducerBuilder")
            .field("address", &self.address.parse::<Address>())
            .field("timeout", &self.timeout)
            .field("max_message_size", &self.max_message_size)
            .finish_non_exhaustive()
    }
}
