//! Storing messages in one queue, in as few requests as their pace allows.

use std::{iter, mem, sync::Arc, time::Duration};

use tokio::{
    sync::{OnceCell, mpsc, oneshot},
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use wirecall_core::{Bytes, Error, ErrorKind, Result, transport::pause_after};

use crate::{
    address::Settings,
    batcher::{Batcher, Entry},
    client::Client,
    limits::BATCH,
    topology::{self, Queue},
    wire::Outgoing,
};

/// The most requests under way.
const REQUESTS: usize = 64;
/// How long a batch that is not full waits for more, while other requests are under way.
const LINGER: Duration = Duration::from_millis(10);
/// How often a message that was not stored is sent again.
const RESENDS: u32 = 3;
/// Every SQS takes a batch this large, whatever a queue's own limit for one message.
const LEAST_BATCH_BYTES: usize = 256 << 10;
/// The fewest sends between two searches for those whose callers have given up.
const SWEEP: usize = 1024;

/// It holds one message for each call that waits, and those of dropped calls until they are as many.
pub(crate) struct Publisher {
    destination: Arc<Destination>,
    sends: mpsc::UnboundedSender<Send>,
}

struct Destination {
    client: Client,
    settings: Settings,
    /// Empty until the queue is found.
    queue: OnceCell<Queue>,
}

struct Send {
    message: Arc<Outgoing>,
    size: usize,
    reply: oneshot::Sender<Result<()>>,
    /// The error of a try that may have stored it, which a later refusal does not disprove.
    in_doubt: Option<Error>,
}

impl Entry for Send {
    fn key(&self) -> Option<&Bytes> {
        self.message.key.as_ref()
    }

    fn size(&self) -> usize {
        self.size
    }
}

impl Publisher {
    /// Without `queue`, each request first looks for it.
    pub(crate) fn new(client: Client, settings: Settings, queue: Option<Queue>) -> Self {
        let destination =
            Arc::new(Destination { client, settings, queue: OnceCell::new_with(queue) });
        let (sends, inbox) = mpsc::unbounded_channel();
        tokio::spawn(dispatch(Arc::clone(&destination), inbox));
        Self { destination, sends }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.destination.settings
    }

    pub(crate) async fn queue(&self) -> Result<&Queue> {
        self.destination.queue().await
    }

    /// Takes its place in the order at its first poll.
    pub(crate) async fn publish(&self, message: Arc<Outgoing>) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        _ = self.sends.send(Send { size: message.size(), message, reply, in_doubt: None });
        answer
            .await
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Connection, "the sender is gone")))
    }

    /// Whether the runtime that it ran on is gone.
    pub(crate) fn is_closed(&self) -> bool {
        self.sends.is_closed()
    }
}

/// Starts requests until the publisher is dropped. A lone send goes at once.
async fn dispatch(destination: Arc<Destination>, mut inbox: mpsc::UnboundedReceiver<Send>) {
    let (mut batcher, mut requests) = (Batcher::new(), JoinSet::new());
    let (mut arrival, mut linger_until, mut until_sweep) = (None, None, SWEEP);
    loop {
        for send in arrival.take().into_iter().chain(iter::from_fn(|| inbox.try_recv().ok())) {
            batcher.push(send);
            until_sweep -= 1;
            if until_sweep == 0 {
                until_sweep = batcher.retain(|send| !send.reply.is_closed()).max(SWEEP);
                break;
            }
        }
        let overdue = linger_until.is_some_and(|until| until <= Instant::now());
        while requests.len() < REQUESTS
            && (batcher.ready() >= BATCH
                || (batcher.ready() > 0 && (overdue || requests.is_empty())))
        {
            let max_size = destination.queue.get().map_or(0, |queue| queue.max_size);
            let batch = batcher.take(max_size.max(LEAST_BATCH_BYTES));
            requests.spawn(Arc::clone(&destination).store(batch));
            linger_until = None;
        }
        let lingers = batcher.ready() > 0 && requests.len() < REQUESTS;
        linger_until = lingers.then(|| linger_until.unwrap_or_else(|| Instant::now() + LINGER));

        tokio::select! {
            send = inbox.recv() => match send {
                Some(send) => arrival = Some(send),
                None => return,
            },
            Some(answered) = requests.join_next() => {
                // Its keys would wait for ever. Ending closes the sender, and the next send gets a new one.
                let Ok(keys): Result<Vec<Bytes>, _> = answered else { return };
                keys.iter().for_each(|key| batcher.answered(key));
                // The callers that were just answered may be about to send again.
                tokio::task::yield_now().await;
            }
            () = sleep_until(linger_until.unwrap_or_else(Instant::now)), if lingers => {}
        }
    }
}

impl Destination {
    async fn queue(&self) -> Result<&Queue> {
        self.queue.get_or_try_init(|| topology::find(&self.client, &self.settings)).await
    }

    /// Answers each send of a batch, and returns their keys.
    async fn store(self: Arc<Self>, mut batch: Vec<Send>) -> Vec<Bytes> {
        let keys = batch.iter().filter_map(Send::key).cloned().collect();
        let mut pauses = (1..=RESENDS).map(pause_after);
        loop {
            batch.retain(|send| !send.reply.is_closed());
            let results = self.request(&batch).await;
            let (pause, resends) = (pauses.next(), self.resends(&batch, &results));
            for ((mut send, result), again) in
                mem::take(&mut batch).into_iter().zip(results).zip(resends)
            {
                if again && pause.is_some() {
                    send.in_doubt = unknown(&result).cloned().or(send.in_doubt);
                    batch.push(send);
                } else {
                    _ = send.reply.send(result.map_err(|error| send.in_doubt.unwrap_or(error)));
                }
            }
            match pause.filter(|_| !batch.is_empty()) {
                Some(pause) => sleep(pause).await,
                None => return keys,
            }
        }
    }

    /// One try for each send. Those that are too large get no request.
    async fn request(&self, batch: &[Send]) -> Vec<Result<()>> {
        let queue = match self.queue().await {
            Ok(queue) => queue,
            Err(error) => return vec![Err(error); batch.len()],
        };
        let fits = |send: &&Send| send.size <= queue.max_size;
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

    /// Which sends can go again with no risk of a second copy, or of a key out of order.
    fn resends(&self, batch: &[Send], results: &[Result<()>]) -> Vec<bool> {
        let fifo = self.settings.is_fifo();
        let is_overtaken = |place: usize| {
            let mut later = batch.iter().zip(results).skip(place + 1);
            let key = batch[place].key();
            key.is_some() && later.any(|(send, result)| result.is_ok() && send.key() == key)
        };
        let is_safe = |(place, result): (usize, &Result<()>)| {
            let refused = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Refused);
            // A FIFO queue drops a second copy by its deduplication id.
            if fifo {
                (refused || unknown(result).is_some()) && !is_overtaken(place)
            } else {
                refused
            }
        };
        results.iter().enumerate().map(is_safe).collect()
    }
}

/// The error of a send that may or may not have been stored.
fn unknown(result: &Result<()>) -> Option<&Error> {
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
