//! The life of the endpoints that share a socket.

use futures_util::future::join;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use wirecall_core::__private::direct::{Service, Stop};

use crate::{
    accept::{Door, Place},
    address::shown,
    carrier::ByteStream,
};

/// Endpoints that are listened for. Their status says that they have stopped once this is dropped.
pub struct Endpoints(Vec<Service>);

impl Endpoints {
    pub fn at(door: &Door, services: Vec<Service>) -> Self {
        for service in &services {
            let address = shown(service.address(), door.port);
            tracing::info!(address, "listening");
            service.set_bound(address);
        }
        Self(services)
    }

    /// As [`Door::run`], with the longest drain of the endpoints. Returns that drain's deadline.
    pub async fn run<F>(
        &self,
        door: Door,
        stop: &Stop,
        serve: impl FnMut(ByteStream, Option<Place>, CancellationToken) -> F,
    ) -> Instant
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let drain = self.0.iter().map(|service| service.limits().drain).max().unwrap_or_default();
        let resuming = async {
            stop.intake.cancelled().await;
            self.0.iter().for_each(Service::drain);
            Instant::now() + drain
        };
        join(door.run(stop, drain, serve), resuming).await.1
    }
}

impl Drop for Endpoints {
    fn drop(&mut self) {
        self.0.iter().for_each(Service::set_stopped);
    }
}
