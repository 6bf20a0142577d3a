//! Starts, drains and stops the endpoints that share a listener.

use futures_util::future::join;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use wirecall_core::__private::direct::{Service, Stop};

use crate::{
    address::display_address,
    carrier::ByteStream,
    listener::{ConnectionPermit, Listener},
};

/// The endpoints of one listener. Dropping this sets their status to stopped.
pub struct Endpoints(Vec<Service>);

impl Endpoints {
    /// Logs each endpoint's bound address, and publishes it in the endpoint's status.
    pub fn start(listener: &Listener, services: Vec<Service>) -> Self {
        for service in &services {
            let address = display_address(service.address(), listener.port);
            tracing::info!(address, "listening");
            service.set_bound(address);
        }
        Self(services)
    }

    /// Calls [`Listener::run`] with the longest drain time of the endpoints. Returns the drain's
    /// deadline.
    pub async fn run<F>(
        &self,
        listener: Listener,
        stop: &Stop,
        serve: impl FnMut(ByteStream, Option<ConnectionPermit>, CancellationToken) -> F,
    ) -> Instant
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let drain = self.0.iter().map(|service| service.limits().drain).max().unwrap_or_default();
        let draining = async {
            stop.intake.cancelled().await;
            self.0.iter().for_each(Service::drain);
            Instant::now() + drain
        };
        join(listener.run(stop, drain, serve), draining).await.1
    }
}

impl Drop for Endpoints {
    fn drop(&mut self) {
        self.0.iter().for_each(Service::set_stopped);
    }
}
