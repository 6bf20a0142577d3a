//! An idempotent producer whose sends each resolve on their own delivery report.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig,
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::DeliveryResult,
    producer::{BaseProducer, BaseRecord, Producer, ProducerContext, PurgeConfig},
};
use tokio::{sync::oneshot, task::spawn_blocking};
use wirecall_core::{Error, ErrorKind, Result};

use super::deadline::{Deadline, StartTime};
use crate::{
    address::Settings,
    client::{ClientCallbacks, impl_client_context},
    error::{failed, kind, stopped},
    wire::OutgoingRecord,
};

const TIMED_OUT: KafkaError = KafkaError::MessageProduction(Code::MessageTimedOut);

/// Travels with a record through librdkafka, and takes the delivery report back to the caller.
struct Reply {
    caller: oneshot::Sender<Result<(), KafkaError>>,
    _start_time: StartTime,
}

struct PublisherContext {
    callbacks: ClientCallbacks,
}

impl_client_context!(PublisherContext);

impl ProducerContext for PublisherContext {
    type DeliveryOpaque = Box<Reply>;

    fn delivery(&self, result: &DeliveryResult<'_>, reply: Box<Reply>) {
        _ = reply.caller.send(result.as_ref().map(drop).map_err(|(error, _)| {
            match error.rdkafka_error_code() {
                Some(Code::PurgeQueue | Code::PurgeInflight) => TIMED_OUT,
                _ => error.clone(),
            }
        }));
    }
}

struct SendRequest {
    topic: Arc<str>,
    partition: Option<i32>,
    record: OutgoingRecord,
    reply: Box<Reply>,
}

/// What a [`Publisher`] shares with its poll thread.
struct SharedProducer {
    producer: BaseProducer<PublisherContext>,
    /// The sends that did not fit in librdkafka's queue, in order. A caller waits for each.
    backlog: Mutex<VecDeque<SendRequest>>,
    deadline: Mutex<Deadline>,
    /// Whether a send timed out, which fails all sends. This is set under the lock of `backlog`.
    expired: AtomicBool,
}

/// A handle on a producer. The producer's thread polls for delivery reports, and ends when the
/// handle is dropped.
pub(crate) struct Publisher {
    shared: Arc<SharedProducer>,
    connect_timeout: Duration,
    closed: AtomicBool,
}

impl Publisher {
    /// Creates the producer, and returns once a broker has answered.
    pub(crate) async fn connect(settings: &Settings, mut config: ClientConfig) -> Result<Self> {
        let deadline = Mutex::new(Deadline::take_from(&mut config));
        let context = PublisherContext { callbacks: ClientCallbacks::new(settings.tokens.clone()) };
        let creating = spawn_blocking(move || config.create_with_context(context));
        let created = creating.await.map_err(|_| stopped("start the client"))?;
        let producer = created.map_err(failed("start the client"))?;
        let shared = Arc::new(SharedProducer {
            producer,
            backlog: Mutex::default(),
            deadline,
            expired: AtomicBool::new(false),
        });
        let for_thread = Arc::clone(&shared);
        let spawned = thread::Builder::new()
            .name("wirecall-kafka".into())
            .spawn(|| poll_until_dropped(for_thread));
        spawned.map_err(|e| Error::new(ErrorKind::Other, format!("cannot start a thread: {e}")))?;

        let (connect_timeout, closed) = (settings.connect_timeout, AtomicBool::new(false));
        let publisher = Self { shared, connect_timeout, closed };
        let known =
            if settings.is_pattern() { settings.delay_topic() } else { settings.topic.clone() };
        publisher.partition_count(&known).await?;
        Ok(publisher)
    }

    pub(crate) fn callbacks(&self) -> &ClientCallbacks {
        &self.shared.producer.context().callbacks
    }

    /// How many partitions `topic` has, or `None` while there is no such topic.
    pub(crate) async fn partition_count(&self, topic: &str) -> Result<Option<usize>> {
        let (shared, name, timeout) =
            (Arc::clone(&self.shared), topic.to_owned(), self.connect_timeout);
        let request = spawn_blocking(move || {
            let metadata = shared.producer.client().fetch_metadata(Some(&name), timeout);
            let metadata = metadata.map_err(failed("reach Kafka"))?;
            let Some(topic) = metadata.topics().first() else { return Ok(None) };
            match topic.error().map(Code::from) {
                None => Ok(Some(topic.partitions().len())),
                Some(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable) => Ok(None),
                Some(code) => Err(Error::new(kind(code), format!("cannot use `{name}`: {code}"))),
            }
        });
        tokio::select! {
            denied = self.callbacks().denied.wait() => Err(denied.clone()),
            answer = request => answer
                .unwrap_or_else(|_| Err(stopped("reach Kafka")))
                .map_err(|error| self.callbacks().add_cause(error)),
        }
    }

    /// Whether the publisher must be replaced. Only a new producer recovers from a fatal error or a
    /// timeout. The same goes for a missing topic, which this producer would treat as missing until
    /// its next metadata refresh.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed) || self.shared.expired.load(Ordering::Relaxed)
    }

    /// Produces a record, and waits for its delivery report.
    pub(crate) async fn publish(
        &self,
        topic: Arc<str>,
        partition: Option<i32>,
        record: OutgoingRecord,
    ) -> Result<()> {
        let (caller, report) = oneshot::channel();
        {
            let reply = Reply {
                caller,
                _start_time: self.shared.deadline.lock().start_send(Instant::now()),
            };
            let request = SendRequest { topic, partition, record, reply: Box::new(reply) };
            let mut backlog = self.shared.backlog.lock();
            if self.shared.expired.load(Ordering::Relaxed) {
                return Err(stopped("send"));
            }
            let waiting =
                if backlog.is_empty() { self.shared.produce(request) } else { Some(request) };
            backlog.extend(waiting);
        }
        report.await.map_err(|_| stopped("send"))?.map_err(|error| {
            let error = failed("send")(error);
            let fatal = self.shared.producer.client().fatal_error().is_some();
            if fatal || matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) {
                self.closed.store(true, Ordering::Relaxed);
            }
            error
        })
    }
}

impl SharedProducer {
    /// Hands a request to librdkafka, or returns the request if librdkafka's queue is full.
    fn produce(&self, request: SendRequest) -> Option<SendRequest> {
        let SendRequest { topic, partition, record: OutgoingRecord { key, value, headers }, reply } =
            request;
        let refused = self.producer.send(BaseRecord::<[u8], [u8], _> {
            topic: &topic,
            partition,
            payload: value.as_deref(),
            key: key.as_deref(),
            // A copy gets a new timestamp, or retention could delete it at once.
            timestamp: None,
            headers,
            delivery_opaque: reply,
        });
        let (error, BaseRecord { headers, delivery_opaque: reply, .. }) = refused.err()?;
        if error.rdkafka_error_code() != Some(Code::QueueFull) {
            _ = reply.caller.send(Err(error));
            return None;
        }
        Some(SendRequest {
            topic,
            partition,
            record: OutgoingRecord { key, value, headers },
            reply,
        })
    }

    /// Fails every send. Failing only one would leave a gap in its partition's sequence numbers.
    fn expire(&self) {
        let mut backlog = self.backlog.lock();
        self.expired.store(true, Ordering::Relaxed);
        backlog.drain(..).for_each(|request| _ = request.reply.caller.send(Err(TIMED_OUT)));
        drop(backlog);
        self.producer.purge(PurgeConfig::default().queue().inflight());
    }
}

/// Polls for delivery reports, enforces the deadline and retries the backlog. This thread drops the
/// producer, which is slow, so that the async runtime does not.
fn poll_until_dropped(shared: Arc<SharedProducer>) {
    let mut has_backlog = false;
    while Arc::strong_count(&shared) > 1 {
        shared.producer.poll(Duration::from_millis(if has_backlog { 2 } else { 100 }));
        let is_late = shared.deadline.lock().has_passed(Instant::now());
        if is_late {
            shared.expire();
        }
        let mut backlog = shared.backlog.lock();
        backlog.retain(|request| !request.reply.caller.is_closed());
        let full = std::iter::from_fn(|| backlog.pop_front()).find_map(|next| shared.produce(next));
        has_backlog = full.map(|request| backlog.push_front(request)).is_some();
    }
}
