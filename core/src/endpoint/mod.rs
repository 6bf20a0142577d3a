//! An endpoint's settings, and the table that routes its messages to handlers.

mod callbacks;
mod hooks;
mod routes;
mod settings;
mod validate;

use std::{any::Any, fmt, sync::Arc, time::Duration};

pub(crate) use callbacks::Callbacks;
pub(crate) use hooks::Hooks;
pub(crate) use routes::{Route, Routes};
pub(crate) use settings::{Limits, Retries};
use tower::{Layer, Service};

use crate::{
    client::{DEFAULT_MAX_MESSAGE_SIZE, Session},
    codec::AnyCodec,
    error::{Error, ErrorKind, Result},
    handler::{BoxLayer, Context, Extensions, Next, Reply},
    outcome::{Fault, Report},
    transport::{Address, MAX_WAIT},
};

pub(crate) const DEFAULT_DRAIN: Duration = Duration::from_secs(30);

/// An authorization policy, which returns whether a call is allowed.
pub(crate) type Policy = Arc<dyn Fn(&Context) -> bool + Send + Sync>;

/// An address at which to receive messages or direct calls, with the settings for handling them.
///
/// A direct call has one attempt and no dead letter, so the settings for those do not apply to it.
/// A wrong address or setting is reported when the host starts.
///
/// ```
/// # use {std::time::Duration, wirecall_core::Endpoint};
/// let endpoint = Endpoint::new("net.amqp://localhost/orders")
///     .concurrency(32)
///     .attempts(8)
///     .timeout(Duration::from_secs(10))
///     .on_failure(|report| async move { eprintln!("{:?}", report.outcome()) });
/// ```
#[derive(Clone)]
#[must_use]
pub struct Endpoint {
    /// The name of the endpoint's entry in the host's TOML file, which gives the address.
    pub(crate) name: Option<String>,
    pub(crate) address: String,
    pub(crate) retries: Retries,
    pub(crate) limits: Limits,
    /// The most attempts that may start in each period.
    pub(crate) rate_limit: Option<(u32, Duration)>,
    /// How many faults in a row open the breaker, and how long it then pauses.
    pub(crate) circuit_breaker: Option<(u32, Duration)>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) drain: Duration,
    pub(crate) max_message_size: usize,
    pub(crate) dead_letter_address: Option<String>,
    pub(crate) report_address: Option<String>,
    pub(crate) callbacks: Callbacks,
    pub(crate) layers: Vec<BoxLayer>,
    pub(crate) codecs: Vec<Arc<dyn AnyCodec>>,
    pub(crate) state: Extensions,
    pub(crate) policies: Vec<(String, Policy)>,
    pub(crate) hooks: Hooks,
}

impl Endpoint {
    /// An endpoint with the default settings.
    pub fn new(address: impl AsRef<str>) -> Self {
        Self {
            name: None,
            address: address.as_ref().to_owned(),
            retries: Retries {
                at_most_once: false,
                attempts: 5,
                crashes: 3,
                min_backoff: Duration::from_secs(1),
                max_backoff: Duration::from_secs(300),
                discard: false,
                block_key_on_dead_letter: false,
            },
            limits: Limits { concurrency: 16, messages: 4096, bytes: 32 << 20 },
            rate_limit: None,
            circuit_breaker: None,
            timeout: None,
            drain: DEFAULT_DRAIN,
            max_message_size: DEFAULT_MAX_MESSAGE_SIZE,
            dead_letter_address: None,
            report_address: None,
            callbacks: Callbacks::default(),
            layers: Vec::new(),
            codecs: Vec::new(),
            state: Extensions::default(),
            policies: Vec::new(),
            hooks: Hooks::default(),
        }
    }

    /// The endpoint that is `[endpoints.NAME]` in the file of [`Host::from_config`].
    ///
    /// The file gives the address, and each setting in the file overrides the one made in code.
    ///
    /// [`Host::from_config`]: crate::Host::from_config
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..Self::new("") }
    }

    /// How many handlers run at once, from 1 to 65,536. The default is 16.
    pub fn concurrency(mut self, handlers: usize) -> Self {
        self.limits.concurrency = handlers;
        self
    }

    /// The most messages, and bytes of them, that the worker holds: running, waiting behind a key,
    /// or being settled. The default is 4,096 and 32 MiB. The count is never below the concurrency.
    ///
    /// Within this limit, the worker prefetches about as many messages as it handles in half a
    /// second, up to 2,000 or four times the concurrency. The rest of the buffer is for messages
    /// that have to wait.
    ///
    /// On a direct endpoint, these limit each session's calls, and the bytes that its peer has yet
    /// to read.
    #[doc(alias = "prefetch")]
    pub fn buffer(mut self, messages: usize, bytes: usize) -> Self {
        (self.limits.messages, self.limits.bytes) = (messages, bytes);
        self
    }

    /// How many times a message is tried in all. The default is 5.
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.retries.attempts = attempts;
        self
    }

    /// How many times a message may kill the process while it runs alone, before it is
    /// dead-lettered as [`Crashed`](crate::Reason::Crashed). Two more crashes come first, by which
    /// the worker finds the messages to run alone.
    ///
    /// The default is 3, and 0 turns the crash guard off.
    pub fn crashes(mut self, crashes: u32) -> Self {
        self.retries.crashes = crashes;
        self
    }

    /// The wait before a retry doubles from `min` to `max`, with jitter. The default is 1 second to
    /// 5 minutes. A waiting message holds back later messages of its own key, but occupies no
    /// handler.
    pub fn backoff(mut self, min: Duration, max: Duration) -> Self {
        (self.retries.min_backoff, self.retries.max_backoff) =
            (min.min(MAX_WAIT), max.min(MAX_WAIT));
        self
    }

    /// Starts at most `attempts` in each `period`, in this worker.
    pub fn rate_limit(mut self, attempts: u32, period: Duration) -> Self {
        self.rate_limit = Some((attempts, period.min(MAX_WAIT)));
        self
    }

    /// Pauses the endpoint after so many `faults` in a row, as when a dependency is down. It then
    /// tries one message after each `pause`, until one succeeds.
    pub fn circuit_breaker(mut self, faults: u32, pause: Duration) -> Self {
        self.circuit_breaker = Some((faults, pause.min(MAX_WAIT)));
        self
    }

    /// How long one attempt may take before it is dropped and counts as a fault. The default is no
    /// limit.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout.min(MAX_WAIT));
        self
    }

    /// Acks each message before its handler starts, so that no message runs twice.
    ///
    /// There are no retries, and a crash loses the messages that are running. A message that fails
    /// is still dead-lettered.
    pub fn at_most_once(mut self) -> Self {
        self.retries.at_most_once = true;
        self
    }

    /// Sends dead letters to `address`, on any transport, in place of the queue's own.
    pub fn dead_letter_to(mut self, address: impl AsRef<str>) -> Self {
        self.dead_letter_address = Some(address.as_ref().to_owned());
        self.retries.discard = false;
        self
    }

    /// Drops every message that would be dead-lettered. Each such message is logged and counted.
    ///
    /// A message in a [newer format](crate::Reason::NewerFormat) is not dropped, unless delivery is
    /// at most once. It stays in the queue, and holds back its key.
    pub fn discard(mut self) -> Self {
        self.dead_letter_address = None;
        self.retries.discard = true;
        self
    }

    /// Keeps a key blocked after one of its messages is dead-lettered, for when order matters more
    /// than progress.
    ///
    /// The later messages of the key wait, for up to a year. A redrive of the dead letter runs it
    /// first, and then the rest. [`skip_keys`](crate::admin::Queue::skip_keys) lets the rest run
    /// without it. This works on every transport but SQS.
    pub fn block_key_on_dead_letter(mut self) -> Self {
        self.retries.block_key_on_dead_letter = true;
        self
    }

    /// The largest body to handle, in bytes. A larger one is dead-lettered. The default is 16 MiB.
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        self.max_message_size = bytes;
        self
    }

    /// How long running handlers have to finish at shutdown. The default is 30 seconds.
    pub fn drain(mut self, deadline: Duration) -> Self {
        self.drain = deadline.min(MAX_WAIT);
        self
    }

    /// Adds a callback for each message that is handled.
    ///
    /// Callbacks run after the message is settled, so they cannot change the outcome, and a crash
    /// can skip them. A callback that takes over 30 seconds is dropped.
    pub fn on_success<F, Fut>(mut self, callback: F) -> Self
    where
        F: Fn(Report) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.callbacks.on_success(callback);
        self
    }

    /// Adds a callback for each attempt that fails. It runs as [`on_success`](Self::on_success)
    /// does. [`Report::outcome`] says whether the message will be retried.
    pub fn on_failure<F, Fut>(mut self, callback: F) -> Self
    where
        F: Fn(Report) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.callbacks.on_failure(callback);
        self
    }

    /// Adds a callback that sends the outcome of each attempt to `address`, as JSON with the fields
    /// `version`, `id`, `op`, `key`, `outcome`, `reason`, `error`, `attempt`, `elapsed_ms` and
    /// `source`.
    pub fn report_to(mut self, address: impl AsRef<str>) -> Self {
        self.report_address = Some(address.as_ref().to_owned());
        self
    }

    /// Wraps each attempt in a `tower` layer. The layer that is added first is outermost.
    ///
    /// An error from a layer is a fault of that message.
    pub fn layer<L>(mut self, layer: L) -> Self
    where
        L: Layer<Next> + Send + Sync + 'static,
        L::Service: Service<Context, Response = Reply, Error: Into<Fault>, Future: Send + 'static>,
        L::Service: Clone + Send + Sync + 'static,
    {
        self.layers.push(Next::wrap(layer));
        self
    }

    /// Adds a format that the endpoint reads, besides JSON and MessagePack.
    pub fn codec(mut self, codec: impl AnyCodec) -> Self {
        self.codecs.push(Arc::new(codec));
        self
    }

    /// Gives handlers a value, which they find by its type with [`Context::get`].
    pub fn state(mut self, value: impl Any + Send + Sync) -> Self {
        self.state.insert(value);
        self
    }

    /// Decides who may call the operations that have `policy = "NAME"`. The function runs inside
    /// the layers, before the arguments are decoded. On a queue, a message that it refuses is
    /// dead-lettered.
    pub fn policy(
        mut self,
        name: impl Into<String>,
        allows: impl Fn(&Context) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.policies.push((name.into(), Arc::new(allows)));
        self
    }

    /// Maps each unexpected error or panic of a direct call, after it has been logged. The caller
    /// sees the result if that is a declared fault, or is [`visible`](Fault::visible).
    pub fn map_error(
        mut self,
        map: impl Fn(&Context, Fault) -> Fault + Send + Sync + 'static,
    ) -> Self {
        self.hooks.map_error = Some(Arc::new(map));
        self
    }

    /// Shows direct callers the text of unexpected errors. That text may contain things that they
    /// should not see.
    pub fn reveal_errors(mut self) -> Self {
        self.hooks.reveals_errors = true;
        self
    }

    /// Adds a function that runs for each new session of a direct endpoint, ahead of its calls.
    ///
    /// If it panics, or takes over 30 seconds, the session ends and none of its calls runs.
    pub fn on_connect<Fut>(mut self, event: impl Fn(Session) -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.hooks.connected.add(event);
        self
    }

    /// Adds a function that runs for each session that has ended, after the last of its calls.
    pub fn on_disconnect<Fut>(
        mut self,
        event: impl Fn(Session) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.hooks.disconnected.add(event);
        self
    }

    /// Parses the address. A [`named`](Self::named) endpoint has none until the host's file gives
    /// it one.
    #[doc(hidden)]
    pub fn address(&self) -> Result<Address> {
        match &self.name {
            Some(name) if self.address.is_empty() => {
                let text = format!("the endpoint `{name}` has no address; use `Host::from_config`");
                Err(Error::new(ErrorKind::Config, text))
            }
            _ => self.address.parse(),
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("name", &self.name)
            .field("address", &self.address())
            .field("retries", &self.retries)
            .field("limits", &self.limits)
            .field("timeout", &self.timeout)
            .field("drain", &self.drain)
            .finish_non_exhaustive()
    }
}
