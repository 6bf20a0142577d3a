//! One direct endpoint, or the callbacks of one client: what answers its calls.

mod faults;

use std::{
    fmt,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tower::{Service as _, ServiceExt};
use tracing::Span;

use super::throttle::Throttle;
use crate::{
    client::{Answer, Channel, Peer, Producer, Session, Terms},
    codec::{self, SessionCodec},
    endpoint::{Endpoint, Hooks, Route, Routes},
    error::{ErrorKind, Result},
    handler::{Context, Extensions, Next, Reply, Router, Scope},
    message::Message,
    outcome::{Fault, Health, Status},
    shutdown::Stop,
    telemetry::{AttemptMetrics, SessionGauge, Spans, record_fault},
    transport::Address,
};

/// A handler that yields or ends within this long gains nothing from a task of its own.
const QUICK: Duration = Duration::from_micros(50);

/// What answers the calls that come in at one address.
#[derive(Clone)]
pub struct Service(Arc<Inner>);

struct Inner {
    address: Address,
    /// The address with the port that it got.
    bound: OnceLock<String>,
    routes: Arc<Routes>,
    layered: Option<Next>,
    /// For each route, whether its last call was [`QUICK`].
    quick: Vec<AtomicBool>,
    state: Extensions,
    hooks: Hooks,
    limits: Limits,
    timeout: Option<Duration>,
    terms: Arc<Terms>,
    throttle: Throttle,
    stop: Stop,
    is_stopped: AtomicBool,
    sessions: AtomicUsize,
    handled: AtomicU64,
    spans: Spans,
    meters: Option<AttemptMetrics>,
    gauge: SessionGauge,
}

/// The bounds of each session.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The largest body.
    pub max_message_size: usize,
    /// The most calls that have come in and not ended.
    pub calls: usize,
    /// The most bytes of those, and the most that wait to be written.
    pub bytes: usize,
    /// How long a session that is closing may take.
    pub drain: Duration,
}

/// What a transport must know of an operation before it runs.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    /// With its contract's.
    pub name: &'static str,
    /// Its contract's name.
    pub contract: &'static str,
    /// It has no reply.
    pub is_one_way: bool,
    /// Its success starts the session.
    pub starts_session: bool,
    /// It may run only in a session that has started.
    pub needs_start: bool,
    /// The session closes behind it.
    pub ends_session: bool,
    place: usize,
}

/// Where a call has come from.
pub enum Origin<'a> {
    /// It came on a session.
    Session(&'a Session),
    /// It came alone, with the codec of its answer and with values for its context.
    Alone(SessionCodec, Vec<Arc<dyn std::any::Any + Send + Sync>>),
}

impl fmt::Debug for Origin<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Origin").finish_non_exhaustive()
    }
}

/// A call that has come in.
#[derive(Debug)]
pub struct Incoming {
    /// The operation's name and its arguments.
    pub message: Message,
    /// The operation, if there is one of that name.
    pub operation: Option<Operation>,
    /// Whether the caller waits for an answer.
    pub wants_answer: bool,
    /// When the caller gives up.
    pub deadline: Option<Instant>,
    /// Drops the handler.
    pub cancel: CancellationToken,
}

impl Service {
    pub(crate) fn new(
        endpoint: Endpoint,
        router: Router,
        host_state: &Extensions,
        terms: Arc<Terms>,
        stop: Stop,
    ) -> Result<Self> {
        let address = endpoint.address()?;
        let routes = endpoint.check_direct().and_then(|()| Routes::new(router, &endpoint));
        let routes = Arc::new(routes.map_err(|error| error.at(&address))?);
        let inner = Arc::clone(&routes);
        let innermost = tower::service_fn(move |cx: Context| {
            let routes = Arc::clone(&inner);
            async move { call(&routes, &cx).await.map_err(Fault::into_error) }
        });
        let Endpoint { limits, layers, max_message_size, drain, .. } = &endpoint;
        Ok(Self(Arc::new(Inner {
            bound: OnceLock::new(),
            layered: (!layers.is_empty()).then(|| Next::around(innermost, layers)),
            quick: routes.names().map(|_| AtomicBool::new(false)).collect(),
            state: endpoint.state.with_defaults(host_state),
            limits: Limits {
                max_message_size: *max_message_size,
                calls: limits.messages.max(limits.concurrency),
                bytes: limits.bytes,
                drain: *drain,
            },
            timeout: endpoint.timeout,
            throttle: Throttle::new(limits.concurrency),
            is_stopped: AtomicBool::new(false),
            sessions: AtomicUsize::new(0),
            handled: AtomicU64::new(0),
            spans: Spans::new(&address),
            meters: AttemptMetrics::new(&address, routes.names()),
            gauge: SessionGauge::new(&address),
            hooks: endpoint.hooks,
            address,
            routes,
            terms,
            stop,
        })))
    }

    /// One that no host runs.
    pub fn alone(endpoint: Endpoint, router: Router) -> Result<Self> {
        let terms = Arc::new(Terms::for_callbacks(endpoint.address()?, endpoint.max_message_size));
        Self::new(endpoint, router, &Extensions::default(), terms, Stop::default())
    }

    /// What it serves.
    pub fn contracts(&self) -> impl Iterator<Item = &'static crate::contract::Contract> {
        self.0.routes.contracts()
    }

    /// Whether it has an instance for each session, or an operation that starts one.
    pub fn needs_sessions(&self) -> bool {
        self.0.routes.needs_sessions()
    }

    /// Where it listens, or for a client where it connects.
    pub fn address(&self) -> &Address {
        &self.0.address
    }

    /// Tells the status where it listens, which has the port that the system chose.
    pub fn set_bound(&self, address: String) {
        _ = self.0.bound.set(address);
    }

    /// Tells the status that it listens no more.
    pub fn set_stopped(&self) {
        self.0.is_stopped.store(true, Relaxed);
    }

    /// The bounds of each of its sessions.
    pub fn limits(&self) -> Limits {
        self.0.limits
    }

    /// How many calls run at once, in all of its sessions.
    pub fn concurrency(&self) -> usize {
        self.0.throttle.concurrency()
    }

    /// The codec for a content type, if it reads that.
    pub fn codec(&self, content_type: &str) -> Option<SessionCodec> {
        codec::named(content_type, self.0.routes.codecs())
    }

    /// The operation of this name.
    pub fn operation(&self, name: &str) -> Option<Operation> {
        self.0.routes.find(name).map(|route| self.describe(route))
    }

    /// The operation that has this SOAP action.
    pub fn operation_with_action(&self, action: &str) -> Option<Operation> {
        self.0.routes.with_action(action).map(|route| self.describe(route))
    }

    fn describe(&self, route: Route) -> Operation {
        let operation = route.operation;
        Operation {
            name: operation.name,
            contract: route.contract.name,
            is_one_way: operation.one_way,
            starts_session: operation.starts_session,
            needs_start: route.needs_start,
            ends_session: operation.ends_session,
            place: route.place,
        }
    }

    /// Whether the operation's last call soon ended or waited, so that it can begin in the task
    /// that read it.
    pub fn is_quick(&self, operation: &Operation) -> bool {
        self.0.quick[operation.place].load(Relaxed)
    }

    /// Begins a session, which must be [ended](Self::end).
    pub fn begin(&self, peer: Peer, channel: Arc<dyn Channel>, codec: SessionCodec) -> Session {
        self.0.sessions.fetch_add(1, Relaxed);
        self.0.gauge.add(1.0);
        let producer = Producer::over(Arc::clone(&channel), Arc::clone(&self.0.terms), codec);
        Session::new(peer, channel, producer)
    }

    /// Runs `on_connect`, and returns whether it came to its end.
    pub async fn connected(&self, session: &Session) -> bool {
        self.0.hooks.connected.run(session).await
    }

    /// Runs `on_disconnect`.
    pub async fn disconnected(&self, session: &Session) {
        self.0.hooks.disconnected.run(session).await;
    }

    /// Drops a session's instances, and counts it no more.
    pub fn end(&self, session: &Session) {
        self.0.sessions.fetch_sub(1, Relaxed);
        self.0.gauge.add(-1.0);
        session.drop_instances();
    }

    /// Runs a call. There is no answer if it is cancelled.
    pub async fn answer(&self, origin: Origin<'_>, call: Incoming) -> Option<Answer> {
        let Incoming { mut message, operation, wants_answer, deadline, cancel } = call;
        message.ensure_id();
        let own_deadline = self.0.timeout.map(|timeout| Instant::now() + timeout);
        let deadline = deadline.into_iter().chain(own_deadline).min();
        let mut state = self.0.state.clone();
        let (session, codec) = match origin {
            Origin::Session(session) => (Some(session.clone()), session.codec().clone()),
            Origin::Alone(codec, values) => {
                state.extend(values);
                (None, codec)
            }
        };
        let scope = Scope { state, cancel: cancel.clone(), deadline, session, codec };
        let cx = Context::scoped(Arc::new(message), 1, Arc::new(scope));

        // What the handler has spawned hears of it, if the handler is dropped.
        let unfinished = cancel.drop_guard_ref();
        let running = self.run(&cx, operation.map(|it| it.place));
        let running = async {
            match deadline {
                Some(deadline) => timeout_at(deadline, running).await.ok(),
                None => Some(running.await),
            }
        };
        let result = match cancel.run_until_cancelled(running).await? {
            Some(result) => {
                unfinished.disarm();
                result
            }
            None => Err(Fault::shown_as(ErrorKind::Timeout, "the call ran out of time")),
        };
        let is_two_way = operation.is_some_and(|it| !it.is_one_way);
        Some(match result.map(|reply| reply.message) {
            Ok(Some(reply)) => Ok(*reply),
            Ok(None) if !is_two_way => Ok(Message::default()),
            Ok(None) => Err(self.explain(&cx, Fault::new("a layer gave no reply"), wants_answer)),
            Err(fault) => Err(self.explain(&cx, fault, wants_answer)),
        })
    }

    async fn run(&self, cx: &Context, place: Option<usize>) -> Result<Reply, Fault> {
        let (size, limit) = (cx.message().body().len(), self.0.limits.max_message_size);
        if size > limit {
            let text = format!("the body has {size} bytes, and the service's limit is {limit}");
            return Err(Fault::shown_as(ErrorKind::TooLarge, text));
        }
        let unreadable = |text| Fault::shown_as(ErrorKind::InvalidMessage, text);
        cx.message().check_format().map_err(unreadable)?;
        let _place = self.0.throttle.enter().await;
        let span = self.0.spans.attempt(cx.message(), 1);
        let in_flight = self.0.meters.as_ref().map(|meters| meters.start(None));
        let started = Instant::now();
        let result = self.guarded(cx, &span, place, started).await;
        if let Some(in_flight) = in_flight {
            in_flight.end(place, result.is_ok(), started.elapsed());
        }
        match &result {
            Ok(_) => _ = self.0.handled.fetch_add(1, Relaxed),
            Err(fault) => record_fault(&span, fault),
        }
        result
    }

    /// Turns a panic into a fault, and notes whether the first poll is quick.
    async fn guarded(
        &self,
        cx: &Context,
        span: &Span,
        place: Option<usize>,
        started: Instant,
    ) -> Result<Reply, Fault> {
        let mut quick = place.map(|place| &self.0.quick[place]);
        let mut calling = pin!(async {
            match &self.0.layered {
                None => call(&self.0.routes, cx).await,
                Some(layered) => Ok(layered.clone().ready().await?.call(cx.clone()).await?),
            }
        });
        poll_fn(|waker| {
            let _entered = span.enter();
            let polled = catch_unwind(AssertUnwindSafe(|| calling.as_mut().poll(waker)));
            if let Some(quick) = quick.take() {
                let is_quick = started.elapsed() < QUICK;
                if quick.load(Relaxed) != is_quick {
                    quick.store(is_quick, Relaxed);
                }
            }
            polled.unwrap_or_else(|panic| Poll::Ready(Err(Fault::from_panic(&*panic))))
        })
        .await
    }

    pub(crate) fn steer(&self, concurrency: Option<usize>, is_paused: Option<bool>) {
        if !self.0.stop.intake.is_cancelled() {
            self.0.throttle.change(concurrency, is_paused);
        }
    }

    /// Ends a pause, so that the calls which wait can be drained.
    pub fn drain(&self) {
        self.0.throttle.change(None, Some(false));
    }

    pub(crate) fn status(&self) -> Status {
        let Inner { address, bound, throttle, stop, is_stopped, sessions, handled, .. } = &*self.0;
        let address = bound.get().cloned().unwrap_or_else(|| address.to_string());
        let (running, is_paused) = throttle.reading();
        let health = match (is_stopped.load(Relaxed), stop.intake.is_cancelled(), is_paused) {
            (true, ..) => Health::Stopped,
            (_, true, _) => Health::Draining,
            (.., true) => Health::Paused,
            _ => Health::Consuming,
        };
        Status {
            health,
            running,
            held: running,
            handled: handled.load(Relaxed),
            sessions: sessions.load(Relaxed),
            ..Status::new(address, throttle.concurrency())
        }
    }
}

/// What is inside the layers.
async fn call(routes: &Routes, cx: &Context) -> Result<Reply, Fault> {
    routes.answer(cx, cx.codec()).await
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Service").field(&self.0.address).finish()
    }
}
