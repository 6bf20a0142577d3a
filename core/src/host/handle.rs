//! Handles that watch and control endpoints while they run.

use std::{fmt, sync::Arc};

use super::background::BackgroundHandle;
use crate::{
    direct::Service,
    endpoint::Endpoint,
    error::Result,
    outcome::Status,
    transport::Address,
    worker::{Worker, WorkerHandle},
};

/// Watches and controls a host's endpoints from any task. It does not keep the host running.
#[derive(Clone)]
pub struct HostHandle {
    endpoints: Arc<[EndpointHandle]>,
    background: Arc<[BackgroundHandle]>,
}

impl HostHandle {
    pub(super) fn new(
        endpoints: Vec<EndpointHandle>,
        background: impl Iterator<Item = BackgroundHandle>,
    ) -> Self {
        Self { endpoints: endpoints.into(), background: background.collect() }
    }

    /// Each endpoint, in the order that they were added.
    pub fn endpoints(&self) -> &[EndpointHandle] {
        &self.endpoints
    }

    /// The state of each endpoint in the order that they were added, and then of any background
    /// services.
    pub fn status(&self) -> Vec<Status> {
        let endpoints = self.endpoints.iter().map(EndpointHandle::status);
        endpoints.chain(self.background.iter().map(BackgroundHandle::status)).collect()
    }

    /// [Pauses](EndpointHandle::pause) every endpoint.
    pub fn pause(&self) {
        self.endpoints.iter().for_each(EndpointHandle::pause);
    }

    /// [Resumes](EndpointHandle::resume) every endpoint.
    pub fn resume(&self) {
        self.endpoints.iter().for_each(EndpointHandle::resume);
    }
}

impl fmt::Debug for HostHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.endpoints.fmt(f)
    }
}

/// Watches and controls one endpoint. Once the endpoint's shutdown has begun, changes have no
/// effect.
#[derive(Clone)]
pub struct EndpointHandle {
    address: Address,
    kind: EndpointKind,
}

#[derive(Clone)]
enum EndpointKind {
    Queue(WorkerHandle),
    Direct(Service),
}

impl EndpointHandle {
    pub(crate) fn for_worker(worker: &Worker) -> Self {
        Self { address: worker.address().clone(), kind: EndpointKind::Queue(worker.handle()) }
    }

    pub(crate) fn for_direct(service: &Service) -> Self {
        Self { address: service.address().clone(), kind: EndpointKind::Direct(service.clone()) }
    }

    fn set_paused(&self, paused: bool) {
        match &self.kind {
            EndpointKind::Queue(worker) => worker.set_paused(paused),
            EndpointKind::Direct(service) => service.reconfigure(None, Some(paused)),
        }
    }

    /// The endpoint's state.
    pub fn status(&self) -> Status {
        match &self.kind {
            EndpointKind::Queue(worker) => worker.status(),
            EndpointKind::Direct(service) => service.status(),
        }
    }

    /// Stops fetching messages and starting handlers. Running handlers finish, and their messages
    /// are settled.
    ///
    /// Messages that the worker holds, or has already asked for, stay with it until it resumes or
    /// shuts down, and use up no attempt. Under at most once, a message whose ack is already being
    /// sent still runs. Direct calls wait for as long as their callers do.
    pub fn pause(&self) {
        self.set_paused(true);
        tracing::info!(address = %self.address, "paused");
    }

    /// Ends a [`pause`](Self::pause). It does not close a circuit breaker.
    pub fn resume(&self) {
        self.set_paused(false);
        tracing::info!(address = %self.address, "resumed");
    }

    /// Changes how many handlers run at once. A lower number does not cancel running handlers.
    ///
    /// It fails, and changes nothing, unless the number is from 1 to 65,536.
    pub fn set_concurrency(&self, handlers: usize) -> Result<()> {
        let address = &self.address;
        let endpoint = Endpoint::new(address.to_string()).concurrency(handlers);
        endpoint.check().map_err(|error| error.at(address))?;
        match &self.kind {
            EndpointKind::Queue(worker) => worker.set_concurrency(handlers),
            EndpointKind::Direct(service) => service.reconfigure(Some(handlers), None),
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
