//! Sends messages to one queue, in as few `SendMessageBatch` requests as their rate allows.

use std::{iter, mem, sync::Arc, time::Duration};

use tokio::{
    sync::{OnceCell, mpsc, oneshot},
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use wirecall_core::{Bytes, Error, ErrorKind, Result, transport::pause_after};

use super::batcher::{Batcher, Entry};
use crate::{
    address::Settings,
    client::Client,
    limits::BATCH,
    topology::{self, QueueInfo},
    wire::Outgoing,
};

/// The most requests in flight at once.
const MAX_IN_FLIGHT: usize = 64;
/// How long a partial batch waits for more messages, while other requests are in flight.
const LINGER: Duration = Duration::from_millis(10);
/// How many times a message that was not stored is resent.
const MAX_RESENDS: u32 = 3;
/// SQS always accepts a batch of this size, whatever the queue's own limit for one message is.
const MIN_BATCH_BYTES: usize = 256 << 10;
/// The fewest sends between two searches for sends whose callers have given up.
const CLEANUP_INTERVAL: usize = 1024;

/// A handle on the task that batches and sends. The task holds one message for each waiting call.
/// It keeps the messages of cancelled calls only until there are about as many of those.
pub(crate) struct Publisher {
    destination: Arc<Destination>,
    sends: mpsc::UnboundedSender<SendRequest>,
}

struct Destination {
    client: Client,
    settings: Settings,
    /// This is empty until the queue has been found.
    queue: OnceCell<QueueInfo>,
}

struct SendRequest {
    message: Arc<Outgoing>,
    size: usize,
    reply: oneshot::Sender<Result<()>>,
    /// The error of an earlier try that may have stored the message. A later rejection does not
    /// prove that it was not stored, so this error is reported instead.
    ambiguous_error: Option<Error>,
}

impl Entry for SendRequest {
    fn key(&self) -> Option<&Bytes> {
        self.message.key.as_ref()
    }

    fn size(&self) -> usize {
        self.size
    }
}

impl Publisher {
    /// Starts the sending task. If `queue` is `None`, each request looks for the queue until it is
    /// found.
    pub(crate) fn new(client: Client, settings: Settings, queue: Option<QueueInfo>) -> Self {
        let destination =
            Arc::new(Destination { client, settings, queue: OnceCell::new_with(queue) });
        let (sends, incoming) = mpsc::unbounded_channel();
        tokio::spawn(dispatch(Arc::clone(&destination), incoming));
        Self { destination, sends }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.destination.settings
    }

    pub(crate) async fn queue(&self) -> Result<&QueueInfo> {
        self.destination.queue().await
    }

    /// Sends `message`. Its place in the order is fixed when this future is first polled.
    pub(crate) async fn publish(&self, message: Arc<Outgoing>) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        _ = self.sends.send(SendRequest {
            size: message.size(),
            message,
            reply,
            ambiguous_error: None,
        });
        answer
            .await
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Connection, "the sender is gone")))
    }

    /// Whether the sending task has ended, as it does when its runtime shuts down.
    pub(crate) fn is_closed(&self) -> bool {
        self.sends.is_closed()
    }
}

/// The sending task. It starts requests until the [`Publisher`] is dropped. A send with no other in
/// flight goes out at once.
async fn dispatch(
    destination: Arc<Destination>,
    mut incoming: mpsc::UnboundedReceiver<SendRequest>,
) {
    let (mut batcher, mut requests) = (Batcher::new(), JoinSet::new());
    let (mut arrival, mut linger_until, mut until_cleanup) = (None, None, CLEANUP_INTERVAL);
    loop {
        for send in arrival.take().into_iter().chain(iter::from_fn(|| incoming.try_recv().ok())) {
            batcher.push(send);
            until_cleanup -= 1;
            if until_cleanup == 0 {
                until_cleanup =
                    batcher.retain(|send| !send.reply.is_closed()).max(CLEANUP_INTERVAL);
                break;
            }
        }
        let overdue = linger_until.is_some_and(|until| until <= Instant::now());
        while requests.len() < MAX_IN_FLIGHT
            && (batcher.ready() >= BATCH
                || (batcher.ready() > 0 && (overdue || requests.is_empty())))
        {
            let max_size = destination.queue.get().map_or(0, |queue| queue.max_size);
            let batch = batcher.take(max_size.max(MIN_BATCH_BYTES));
            requests.spawn(Arc::clone(&destination).send_batch(batch));
            linger_until = None;
        }
        let lingers = batcher.ready() > 0 && requests.len() < MAX_IN_FLIGHT;
        linger_until = lingers.then(|| linger_until.unwrap_or_else(|| Instant::now() + LINGER));

        tokio::select! {
            send = incoming.recv() => match send {
                Some(send) => arrival = Some(send),
                None => return,
            },
            Some(answered) = requests.join_next() => {
                // If a request's task has failed, its keys would stay blocked for ever. Returning
                // closes the sender, so that the next send gets a new one.
                let Ok(keys): Result<Vec<Bytes>, _> = answered else { return };
                keys.iter().for_each(|key| batcher.unblock(key));
                // The callers that were just answered may be about to send again.
                tokio::task::yield_now().await;
            }
            () = sleep_until(linger_until.unwrap_or_else(Instant::now)), if lingers => {}
        }
    }
}

impl Destination {
    async fn queue(&self) -> Result<&QueueInfo> {
        self.queue.get_or_try_init(|| topology::find(&self.client, &self.settings)).await
    }

    /// Sends one batch, with resends, and replies to each caller. Returns the batch's keys.
    async fn send_batch(self: Arc<Self>, mut batch: Vec<SendRequest>) -> Vec<Bytes> {
        let keys = batch.iter().filter_map(SendRequest::key).cloned().collect();
        let mut pauses = (1..=MAX_RESENDS).map(pause_after);
        loop {
            batch.retain(|send| !send.reply.is_closed());
            let results = self.request(&batch).await;
            let (pause, resends) = (pauses.next(), self.resends(&batch, &results));
            for ((mut send, result), again) in
                mem::take(&mut batch).into_iter().zip(results).zip(resends)
            {
                if again && pause.is_some() {
                    send.ambiguous_error = as_ambiguous(&result).cloned().or(send.ambiguous_error);
                    batch.push(send);
                } else {
                    _ = send
                        .reply
                        .send(result.map_err(|error| send.ambiguous_error.unwrap_or(error)));
                }
            }
            match pause.filter(|_| !batch.is_empty()) {
                Some(pause) => sleep(pause).await,
                None => return keys,
            }
        }
    }

    /// Tries each send once. A message that is too large fails without being sent.
    async fn request(&self, batch: &[SendRequest]) -> Vec<Result<()>> {
        let queue = match self.queue().await {
            Ok(queue) => queue,
            Err(error) => return vec![Err(error); batch.len()],
        };
        let fits = |send: &&SendRequest| send.size <= queue.max_size;
        let messages: Vec<_> = batch.iter().filter(fits).map(|send| &*send.message).collect();
        let mut results = match &messages[..] {
            [] => Vec::new(),
            all => self.client.send(&queue.url, all).await.unwrap_or_else(|error| {
                vec![Err(topology::name_if_missing(error, &self.settings)); all.len()]
            }),
        }
        .into_iter();
        let result = |send| match fits(&send).then(|| results.next()).flatten() {
            Some(result) => result,
            None => Err(too_large(send.size, queue.max_size)),
        };
        batch.iter().map(result).collect()
    }

    /// Returns which sends can be repeated with no risk of a duplicate, or of breaking a key's
    /// order.
    fn resends(&self, batch: &[SendRequest], results: &[Result<()>]) -> Vec<bool> {
        let fifo = self.settings.is_fifo();
        let is_overtaken = |index: usize| {
            let mut later = batch.iter().zip(results).skip(index + 1);
            let key = batch[index].key();
            key.is_some() && later.any(|(send, result)| result.is_ok() && send.key() == key)
        };
        let is_safe = |(index, result): (usize, &Result<()>)| {
            let refused = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Refused);
            // A FIFO queue drops a duplicate by its deduplication id.
            if fifo {
                (refused || as_ambiguous(result).is_some()) && !is_overtaken(index)
            } else {
                refused
            }
        };
        results.iter().enumerate().map(is_safe).collect()
    }
}

/// Returns the error, if it leaves unknown whether the message was stored.
fn as_ambiguous(result: &Result<()>) -> Option<&Error> {
    let error = result.as_ref().err()?;
    matches!(error.kind(), ErrorKind::Connection | ErrorKind::Timeout).then_some(error)
}

fn too_large(size: usize, limit: usize) -> Error {
    let text = format!(
        "the message has {size} bytes, and the queue's limit is {limit}; \
         its attributes count, and a body that is not text grows by a third"
    );
    Error::new(ErrorKind::TooLarge, text)
}
