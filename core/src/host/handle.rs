//! Watching and steering endpoints while they run.

use std::{fmt, sync::Arc};

use crate::{
    direct::Service,
    endpoint::Endpoint,
    error::Result,
    outcome::Status,
    transport::Address,
    worker::{Worker, WorkerHandle},
};

/// Watches and steers a host's endpoints from any task. It does not keep the host running.
#[derive(Clone)]
pub struct HostHandle(Arc<[EndpointHandle]>);

impl HostHandle {
    pub(crate) fn new(endpoints: impl IntoIterator<Item = EndpointHandle>) -> Self {
        Self(endpoints.into_iter().collect())
    }

    /// Each endpoint, in the order that they were added.
    pub fn endpoints(&self) -> &[EndpointHandle] {
        &self.0
    }

    /// The state of each endpoint, in the order that they were added.
    pub fn status(&self) -> Vec<Status> {
        self.0.iter().map(EndpointHandle::status).collect()
    }

    /// [Pauses](EndpointHandle::pause) every endpoint.
    pub fn pause(&self) {
        self.0.iter().for_each(EndpointHandle::pause);
    }

    /// [Resumes](EndpointHandle::resume) every endpoint.
    pub fn resume(&self) {
        self.0.iter().for_each(EndpointHandle::resume);
    }
}

impl fmt::Debug for HostHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Watches and steers one endpoint. Once its shutdown has begun, steering has no effect.
#[derive(Clone)]
pub struct EndpointHandle {
    address: Address,
    served: Served,
}

#[derive(Clone)]
enum Served {
    Queue(WorkerHandle),
    Direct(Service),
}

impl EndpointHandle {
    pub(crate) fn of_worker(worker: &Worker) -> Self {
        Self { address: worker.address().clone(), served: Served::Queue(worker.handle()) }
    }

    pub(crate) fn of_service(service: &Service) -> Self {
        Self { address: service.address().clone(), served: Served::Direct(service.clone()) }
    }

    fn set_paused(&self, paused: bool) {
        match &self.served {
            Served::Queue(worker) => worker.set_paused(paused),
            Served::Direct(service) => service.steer(None, Some(paused)),
        }
    }

    /// Its state.
    pub fn status(&self) -> Status {
        match &self.served {
            Served::Queue(worker) => worker.status(),
            Served::Direct(service) => service.status(),
        }
    }

    /// Asks for no more messages and starts no more handlers. Those that run finish and settle.
    ///
    /// The messages that the worker holds, or has already asked for, stay with it, uncharged, until
    /// it resumes or shuts down. Under at most once, one that is already being removed still runs.
    /// Direct calls wait, for as long as their callers do.
    pub fn pause(&self) {
        self.set_paused(true);
        tracing::info!(address = %self.address, "paused");
    }

    /// Ends a [`pause`](Self::pause). It does not close a circuit breaker.
    pub fn resume(&self) {
        self.set_paused(false);
        tracing::info!(address = %self.address, "resumed");
    }

    /// Changes how many handlers run at once. A lower number cancels none that are running.
    ///
    /// It fails, and changes nothing, unless the number is from 1 to 65,536.
    pub fn set_concurrency(&self, handlers: usize) -> Result<()> {
        let address = &self.address;
        let endpoint = Endpoint::new(address.to_string()).concurrency(handlers);
        endpoint.check().map_err(|error| error.at(address))?;
        match &self.served {
            Served::Queue(worker) => worker.set_concurrency(handlers),
            Served::Direct(service) => service.steer(Some(handlers), None),
        }
        tracing::info!(%address, handlers, "the concurrency has changed");
        Ok(())
    }
}

impl fmt::Debug for EndpointHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.status().fmt(f)
    }
}
