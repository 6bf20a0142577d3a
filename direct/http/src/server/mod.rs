//! Listens for a host's HTTP endpoints. Endpoints with the same scheme, host and port share a
//! listener.

mod write_timeout;

use std::{pin::pin, sync::Arc};

use axum::{Router, http::Request};
use futures_util::future::join_all;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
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
    endpoints::Endpoints,
    listener::{Listener, linger},
    tls,
};
use write_timeout::WriteTimeout;

use crate::{
    address::SocketSettings,
    endpoint::{HttpEndpoint, OneWayTasks},
};

/// The size limit of a request's line and headers, in bytes.
const MAX_HEAD_SIZE: usize = 64 << 10;
const BUSY_RESPONSE: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// What the connections of one port share.
struct Port {
    socket: SocketSettings,
    tls: Option<tls::Server>,
    router: Router,
}

/// Cancels a port's one-way calls when the port's server ends.
struct CancelOnDrop(Vec<OneWayTasks>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|one_way| one_way.cancel.cancel());
    }
}

pub(crate) async fn listen(services: Vec<Service>, stop: Stop) -> Result<Listening> {
    let mut ports = Vec::<Vec<HttpEndpoint>>::new();
    for service in services {
        let endpoint = HttpEndpoint::new(service)?;
        let (own, shares_port) = (&endpoint.settings.address, |it: &&mut Vec<HttpEndpoint>| {
            let (own, other) = (&endpoint.settings.address, &it[0].settings.address);
            own.scheme() == other.scheme() && own.hosts().eq(other.hosts())
        });
        let config_error = |text| Err(Error::new(ErrorKind::Config, text).at(own));
        match ports.iter_mut().find(shares_port) {
            None => ports.push(vec![endpoint]),
            Some(others) if others.iter().any(|other| other.path == endpoint.path) => {
                return config_error(
                    "two endpoints have this address; serve both contracts at one, with a `Router`",
                );
            }
            Some(others) if others[0].settings.socket != endpoint.settings.socket => {
                return config_error(
                    "endpoints that share a port need the same TLS files, timeouts and `max-connections`",
                );
            }
            Some(others) => others.push(endpoint),
        }
    }

    let mut serving = Vec::new();
    for http_endpoints in ports {
        let (address, socket) =
            (&http_endpoints[0].settings.address, http_endpoints[0].settings.socket.clone());
        let tls =
            socket.tls.as_ref().map(tls::Server::new).transpose().map_err(|it| it.at(address))?;
        let listener = Listener::bind(&Tcp, address, socket.max_connections).await?;
        let (services, one_way) =
            http_endpoints.iter().map(|it| (it.service.clone(), it.one_way.clone())).unzip();
        let (endpoints, one_way_tasks) =
            (Endpoints::start(&listener, services), CancelOnDrop(one_way));
        let router = http_endpoints
            .into_iter()
            .map(HttpEndpoint::into_router)
            .fold(Router::new(), Router::merge::<Router>);
        let port = Arc::new(Port { socket, tls, router });
        serving.push(serve(listener, port, endpoints, one_way_tasks, stop.clone()));
    }
    Ok(Box::pin(async { _ = join_all(serving).await }))
}

async fn serve(
    listener: Listener,
    port: Arc<Port>,
    endpoints: Endpoints,
    one_way_tasks: CancelOnDrop,
    stop: Stop,
) {
    let serving = endpoints.run(listener, &stop, |stream, permit, cutoff| {
        let (port, stopping) = (Arc::clone(&port), stop.intake.child_token());
        async move {
            _ = cutoff
                .run_until_cancelled(port.serve_connection(stream, permit.is_some(), stopping))
                .await;
            drop(permit)
        }
    });
    let deadline = serving.await;
    for OneWayTasks { tasks, .. } in &one_way_tasks.0 {
        tasks.close();
        stop.handlers.run_until_cancelled(timeout_at(deadline, tasks.wait())).await;
    }
}

impl Port {
    /// Serves one connection. A connection with no permit is over the limit, and gets a 503.
    async fn serve_connection(
        &self,
        mut stream: ByteStream,
        has_permit: bool,
        stopping: CancellationToken,
    ) {
        let read_timeout = self.socket.read_timeout;
        if let Some(tls) = &self.tls {
            let handshake = Box::pin(timeout(read_timeout, tls.accept(stream)));
            let Some(Ok(Ok(secured))) = stopping.run_until_cancelled(handshake).await else {
                return;
            };
            stream = secured;
        }
        let ByteStream { mut io, peer } = stream;
        if has_permit {
            let peer = Arc::new(peer);
            let service = service_fn(|mut request: Request<Incoming>| {
                request.extensions_mut().insert(Arc::clone(&peer));
                self.router.clone().oneshot(request)
            });
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(self.socket.idle_timeout)
                .max_buf_size(MAX_HEAD_SIZE);
            let io = TokioIo::new(WriteTimeout::new(&mut io, 3 * read_timeout));
            let mut connection = pin!(builder.serve_connection(io, service));
            if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                _ = connection.await;
            }
        } else {
            _ = timeout(read_timeout, io.write_all(BUSY_RESPONSE)).await;
        }
        // The client may still be sending a request that was rejected without being read.
        Box::pin(stopping.run_until_cancelled(linger(&mut io))).await;
    }
}
