//! A host's HTTP endpoints, on as few ports as their addresses allow.

mod impatient;

use std::{pin::pin, sync::Arc};

use axum::{Router, http::Request};
use futures_util::future::join_all;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use impatient::Impatient;
use tokio::{
    io::AsyncWriteExt,
    time::{timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use wirecall_core::{
    __private::direct::{Listening, Service, Stop},
    Error, ErrorKind, Result,
};
use wirecall_sockets::{
    ByteStream, Tcp,
    accept::{Door, linger},
    serve::Endpoints,
    tls,
};

use crate::{
    address::Socket,
    site::{OneWay, Site},
};

/// The most bytes of a request's line and headers.
const MAX_HEAD: usize = 64 << 10;
const BUSY: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// What the connections of one port share.
struct Port {
    socket: Socket,
    tls: Option<tls::Server>,
    router: Router,
}

/// Ends the one-way calls when their port is served no more.
struct Detached(Vec<OneWay>);

impl Drop for Detached {
    fn drop(&mut self) {
        self.0.iter().for_each(|one_way| one_way.cancel.cancel());
    }
}

pub(crate) async fn listen(services: Vec<Service>, stop: Stop) -> Result<Listening> {
    let mut ports = Vec::<Vec<Site>>::new();
    for service in services {
        let site = Site::new(service)?;
        let (own, shares) = (&site.settings.address, |it: &&mut Vec<Site>| {
            let (own, other) = (&site.settings.address, &it[0].settings.address);
            own.scheme() == other.scheme() && own.hosts().eq(other.hosts())
        });
        let wrong = |text| Err(Error::new(ErrorKind::Config, text).at(own));
        match ports.iter_mut().find(shares) {
            None => ports.push(vec![site]),
            Some(others) if others.iter().any(|other| other.path == site.path) => {
                return wrong(
                    "two endpoints have this address; serve both contracts at one, with a `Router`",
                );
            }
            Some(others) if others[0].settings.socket != site.settings.socket => {
                return wrong(
                    "endpoints that share a port need the same TLS files, timeouts and `max-connections`",
                );
            }
            Some(others) => others.push(site),
        }
    }

    let mut serving = Vec::new();
    for sites in ports {
        let (address, socket) = (&sites[0].settings.address, sites[0].settings.socket.clone());
        let tls =
            socket.tls.as_ref().map(tls::Server::new).transpose().map_err(|it| it.at(address))?;
        let door = Door::bind(&Tcp, address, socket.max_connections).await?;
        let (services, one_way) =
            sites.iter().map(|it| (it.service.clone(), it.one_way.clone())).unzip();
        let (endpoints, detached) = (Endpoints::at(&door, services), Detached(one_way));
        let router =
            sites.into_iter().map(Site::into_router).fold(Router::new(), Router::merge::<Router>);
        let port = Arc::new(Port { socket, tls, router });
        serving.push(serve(door, port, endpoints, detached, stop.clone()));
    }
    Ok(Box::pin(async { _ = join_all(serving).await }))
}

async fn serve(door: Door, port: Arc<Port>, endpoints: Endpoints, detached: Detached, stop: Stop) {
    let serving = endpoints.run(door, &stop, |stream, place, cutoff| {
        let (port, stopping) = (Arc::clone(&port), stop.intake.child_token());
        async move {
            _ = cutoff.run_until_cancelled(port.converse(stream, place.is_some(), stopping)).await;
            drop(place)
        }
    });
    let deadline = serving.await;
    for OneWay { tasks, .. } in &detached.0 {
        tasks.close();
        stop.handlers.run_until_cancelled(timeout_at(deadline, tasks.wait())).await;
    }
}

impl Port {
    async fn converse(&self, mut stream: ByteStream, has_room: bool, stopping: CancellationToken) {
        let patience = self.socket.read_timeout;
        if let Some(tls) = &self.tls {
            let securing = Box::pin(timeout(patience, tls.secure(stream)));
            let Some(Ok(Ok(secured))) = stopping.run_until_cancelled(securing).await else {
                return;
            };
            stream = secured;
        }
        let ByteStream { mut io, peer } = stream;
        if has_room {
            let peer = Arc::new(peer);
            let service = service_fn(|mut request: Request<Incoming>| {
                request.extensions_mut().insert(Arc::clone(&peer));
                self.router.clone().oneshot(request)
            });
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(self.socket.idle_timeout)
                .max_buf_size(MAX_HEAD);
            let io = TokioIo::new(Impatient::new(&mut io, 3 * patience));
            let mut connection = pin!(builder.serve_connection(io, service));
            if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                _ = connection.await;
            }
        } else {
            _ = timeout(patience, io.write_all(BUSY)).await;
        }
        // A request that was refused unread may still be coming.
        Box::pin(stopping.run_until_cancelled(linger(&mut io))).await;
    }
}
