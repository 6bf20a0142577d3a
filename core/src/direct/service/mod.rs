//! The service that answers the calls to one direct endpoint, or the callbacks to one client.
//!
//! This file has its settings and its status. A transport looks up [`operations`], reports
//! [`sessions`], and passes it [`calls`], whose errors are mapped to [`faults`] for the caller.

mod calls;
mod faults;
mod operations;
mod sessions;

use std::{
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use calls::handle;
pub use calls::{Incoming, Origin};
pub use operations::Operation;

use super::throttle::Throttle;
use crate::{
    client::ProducerConfig,
    codec::{self, SessionCodec},
    contract::Contract,
    endpoint::{Endpoint, Hooks, Routes},
    error::Result,
    handler::{Context, Extensions, Next, Router},
    outcome::{Fault, Health, Status},
    shutdown::Stop,
    telemetry::{AttemptMetrics, SessionGauge, Spans},
    transport::Address,
};

/// Answers the calls that arrive at one address.
#[derive(Clone)]
pub struct Service(Arc<Inner>);

struct Inner {
    address: Address,
    /// The address with the port that was bound.
    bound_address: OnceLock<String>,
    routes: Arc<Routes>,
    layered: Option<Next>,
    /// For each route, whether its last call was quick. See [`Service::is_quick`].
    was_quick: Vec<AtomicBool>,
    state: Extensions,
    hooks: Hooks,
    limits: Limits,
    timeout: Option<Duration>,
    producer_config: Arc<ProducerConfig>,
    throttle: Throttle,
    stop: Stop,
    is_stopped: AtomicBool,
    sessions: AtomicUsize,
    handled: AtomicU64,
    spans: Spans,
    metrics: Option<AttemptMetrics>,
    session_gauge: SessionGauge,
}

/// The limits of each session.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The largest body.
    pub max_message_size: usize,
    /// The most calls that have arrived and not ended.
    pub calls: usize,
    /// The most bytes of those calls, and also the most bytes that may wait to be written.
    pub bytes: usize,
    /// How long a session that is closing may take.
    pub drain: Duration,
}

impl Service {
    pub(crate) fn new(
        endpoint: Endpoint,
        router: Router,
        host_state: &Extensions,
        producer_config: Arc<ProducerConfig>,
        stop: Stop,
    ) -> Result<Self> {
        let address = endpoint.address()?;
        let routes = endpoint.check_direct().and_then(|()| Routes::new(router, &endpoint));
        let routes = Arc::new(routes.map_err(|error| error.at(&address))?);
        let inner = Arc::clone(&routes);
        let innermost = tower::service_fn(move |cx: Context| {
            let routes = Arc::clone(&inner);
            async move { handle(&routes, &cx).await.map_err(Fault::into_error) }
        });
        let Endpoint { limits, layers, max_message_size, drain, .. } = &endpoint;
        Ok(Self(Arc::new(Inner {
            bound_address: OnceLock::new(),
            layered: (!layers.is_empty()).then(|| Next::around(innermost, layers)),
            was_quick: routes.names().map(|_| AtomicBool::new(false)).collect(),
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
            metrics: AttemptMetrics::new(&address, routes.names()),
            session_gauge: SessionGauge::new(&address),
            hooks: endpoint.hooks,
            address,
            routes,
            producer_config,
            stop,
        })))
    }

    /// Makes a service that no host runs, to be mounted in the user's own server.
    pub fn alone(endpoint: Endpoint, router: Router) -> Result<Self> {
        let producer_config =
            Arc::new(ProducerConfig::for_callbacks(endpoint.address()?, endpoint.max_message_size));
        Self::new(endpoint, router, &Extensions::default(), producer_config, Stop::default())
    }

    /// The contracts that the service serves.
    pub fn contracts(&self) -> impl Iterator<Item = &'static Contract> {
        self.0.routes.contracts()
    }

    /// Whether the service has an instance for each session, or an operation that starts a session.
    pub fn needs_sessions(&self) -> bool {
        self.0.routes.needs_sessions()
    }

    /// The address at which the service listens. For a client's callbacks, it is the address that
    /// the client connects to.
    pub fn address(&self) -> &Address {
        &self.0.address
    }

    /// Sets the address that the status reports, which has the port that the system chose.
    pub fn set_bound(&self, address: String) {
        _ = self.0.bound_address.set(address);
    }

    /// Makes the status report that the service has stopped listening.
    pub fn set_stopped(&self) {
        self.0.is_stopped.store(true, Relaxed);
    }

    /// The limits of each of the service's sessions.
    pub fn limits(&self) -> Limits {
        self.0.limits
    }

    /// How many calls may run at once, in all sessions together.
    pub fn concurrency(&self) -> usize {
        self.0.throttle.concurrency()
    }

    /// The codec for a content type, if the service reads that type.
    pub fn codec(&self, content_type: &str) -> Option<SessionCodec> {
        codec::for_content_type(content_type, self.0.routes.codecs())
    }

    /// Changes the concurrency or the pause, unless the shutdown has begun.
    pub(crate) fn reconfigure(&self, concurrency: Option<usize>, is_paused: Option<bool>) {
        if !self.0.stop.intake.is_cancelled() {
            self.0.throttle.update(concurrency, is_paused);
        }
    }

    /// Ends a pause, so that the calls which wait can be drained.
    pub fn drain(&self) {
        self.0.throttle.update(None, Some(false));
    }

    pub(crate) fn status(&self) -> Status {
        let Inner { address, bound_address, throttle, stop, is_stopped, sessions, handled, .. } =
            &*self.0;
        let address = bound_address.get().cloned().unwrap_or_else(|| address.to_string());
        let (running, is_paused) = throttle.running_and_paused();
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

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Service").field(&self.0.address).finish()
    }
}
