//! The host, which starts endpoints and shuts them down.

#[cfg(feature = "asyncapi")]
mod asyncapi;
mod config;
mod handle;

use std::{any::Any, fmt, path::Path, pin::pin, sync::Arc};

use config::Config;
use futures_util::future::try_join_all;
pub use handle::{EndpointHandle, HostHandle};
use tokio::task::JoinSet;

use crate::{
    client::Terms,
    direct::{self, Direct, Service},
    endpoint::Endpoint,
    error::{Error, ErrorKind, Result},
    handler::{Extensions, Router},
    outcome::Status,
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
    /// The file is read and checked now, and a mistake in it is reported with its line. An entry
    /// that nothing serves, or a name with no entry, fails the start.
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

    /// Gives the handlers of every endpoint a value. An endpoint's own of that type wins.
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
        let (endpoints, turn, stop) =
            (self.configured()?, IsolationLock::default(), Stop::default());
        let (mut opening, mut services) = (Vec::new(), Vec::new());
        let routers = self.endpoints.into_iter().map(|(_, router)| router);
        for (place, (endpoint, router)) in endpoints.into_iter().zip(routers).enumerate() {
            let address = endpoint.address()?;
            if let Some(transport) = direct::find(&address)? {
                let terms = Arc::new(Terms::for_callbacks(address, endpoint.max_message_size));
                let service = Service::new(endpoint, router, &self.state, terms, stop.clone())?;
                services.push((place, transport, service));
            } else {
                opening.push(Worker::open(endpoint, router, &self.state, &turn));
            }
        }
        let mut listeners = Vec::new();
        for (transport, services) in by_transport(&services) {
            listeners.push(transport.listen(services, stop.clone()).await?);
        }
        let workers = try_join_all(opening).await?;

        let mut handles: Vec<_> = workers.iter().map(EndpointHandle::of_worker).collect();
        for (place, _, service) in &services {
            handles.insert(*place, EndpointHandle::of_service(service));
        }
        let mut tasks: JoinSet<_> = workers.into_iter().map(|it| it.run(stop.clone())).collect();
        listeners.into_iter().for_each(|listening| _ = tasks.spawn(listening));
        Ok(Running { workers: tasks, handle: HostHandle::new(handles), stop })
    }

    /// An AsyncAPI 3.0 document, in JSON, of the queues that this host serves. It connects to nothing.
    ///
    /// A parameter has a schema if its type implements `schemars::JsonSchema`, and is described as
    /// any value if not. No login is in the document.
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

    /// The endpoints, with what the file says of them.
    fn configured(&self) -> Result<Vec<Endpoint>> {
        if self.endpoints.is_empty() {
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

fn by_transport(
    services: &[(usize, Arc<dyn Direct>, Service)],
) -> Vec<(&Arc<dyn Direct>, Vec<Service>)> {
    let mut groups: Vec<(_, Vec<_>)> = Vec::new();
    for (_, transport, service) in services {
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

/// A host that has started.
///
/// Dropping it stops everything at once, as a crash would: nothing is lost, but what was running
/// runs again. [`shutdown`](Self::shutdown) drains first.
#[derive(Debug)]
#[must_use = "the host stops when this is dropped"]
pub struct Running {
    workers: JoinSet<()>,
    handle: HostHandle,
    stop: Stop,
}

impl Running {
    /// The state of each endpoint, in the order that they were added.
    pub fn status(&self) -> Vec<Status> {
        self.handle.status()
    }

    /// A handle that gives the status from elsewhere, during the shutdown too.
    pub fn handle(&self) -> HostHandle {
        self.handle.clone()
    }

    /// Runs until SIGINT or SIGTERM, as [`Host::run`] does.
    pub async fn run(self) -> Result<()> {
        self.run_with(Signals::listen()?).await
    }

    /// Stops intake, and lets running handlers finish and settle.
    ///
    /// At an endpoint's [`drain`](Endpoint::drain) deadline its handlers are cancelled. Cancelled
    /// and unstarted messages go back uncharged. This returns within two seconds of the deadline,
    /// even if the broker is gone.
    pub async fn shutdown(self) -> Result<()> {
        self.shutdown_until(std::future::pending::<()>()).await
    }

    /// As [`shutdown`](Self::shutdown), but the drain also ends when `cancel` does.
    pub async fn shutdown_until(mut self, cancel: impl Future) -> Result<()> {
        self.stop.intake.cancel();
        let mut cancel = pin!(cancel);
        let mut result = Ok(());
        loop {
            tokio::select! {
                ended = self.workers.join_next() => match ended {
                    Some(ended) => result = result.and(ended.map_err(died)),
                    None => return result,
                },
                _ = &mut cancel, if !self.stop.handlers.is_cancelled() => self.stop.handlers.cancel(),
            }
        }
    }

    /// Waits until an endpoint has died, which takes a panic in its transport. A program that does
    /// not use [`run`](Self::run) should then exit, and not idle on. It is cancel-safe.
    pub async fn failed(&mut self) -> Error {
        match self.workers.join_next().await {
            Some(Err(error)) => died(error),
            _ => Error::new(ErrorKind::Other, "an endpoint has stopped"),
        }
    }

    async fn run_with(mut self, mut signals: Signals) -> Result<()> {
        let ended = tokio::select! {
            () = signals.next() => Ok(()),
            error = self.failed() => Err(error),
        };
        ended.and(self.shutdown_until(signals.next()).await)
    }
}

fn died(error: tokio::task::JoinError) -> Error {
    Error::new(ErrorKind::Other, format!("an endpoint has stopped: {error}"))
}
