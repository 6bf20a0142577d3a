//! A host's direct endpoints, on as few sockets as their addresses allow.

use std::sync::Arc;

use futures_util::future::{join, join_all};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use wirecall_core::{
    Error, ErrorKind, Result,
    direct::{Listening, Service, Stop},
};

use crate::{
    accept::{Door, Place},
    carrier::{ByteStream, Carrier},
    connection::{Connection, Side},
    handshake::service::{self, Route},
    place,
};

/// The endpoints on one socket.
struct Routes(Vec<Route>);

pub(crate) async fn listen(
    carrier: &dyn Carrier,
    services: Vec<Service>,
    stop: Stop,
) -> Result<Listening> {
    let mut sockets = Vec::<Routes>::new();
    for service in services {
        let route = Route::new(service)?;
        match sockets.iter_mut().find(|it| it.0[0].settings.shares_socket_with(&route.settings)) {
            Some(routes) => routes.add(route)?,
            None => sockets.push(Routes(vec![route])),
        }
    }
    let mut serving = Vec::new();
    for routes in sockets {
        let first = &routes.0[0].settings;
        let door = Door::bind(carrier, &first.address, first.socket.max_connections).await?;
        for Route { service, settings, .. } in &routes.0 {
            service.set_bound(place::shown(&settings.address, door.port));
            tracing::info!(address = place::shown(&settings.address, door.port), "listening");
        }
        serving.push(serve(door, Stopped(Arc::new(routes)), stop.clone()));
    }
    Ok(Box::pin(async { _ = join_all(serving).await }))
}

impl Routes {
    fn add(&mut self, route: Route) -> Result<()> {
        let (first, new) = (&self.0[0].settings, &route.settings);
        let wrong = if self.0.iter().any(|other| other.is_named_like(&route)) {
            "two endpoints have this address; serve both contracts at one, with a `Router`"
        } else if first.socket != new.socket
            || (new.socket.origins.is_some() && first.tls != new.tls)
        {
            "endpoints that share a socket need the same `handshake-timeout`, `max-connections`, \
             `mode` and `origins`, and on `wss` the same TLS files"
        } else {
            self.0.push(route);
            return Ok(());
        };
        Err(Error::new(ErrorKind::Config, wrong).at(&new.address))
    }
}

/// Tells the endpoints' status when their socket is served no more.
struct Stopped(Arc<Routes>);

impl Drop for Stopped {
    fn drop(&mut self) {
        self.0.0.iter().for_each(|route| route.service.set_stopped());
    }
}

async fn serve(door: Door, routes: Stopped, stop: Stop) {
    let services = || routes.0.0.iter().map(|route| &route.service);
    let drain = services().map(|service| service.limits().drain).max().unwrap_or_default();
    let handshake_timeout = routes.0.0[0].settings.socket.handshake_timeout;
    let accepting = door.run(&stop, drain, |stream, place, cutoff| {
        let deadline = Instant::now() + handshake_timeout;
        converse(stream, place, Arc::clone(&routes.0), deadline, stop.intake.child_token(), cutoff)
    });
    let resuming = async {
        stop.intake.cancelled().await;
        services().for_each(Service::drain);
    };
    join(accepting, resuming).await;
}

async fn converse(
    stream: ByteStream,
    place: Option<Place>,
    routes: Arc<Routes>,
    deadline: Instant,
    stopping: CancellationToken,
    cutoff: CancellationToken,
) {
    let peer = stream.peer.address.map(tracing::field::display);
    // In a box, since an idle connection should not keep the room that TLS needs to begin.
    let accepting =
        Box::pin(timeout_at(deadline, service::accept(stream, &routes.0, place.is_some())));
    let address = &routes.0[0].settings.address;
    let (connection, _session_place) = match stopping.run_until_cancelled(accepting).await {
        Some(Ok(Ok((agreed, route, place)))) => {
            (Connection::new(agreed, &route.service, &route.settings, Side::Service), place)
        }
        // Port scans and health checks end like this.
        Some(Ok(Err(error))) if error.kind() == ErrorKind::Connection => {
            return tracing::debug!(%address, peer, %error, "a connection has ended");
        }
        Some(Ok(Err(error))) => {
            return tracing::warn!(%address, peer, %error, "a client is refused");
        }
        Some(Err(_)) => return tracing::debug!(%address, peer, "a handshake has run out of time"),
        None => return,
    };
    connection.run(stopping.cancelled(), cutoff.cancelled()).await;
}
