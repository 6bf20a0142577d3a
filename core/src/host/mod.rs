//! The host, which starts endpoints and background services, and shuts them down.

#[cfg(feature = "asyncapi")]
mod asyncapi;
mod background;
mod config;
mod handle;
mod running;

use std::{any::Any, fmt, path::Path, sync::Arc};

use background::BackgroundService;
use config::Config;
use futures_util::{FutureExt, future::try_join_all};
pub use handle::{EndpointHandle, HostHandle};
pub use running::Running;
use tokio::task::JoinSet;

use crate::{
    client::ProducerConfig,
    direct::{self, Direct, Service},
    endpoint::{DEFAULT_DRAIN, Endpoint},
    error::{Error, ErrorKind, Result},
    handler::{Extensions, Router},
    shutdown::{Signals, Stop},
    worker::{IsolationLock, Worker},
};

/// Runs endpoints.
///
/// ```no_run
/// # use wirecall_core::{self as wirecall, Endpoint, Host};
/// # async fn work() -> wirecall::Result<()> {
/// let print = wirecall::raw(|cx| async move {
///     println!("{}", cx.id());
///     Ok(())
/// });
/// Host::new().serve(Endpoint::new("net.sqlite:queues.db#orders"), print).run().await
/// # }
/// ```
#[derive(Default)]
#[must_use]
pub struct Host {
    endpoints: Vec<(Endpoint, Router)>,
    background: Vec<BackgroundService>,
    state: Extensions,
    config: Option<Config>,
}

impl Host {
    /// A host with no endpoints yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// A host whose [named](Endpoint::named) endpoints get their addresses and settings from a
    /// TOML file.
    ///
    /// The file is read and checked now, and a mistake in it is reported with its line. The host
    /// fails to start if the file has an entry that no endpoint is named for, or lacks the entry of
    /// a named endpoint.
    ///
    /// ```toml
    /// [endpoints.orders]
    /// address = "net.amqp://app:${AMQP_PASSWORD}@rabbit/orders"
    /// concurrency = "${CONCURRENCY:-32}"
    /// timeout = "30s"
    /// ```
    ///
    /// ```no_run
    /// # use wirecall_core::{self as wirecall, Endpoint, Host};
    /// # async fn work(service: wirecall::Router) -> wirecall::Result<()> {
    /// Host::from_config("wirecall.toml")?.serve(Endpoint::named("orders"), service).run().await
    /// # }
    /// ```
    pub fn from_config(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { config: Some(Config::read(path.as_ref())?), ..Self::new() })
    }

    /// Serves a generated service, a [`raw`](crate::raw) handler or a [`Router`] at `endpoint`.
    pub fn serve(mut self, endpoint: Endpoint, service: impl Into<Router>) -> Self {
        self.endpoints.push((endpoint, service.into()));
        self
    }

    /// Adds a background service: a task that starts once every endpoint has connected, and runs
    /// until the host shuts down. A host may have services and no endpoint.
    ///
    /// `run` should return once `stop.intake` is cancelled. The endpoints begin their drain at the
    /// same moment, so their handlers may outlast the service. The host waits for it as long as the
    /// longest [`drain`](Endpoint::drain) of its endpoints, or 30 seconds if it has none. Then it
    /// aborts the service, and cancels `stop.handlers` for the sake of any tasks that the service has
    /// spawned.
    ///
    /// A service that fails, panics or returns before the shutdown is not restarted. It is logged,
    /// and its error ends [`run`](Self::run), as the death of an endpoint does. Each service has a
    /// [`Status`](crate::Status) after those of the endpoints, with `name` as its address.
    #[doc(hidden)]
    pub fn background<Fut>(
        mut self,
        name: impl Into<String>,
        run: impl FnOnce(Stop) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<()>> + Send + 'static,
    {
        let service = BackgroundService::new(name.into(), Box::new(|stop| run(stop).boxed()));
        self.background.push(service);
        self
    }

    /// Gives the handlers of every endpoint a value. If an endpoint has its own value of that type,
    /// its handlers get that one.
    pub fn state(mut self, value: impl Any + Send + Sync) -> Self {
        self.state.insert(value);
        self
    }

    /// Runs until SIGINT or SIGTERM, then drains. A second signal ends the drain.
    pub async fn run(self) -> Result<()> {
        let mut signals = Signals::listen()?;
        let running = tokio::select! {
            running = self.start() => running?,
            () = signals.next() => return Ok(()),
        };
        running.run_with(signals).await
    }

    /// Connects every endpoint, then starts them all in the background.
    ///
    /// A wrong address, login or setting, or a broker that is out of reach, fails here, before any
    /// handler runs. From then on, each endpoint reconnects for as long as it takes.
    pub async fn start(self) -> Result<Running> {
        let endpoints = self.configured()?;
        let (isolation, stop) = (IsolationLock::default(), Stop::default());
        let drain = endpoints.iter().map(|endpoint| endpoint.drain).max().unwrap_or(DEFAULT_DRAIN);
        let (mut opening, mut direct_services) = (Vec::new(), Vec::new());
        let routers = self.endpoints.into_iter().map(|(_, router)| router);
        for (index, (endpoint, router)) in endpoints.into_iter().zip(routers).enumerate() {
            let address = endpoint.address()?;
            if let Some(transport) = direct::find(&address)? {
                let config =
                    Arc::new(ProducerConfig::for_callbacks(address, endpoint.max_message_size));
                let service = Service::new(endpoint, router, &self.state, config, stop.clone())?;
                direct_services.push((index, transport, service));
            } else {
                opening.push(Worker::open(endpoint, router, &self.state, &isolation));
            }
        }
        let mut listeners = Vec::new();
        for (transport, services) in by_transport(&direct_services) {
            listeners.push(transport.listen(services, stop.clone()).await?);
        }
        let workers = try_join_all(opening).await?;

        let mut handles: Vec<_> = workers.iter().map(EndpointHandle::for_worker).collect();
        for (index, _, service) in &direct_services {
            handles.insert(*index, EndpointHandle::for_direct(service));
        }
        let mut tasks: JoinSet<_> =
            workers.into_iter().map(|it| it.run(stop.clone()).map(Ok)).collect();
        listeners.into_iter().for_each(|listening| _ = tasks.spawn(listening.map(Ok)));
        let background = self.background.into_iter().map(|service| {
            let (handle, task) = service.start(stop.clone(), drain);
            tasks.spawn(task);
            handle
        });
        let handle = HostHandle::new(handles, background);
        Ok(Running { tasks, handle, stop })
    }

    /// An AsyncAPI 3.0 document, in JSON, of the queues that this host serves. It connects to
    /// nothing.
    ///
    /// A parameter has a schema if its type implements `schemars::JsonSchema`. Otherwise it is
    /// described as any value. The document contains no login.
    #[cfg(feature = "asyncapi")]
    pub fn asyncapi(&self, title: &str, version: &str) -> Result<String> {
        let routers = self.endpoints.iter().map(|(_, router)| router);
        let endpoints = self.configured()?;
        let is_direct = |endpoint: &Endpoint| {
            endpoint.address().and_then(|it| direct::find(&it)).is_ok_and(|it| it.is_some())
        };
        let queues = endpoints.iter().zip(routers).filter(|(endpoint, _)| !is_direct(endpoint));
        asyncapi::document(title, version, queues)
    }

    /// The endpoints, with the settings from the TOML file applied.
    fn configured(&self) -> Result<Vec<Endpoint>> {
        if self.endpoints.is_empty() && self.background.is_empty() {
            return Err(Error::new(ErrorKind::Config, "the host has no endpoint; call `serve`"));
        }
        let mut endpoints: Vec<_> = self.endpoints.iter().map(|(e, _)| e.clone()).collect();
        if let Some(config) = &self.config {
            config.apply(&mut endpoints)?;
        }
        for endpoint in &endpoints {
            endpoint.address()?;
        }
        Ok(endpoints)
    }
}

/// Groups the direct services by their transport, since services of one transport may share a port.
fn by_transport(
    direct_services: &[(usize, Arc<dyn Direct>, Service)],
) -> Vec<(&Arc<dyn Direct>, Vec<Service>)> {
    let mut groups: Vec<(_, Vec<_>)> = Vec::new();
    for (_, transport, service) in direct_services {
        match groups.iter_mut().find(|(other, _)| Arc::ptr_eq(*other, transport)) {
            Some((_, group)) => group.push(service.clone()),
            None => groups.push((transport, vec![service.clone()])),
        }
    }
    groups
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}
