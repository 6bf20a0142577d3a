//! `/healthz`, `/readyz` and `/metrics`.

use std::{
    convert::Infallible,
    future::ready,
    sync::{Arc, OnceLock},
    time::Duration,
};

use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use wirecall::{Handle, Health};

use super::metrics;
use crate::failure::Failure;

/// The most connections that are served at once. Others wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 64;
/// The most bytes of a request's head.
const MAX_HEAD: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// Also covers a client that does not read its answer.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// A failed accept, as for want of open files, would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

/// The host's handle, once the host has started.
pub(super) type Watched = Arc<OnceLock<Handle>>;

/// Binds, and then serves for as long as the process lives.
pub(super) async fn start(socket: &str, watched: Watched) -> Result<(), Failure> {
    let cannot = |error| Failure::new(format!("cannot listen on {socket}: {error}"));
    let listener = TcpListener::bind(socket).await.map_err(cannot)?;
    let bound = listener.local_addr().map_err(cannot)?;
    tracing::info!("listening on http://{bound}");
    tokio::spawn(accept(listener, watched));
    Ok(())
}

async fn accept(listener: TcpListener, watched: Watched) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => _ = connections.spawn(serve(stream, Arc::clone(&watched))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

async fn serve(stream: TcpStream, watched: Watched) {
    let service = service_fn(|request| ready(Ok::<_, Infallible>(answer(&request, watched.get()))));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD)
        // An idle scraper must not keep a probe out.
        .keep_alive(false)
        // As `nc` does, a client may close its side once it has asked.
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    if let Ok(Err(error)) = timeout(CONNECTION_TIMEOUT, connection).await {
        tracing::debug!(%error, "a request to the listener failed");
    }
}

fn answer(request: &Request<Incoming>, handle: Option<&Handle>) -> Response<String> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET");
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    let endpoints = handle.map(Handle::status).unwrap_or_default();
    let health = endpoints.first().map(|endpoint| endpoint.health);
    let state = health.map_or("starting", metrics::state_name);
    match request.uri().path() {
        // A restart would not bring a broker back, so being alive is enough.
        "/healthz" => plain(StatusCode::OK, state),
        "/readyz" if health == Some(Health::Consuming) => plain(StatusCode::OK, state),
        "/readyz" => plain(StatusCode::SERVICE_UNAVAILABLE, state),
        "/metrics" => respond(StatusCode::OK, metrics::CONTENT_TYPE, metrics::render(&endpoints)),
        _ => plain(StatusCode::NOT_FOUND, "use /healthz, /readyz or /metrics"),
    }
}

fn plain(status: StatusCode, line: &str) -> Response<String> {
    respond(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
