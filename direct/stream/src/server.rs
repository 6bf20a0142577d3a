//! Listens for a host's stream endpoints. Endpoints share a socket where their addresses allow it.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use wirecall_core::{
    __private::direct::{Listening, Service, Stop},
    Error, ErrorKind, Result,
};
use wirecall_sockets::endpoints::Endpoints;

use crate::{
    ByteStream, Carrier,
    connection::{Connection, Side},
    handshake::server::{self, Route},
    listener::{ConnectionPermit, Listener},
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
        let listener =
            Listener::bind(carrier, &first.address, first.socket.max_connections).await?;
        let endpoints =
            Endpoints::start(&listener, routes.0.iter().map(|it| it.service.clone()).collect());
        serving.push(serve(listener, endpoints, Arc::new(routes), stop.clone()));
    }
    Ok(Box::pin(async { _ = join_all(serving).await }))
}

impl Routes {
    fn add(&mut self, route: Route) -> Result<()> {
        let (first, new) = (&self.0[0].settings, &route.settings);
        let problem = if self.0.iter().any(|other| other.has_same_name(&route)) {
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
        Err(Error::new(ErrorKind::Config, problem).at(&new.address))
    }
}

async fn serve(listener: Listener, endpoints: Endpoints, routes: Arc<Routes>, stop: Stop) {
    let handshake_timeout = routes.0[0].settings.socket.handshake_timeout;
    let serving = endpoints.run(listener, &stop, |stream, permit, cutoff| {
        let deadline = Instant::now() + handshake_timeout;
        serve_connection(
            stream,
            permit,
            Arc::clone(&routes),
            deadline,
            stop.intake.child_token(),
            cutoff,
        )
    });
    serving.await;
}

async fn serve_connection(
    stream: ByteStream,
    permit: Option<ConnectionPermit>,
    routes: Arc<Routes>,
    deadline: Instant,
    stopping: CancellationToken,
    cutoff: CancellationToken,
) {
    let peer = stream.peer.address.map(tracing::field::display);
    // The handshake is boxed, so that an idle connection does not hold the memory that TLS needs.
    let accepting =
        Box::pin(timeout_at(deadline, server::accept(stream, &routes.0, permit.is_some())));
    let address = &routes.0[0].settings.address;
    let (connection, _session_permit) = match stopping.run_until_cancelled(accepting).await {
        Some(Ok(Ok((negotiated, route, permit)))) => {
            (Connection::new(negotiated, &route.service, &route.settings, Side::Service), permit)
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
