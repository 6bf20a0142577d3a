//! Persistent, mandatory, pipelined publishes on a connection of their own.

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

use crate::{
    address::Settings,
    confirms::{Confirm, Confirms, Label, Verdict},
    connection::Link,
    error::{failed, gone},
    wire,
};

/// The most publishes, and bytes of them, that are with the client or the broker unconfirmed.
const MAX_UNCONFIRMED: usize = 4096;
const MAX_UNCONFIRMED_BYTES: usize = 32 << 20;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// It travels boxed: the properties are large, and it passes through several queues and futures.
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

struct Waiter {
    size: usize,
    reply: oneshot::Sender<Result<()>>,
}

/// A handle on the task that publishes. The task, and the connection, end with it.
pub(crate) struct Publisher {
    link: Arc<Link>,
    channel: Channel,
    /// Each entry has a caller who waits for it, which is its bound.
    requests: mpsc::UnboundedSender<Request>,
}

impl Publisher {
    pub(crate) async fn connect(settings: &Settings, role: &str) -> Result<Self> {
        let link = Arc::new(Link::connect(settings, role).await?);
        let channel = link.channel().await?;
        let confirming = channel.confirm_select(ConfirmSelectOptions::default());
        confirming.await.map_err(failed("turn on confirms"))?;
        let (requests, inbox) = mpsc::unbounded_channel();
        tokio::spawn(run(Arc::clone(&link), channel.clone(), inbox));
        Ok(Self { link, channel, requests })
    }

    pub(crate) fn link(&self) -> &Link {
        &self.link
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.requests.is_closed() || !self.channel.status().connected()
    }

    /// `NotFound` means that no queue took the message.
    pub(crate) async fn publish(&self, publish: Box<Publish>) -> Result<()> {
        let size = wire::frame_size(&publish.properties);
        let limit = self.link.connection().configuration().frame_max() as usize;
        if size > limit {
            let text = format!("the headers have {size} bytes, and the broker's limit is {limit}");
            return Err(Error::new(ErrorKind::TooLarge, text));
        }
        let (reply, result) = oneshot::channel();
        _ = self.requests.send(Request { publish, reply });
        result.await.unwrap_or_else(|_| Err(gone("publish")))
    }
}

/// The requests that the task has taken and not answered.
struct Pipeline {
    waiting: VecDeque<Request>,
    /// How many more may join `waiting` before it is searched for callers that have gone.
    until_sweep: usize,
    confirms: Confirms<Waiter>,
    unconfirmed_bytes: usize,
}

impl Pipeline {
    fn queue(&mut self, request: Request) {
        // While the broker is stuck, callers time out and leave their requests behind.
        if self.until_sweep == 0 {
            self.waiting.retain(|request| !request.reply.is_closed());
            self.until_sweep = self.waiting.len() + 1;
        }
        self.until_sweep -= 1;
        self.waiting.push_back(request);
    }

    /// The next publish to make, with its number, if there is room for it.
    fn next(&mut self) -> Option<(u64, Box<Publish>)> {
        let full = self.confirms.len() >= MAX_UNCONFIRMED
            || self.unconfirmed_bytes >= MAX_UNCONFIRMED_BYTES;
        if full || self.confirms.in_doubt() {
            return None;
        }
        let mut requests = std::iter::from_fn(|| self.waiting.pop_front());
        let Request { publish, reply } = requests.find(|request| !request.reply.is_closed())?;
        let (label, size) = (label(&publish.routing_key, &publish.properties), publish.body.len());
        self.unconfirmed_bytes += size;
        Some((self.confirms.publish(label, Waiter { size, reply }), publish))
    }

    fn confirm(&mut self, completed: &[Confirm]) {
        self.confirms.confirm(completed, |waiter, verdict| {
            self.unconfirmed_bytes -= waiter.size;
            _ = waiter.reply.send(result_of(verdict));
        });
    }

    fn fail(self, error: &Error) {
        let limit = size_limit(error);
        let bystander = "the broker closed the channel over another message, which was too large";
        for Waiter { size, reply } in self.confirms.into_waiters() {
            _ = reply.send(Err(match limit {
                Some(limit) if size > limit => too_large(size, limit),
                Some(_) => Error::new(ErrorKind::Connection, bystander),
                None => error.clone(),
            }));
        }
    }
}

async fn run(link: Arc<Link>, channel: Channel, mut inbox: mpsc::UnboundedReceiver<Request>) {
    let mut pipeline = Pipeline {
        waiting: VecDeque::new(),
        until_sweep: 0,
        confirms: Confirms::new(),
        unconfirmed_bytes: 0,
    };
    let mut events = pin!(link.connection().events_listener());
    // A confirm is awaited even if its caller has gone: lapin would keep a dropped one for ever.
    let mut under_way = FuturesUnordered::new();
    let (mut arrived, mut completed) = (Vec::new(), Vec::new());
    let mut failure = None::<lapin::Error>;

    while failure.is_none() {
        while let Some((number, publish)) = pipeline.next() {
            under_way.push(send(&channel, number, publish));
        }
        tokio::select! {
            Some(first) = under_way.next() => {
                let rest = std::iter::from_fn(|| under_way.next().now_or_never().flatten());
                for result in std::iter::once(first).chain(rest) {
                    match result {
                        Ok(confirm) => completed.push(confirm),
                        // The broker's own reason beats "the channel is closed".
                        Err(_) if failure.as_ref().is_some_and(lapin::Error::is_amqp_error) => {}
                        Err(error) => failure = Some(error),
                    }
                }
                pipeline.confirm(&completed);
                completed.clear();
            }
            count = inbox.recv_many(&mut arrived, MAX_UNCONFIRMED) => {
                if count == 0 {
                    _ = timeout(CLOSE_TIMEOUT, link.close()).await;
                    break;
                }
                arrived.drain(..).for_each(|request| pipeline.queue(request));
            }
            Some(event) = events.next() => {
                if let Event::ConnectionBlocked(reason) = event {
                    tracing::warn!(reason, "RabbitMQ has blocked publishing");
                }
            }
        }
    }
    inbox.close();
    link.cut();
    if let Some(error) = failure {
        pipeline.fail(&failed("publish")(error));
    }
}

/// Its first poll queues the frames, and `FuturesUnordered` makes first polls in order.
async fn send(channel: &Channel, number: u64, mut publish: Box<Publish>) -> lapin::Result<Confirm> {
    let options = BasicPublishOptions { mandatory: true, immediate: false };
    let Publish { exchange, routing_key, properties, body } = &mut *publish;
    let publishing =
        channel.basic_publish(take(exchange), take(routing_key), options, body, take(properties));
    let confirm = publishing.await?;
    drop(publish);
    let confirmation = confirm.await?;
    let acked = matches!(confirmation, Confirmation::Ack(_));
    let carried =
        confirmation.take_message().map(|back| label(&back.routing_key, &back.properties));
    Ok(Confirm { number, acked, carried })
}

fn label(routing_key: &ShortString, properties: &BasicProperties) -> Label {
    let id = properties.message_id().as_ref().map_or("", ShortString::as_str);
    Label::new(routing_key.as_str(), id)
}

fn result_of(verdict: Verdict) -> Result<()> {
    match verdict {
        Verdict::Stored => Ok(()),
        Verdict::Unroutable => Err(Error::new(ErrorKind::NotFound, "no queue took the message")),
        Verdict::Refused => Err(Error::new(
            ErrorKind::Refused,
            "the broker refused the message; the queue may be full, or without a leader",
        )),
    }
}

/// The limit in "message size 9 is larger than configured max size 8". The broker tells no other way.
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
