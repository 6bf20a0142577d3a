//! Publishes messages on a dedicated connection. Publishes are mandatory, confirmed and pipelined.

use std::{collections::VecDeque, mem::take, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use lapin::{
    BasicProperties, Channel, Confirmation, Event,
    options::{BasicPublishOptions, ConfirmSelectOptions},
    types::ShortString,
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use wirecall_core::{Bytes, Error, ErrorKind, Result};

use super::confirms::{Confirm, ConfirmTracker, PublishOutcome, ReturnKey};
use crate::{
    address::Settings,
    connection::AmqpConnection,
    error::{connection_closed, failed},
    wire,
};

/// The most publishes, and the most bytes of them, that may be unconfirmed at once.
const MAX_UNCONFIRMED: usize = 4096;
const MAX_UNCONFIRMED_BYTES: usize = 32 << 20;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// One message to publish. It is passed in a `Box`, because the properties are large and it moves
/// through several queues and futures.
pub(crate) struct Publish {
    pub(crate) exchange: ShortString,
    pub(crate) routing_key: ShortString,
    pub(crate) properties: BasicProperties,
    pub(crate) body: Bytes,
}

struct Request {
    publish: Box<Publish>,
    reply: oneshot::Sender<Result<()>>,
}

/// A caller who waits for a publisher confirm.
struct Waiter {
    size: usize,
    reply: oneshot::Sender<Result<()>>,
}

/// A handle on the publishing task. Dropping the handle ends the task and closes the connection.
pub(crate) struct Publisher {
    connection: Arc<AmqpConnection>,
    channel: Channel,
    /// This channel needs no bound, because each request in it has a caller waiting for the result.
    requests: mpsc::UnboundedSender<Request>,
}

impl Publisher {
    /// Connects, and starts the publishing task.
    pub(crate) async fn connect(settings: &Settings, role: &str) -> Result<Self> {
        let connection = Arc::new(AmqpConnection::connect(settings, role).await?);
        let channel = connection.channel().await?;
        let confirming = channel.confirm_select(ConfirmSelectOptions::default());
        confirming.await.map_err(failed("turn on confirms"))?;
        let (requests, incoming) = mpsc::unbounded_channel();
        tokio::spawn(run(Arc::clone(&connection), channel.clone(), incoming));
        Ok(Self { connection, channel, requests })
    }

    pub(crate) fn connection(&self) -> &AmqpConnection {
        &self.connection
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.requests.is_closed() || !self.channel.status().connected()
    }

    /// Publishes a message and waits for its confirm. `NotFound` means that it was unroutable.
    pub(crate) async fn publish(&self, publish: Box<Publish>) -> Result<()> {
        let size = wire::frame_size(&publish.properties);
        let limit = self.connection.lapin().configuration().frame_max() as usize;
        if size > limit {
            let text = format!("the headers have {size} bytes, and the broker's limit is {limit}");
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let (reply, result) = oneshot::channel();
        _ = self.requests.send(Request { publish, reply });
        result.await.unwrap_or_else(|_| Err(connection_closed("publish")))
    }
}

/// The requests that the publishing task has received and not yet answered.
struct Pipeline {
    waiting: VecDeque<Request>,
    /// How many more requests may be queued before `waiting` is cleared of abandoned ones.
    until_cleanup: usize,
    confirms: ConfirmTracker<Waiter>,
    unconfirmed_bytes: usize,
}

impl Pipeline {
    fn enqueue(&mut self, request: Request) {
        // While the broker is stalled, callers time out and abandon their requests.
        if self.until_cleanup == 0 {
            self.waiting.retain(|request| !request.reply.is_closed());
            self.until_cleanup = self.waiting.len() + 1;
        }
        self.until_cleanup -= 1;
        self.waiting.push_back(request);
    }

    /// Returns the next publish and its sequence number, unless publishing must wait for confirms.
    fn next(&mut self) -> Option<(u64, Box<Publish>)> {
        let full = self.confirms.len() >= MAX_UNCONFIRMED
            || self.unconfirmed_bytes >= MAX_UNCONFIRMED_BYTES;
        if full || self.confirms.has_ambiguous() {
            return None;
        }
        let mut requests = std::iter::from_fn(|| self.waiting.pop_front());
        let Request { publish, reply } = requests.find(|request| !request.reply.is_closed())?;
        let (return_key, size) =
            (return_key(&publish.routing_key, &publish.properties), publish.body.len());
        self.unconfirmed_bytes += size;
        Some((self.confirms.publish(return_key, Waiter { size, reply }), publish))
    }

    fn confirm(&mut self, completed: &[Confirm]) {
        self.confirms.confirm(completed, |waiter, outcome| {
            self.unconfirmed_bytes -= waiter.size;
            _ = waiter.reply.send(result_of(outcome));
        });
    }

    /// Fails every unconfirmed publish, after the channel has closed with `error`.
    fn fail(self, error: &Error) {
        let limit = size_limit(error);
        let other_too_large =
            "the broker closed the channel over another message, which was too large";
        for Waiter { size, reply } in self.confirms.into_waiters() {
            _ = reply.send(Err(match limit {
                Some(limit) if size > limit => too_large(size, limit),
                Some(_) => Error::new(ErrorKind::Connection, other_too_large),
                None => error.clone(),
            }));
        }
    }
}

/// The publishing task. It runs until the [`Publisher`] is dropped or the channel fails.
async fn run(
    connection: Arc<AmqpConnection>,
    channel: Channel,
    mut incoming: mpsc::UnboundedReceiver<Request>,
) {
    let mut pipeline = Pipeline {
        waiting: VecDeque::new(),
        until_cleanup: 0,
        confirms: ConfirmTracker::new(),
        unconfirmed_bytes: 0,
    };
    let mut events = pin!(connection.lapin().events_listener());
    // A confirm is awaited even if its caller has gone, because lapin would keep a dropped confirm
    // for ever.
    let mut in_flight = FuturesUnordered::new();
    let (mut arrived, mut completed) = (Vec::new(), Vec::new());
    let mut failure = None::<lapin::Error>;

    while failure.is_none() {
        while let Some((number, publish)) = pipeline.next() {
            in_flight.push(send(&channel, number, publish));
        }
        tokio::select! {
            Some(first) = in_flight.next() => {
                let rest = std::iter::from_fn(|| in_flight.next().now_or_never().flatten());
                for result in std::iter::once(first).chain(rest) {
                    match result {
                        Ok(confirm) => completed.push(confirm),
                        // Keep the broker's own error, which says more than "the channel is
                        // closed".
                        Err(_) if failure.as_ref().is_some_and(lapin::Error::is_amqp_error) => {}
                        Err(error) => failure = Some(error),
                    }
                }
                pipeline.confirm(&completed);
                completed.clear();
            }
            count = incoming.recv_many(&mut arrived, MAX_UNCONFIRMED) => {
                if count == 0 {
                    _ = timeout(CLOSE_TIMEOUT, connection.close()).await;
                    break;
                }
                arrived.drain(..).for_each(|request| pipeline.enqueue(request));
            }
            Some(event) = events.next() => {
                if let Event::ConnectionBlocked(reason) = event {
                    tracing::warn!(reason, "RabbitMQ has blocked publishing");
                }
            }
        }
    }
    incoming.close();
    connection.abort();
    if let Some(error) = failure {
        pipeline.fail(&failed("publish")(error));
    }
}

/// Publishes one message and waits for its confirm. Messages stay in order, because the first poll
/// of this future queues the frames, and `FuturesUnordered` makes first polls in order.
async fn send(channel: &Channel, number: u64, mut publish: Box<Publish>) -> lapin::Result<Confirm> {
    let options = BasicPublishOptions { mandatory: true, immediate: false };
    let Publish { exchange, routing_key, properties, body } = &mut *publish;
    let publishing =
        channel.basic_publish(take(exchange), take(routing_key), options, body, take(properties));
    let confirm = publishing.await?;
    drop(publish);
    let confirmation = confirm.await?;
    let acked = matches!(confirmation, Confirmation::Ack(_));
    let attached_return = confirmation
        .take_message()
        .map(|returned| return_key(&returned.routing_key, &returned.properties));
    Ok(Confirm { number, acked, attached_return })
}

fn return_key(routing_key: &ShortString, properties: &BasicProperties) -> ReturnKey {
    let id = properties.message_id().as_ref().map_or("", ShortString::as_str);
    ReturnKey::new(routing_key.as_str(), id)
}

fn result_of(outcome: PublishOutcome) -> Result<()> {
    match outcome {
        PublishOutcome::Stored => Ok(()),
        PublishOutcome::Unroutable => {
            Err(Error::new(ErrorKind::NotFound, "no queue took the message"))
        }
        PublishOutcome::Refused => Err(Error::new(
            ErrorKind::Refused,
            "the broker refused the message; the queue may be full, or without a leader",
        )),
    }
}

/// Parses the limit out of "message size 9 is larger than configured max size 8". The broker has no
/// other way to report it.
fn size_limit(error: &Error) -> Option<usize> {
    error.to_string().rsplit_once("max size ")?.1.trim().parse().ok()
}

fn too_large(size: usize, limit: usize) -> Error {
    let text = format!(
        "the body has {size} bytes, and the broker's limit is {limit}; with \
         `max-message-size={limit}` in the address, such a message is refused before it is sent"
    );
    Error::new(ErrorKind::TooLarge, text)
}
