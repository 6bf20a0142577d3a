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

use crate::{
    address::Settings,
    client::{Witness, witnessed},
    deadline::{Deadline, Stamp},
    error::{failed, kind, stopped},
    wire::Outgoing,
};

const TIMED_OUT: KafkaError = KafkaError::MessageProduction(Code::MessageTimedOut);

struct Reply {
    caller: oneshot::Sender<Result<(), KafkaError>>,
    _stamp: Stamp,
}

struct Reports {
    witness: Witness,
}

witnessed!(Reports);

impl ProducerContext for Reports {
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

struct Request {
    topic: Arc<str>,
    partition: Option<i32>,
    record: Outgoing,
    reply: Box<Reply>,
}

struct Inner {
    producer: BaseProducer<Reports>,
    /// What did not fit in librdkafka's queue, in order. Each has a caller who waits for it.
    backlog: Mutex<VecDeque<Request>>,
    deadline: Mutex<Deadline>,
    /// A send ran out of time, and all were given up with it. It is set under the backlog's lock.
    expired: AtomicBool,
}

/// A handle on a producer. Its thread serves the reports, and ends with the last handle.
pub(crate) struct Publisher {
    inner: Arc<Inner>,
    connect_timeout: Duration,
    closed: AtomicBool,
}

impl Publisher {
    /// Returns once a broker has answered.
    pub(crate) async fn connect(settings: &Settings, mut config: ClientConfig) -> Result<Self> {
        let deadline = Mutex::new(Deadline::take_from(&mut config));
        let context = Reports { witness: Witness::new(settings.tokens.clone()) };
        let creating = spawn_blocking(move || config.create_with_context(context));
        let created = creating.await.map_err(|_| stopped("start the client"))?;
        let producer = created.map_err(failed("start the client"))?;
        let inner = Arc::new(Inner {
            producer,
            backlog: Mutex::default(),
            deadline,
            expired: AtomicBool::new(false),
        });
        let serving = Arc::clone(&inner);
        let spawned = thread::Builder::new().name("wirecall-kafka".into()).spawn(|| serve(serving));
        spawned.map_err(|e| Error::new(ErrorKind::Other, format!("cannot start a thread: {e}")))?;

        let (connect_timeout, closed) = (settings.connect_timeout, AtomicBool::new(false));
        let publisher = Self { inner, connect_timeout, closed };
        let known =
            if settings.is_pattern() { settings.delay_topic() } else { settings.topic.clone() };
        publisher.partitions(&known).await?;
        Ok(publisher)
    }

    pub(crate) fn witness(&self) -> &Witness {
        &self.inner.producer.context().witness
    }

    /// How many partitions `topic` has, or `None` while there is no such topic.
    pub(crate) async fn partitions(&self, topic: &str) -> Result<Option<usize>> {
        let (inner, name, timeout) =
            (Arc::clone(&self.inner), topic.to_owned(), self.connect_timeout);
        let asking = spawn_blocking(move || {
            let metadata = inner.producer.client().fetch_metadata(Some(&name), timeout);
            let metadata = metadata.map_err(failed("reach Kafka"))?;
            let Some(topic) = metadata.topics().first() else { return Ok(None) };
            match topic.error().map(Code::from) {
                None => Ok(Some(topic.partitions().len())),
                Some(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable) => Ok(None),
                Some(code) => Err(Error::new(kind(code), format!("cannot use `{name}`: {code}"))),
            }
        });
        tokio::select! {
            denied = self.witness().denied.wait() => Err(denied.clone()),
            answer = asking => answer
                .unwrap_or_else(|_| Err(stopped("reach Kafka")))
                .map_err(|error| self.witness().explain(error)),
        }
    }

    /// After a fatal error or a timeout only a new producer helps, and so too when a topic was missing: this one
    /// would go on taking it for missing until its next refresh.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed) || self.inner.expired.load(Ordering::Relaxed)
    }

    pub(crate) async fn publish(
        &self,
        topic: Arc<str>,
        partition: Option<i32>,
        record: Outgoing,
    ) -> Result<()> {
        let (caller, report) = oneshot::channel();
        {
            let reply = Reply { caller, _stamp: self.inner.deadline.lock().stamp(Instant::now()) };
            let request = Request { topic, partition, record, reply: Box::new(reply) };
            let mut backlog = self.inner.backlog.lock();
            if self.inner.expired.load(Ordering::Relaxed) {
                return Err(stopped("send"));
            }
            let waiting =
                if backlog.is_empty() { self.inner.produce(request) } else { Some(request) };
            backlog.extend(waiting);
        }
        report.await.map_err(|_| stopped("send"))?.map_err(|error| {
            let error = failed("send")(error);
            let fatal = self.inner.producer.client().fatal_error().is_some();
            if fatal || matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Denied) {
                self.closed.store(true, Ordering::Relaxed);
            }
            error
        })
    }
}

impl Inner {
    /// Gives the request back if librdkafka's queue is full.
    fn produce(&self, request: Request) -> Option<Request> {
        let Request { topic, partition, record: Outgoing { key, value, headers }, reply } = request;
        let refused = self.producer.send(BaseRecord::<[u8], [u8], _> {
            topic: &topic,
            partition,
            payload: value.as_deref(),
            key: key.as_deref(),
            // A copy gets a new time, or retention could delete it at once.
            timestamp: None,
            headers,
            delivery_opaque: reply,
        });
        let (error, BaseRecord { headers, delivery_opaque: reply, .. }) = refused.err()?;
        if error.rdkafka_error_code() != Some(Code::QueueFull) {
            _ = reply.caller.send(Err(error));
            return None;
        }
        Some(Request { topic, partition, record: Outgoing { key, value, headers }, reply })
    }

    /// Gives up every send. One alone would leave a gap in its partition's sequence numbers.
    fn expire(&self) {
        let mut backlog = self.backlog.lock();
        self.expired.store(true, Ordering::Relaxed);
        backlog.drain(..).for_each(|request| _ = request.reply.caller.send(Err(TIMED_OUT)));
        drop(backlog);
        self.producer.purge(PurgeConfig::default().queue().inflight());
    }
}

/// It takes the producer along, so that the slow drop is off the runtime.
fn serve(inner: Arc<Inner>) {
    let mut has_backlog = false;
    while Arc::strong_count(&inner) > 1 {
        inner.producer.poll(Duration::from_millis(if has_backlog { 2 } else { 100 }));
        let is_late = inner.deadline.lock().has_passed(Instant::now());
        if is_late {
            inner.expire();
        }
        let mut backlog = inner.backlog.lock();
        backlog.retain(|request| !request.reply.caller.is_closed());
        let full = std::iter::from_fn(|| backlog.pop_front()).find_map(|next| inner.produce(next));
        has_backlog = full.map(|request| backlog.push_front(request)).is_some();
    }
}
