//! Serves `/healthz`, `/readyz` and `/metrics`. [`http`] accepts the connections, [`pages`] builds the
//! responses, and [`recorder`] collects the metrics.

mod http;
mod pages;
mod recorder;

use std::{fmt, io, net::SocketAddr, sync::Arc};

use pages::Pages;
use tokio::{
    net::{TcpListener, ToSocketAddrs},
    task::AbortHandle,
};
use wirecall_core::{Error, ErrorKind, HostHandle, Result};

/// Serves health and metrics over plain HTTP with no login, until it is dropped.
///
/// | Path | Answer |
/// |---|---|
/// | `/healthz` | 200. The body names the state. |
/// | `/readyz` | 200 while every watched endpoint is [consuming](crate::Health::Consuming), and else 503. |
/// | `/metrics` | All that the `metrics` facade has recorded, as Prometheus text. |
///
/// It serves up to 64 connections at once, each for one request and at most 10 seconds.
///
/// ```
/// use wirecall::{Endpoint, Host, Listener};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> wirecall::Result<()> {
/// # let service = wirecall::raw(|_| async { Ok(()) });
/// let listener = Listener::bind("127.0.0.1:0").await?;
/// let running = Host::new().serve(Endpoint::new("net.memory://orders"), service).start().await?;
/// listener.watch(running.handle());
/// println!("http://{}/readyz", listener.local_addr());
/// # running.shutdown().await }
/// ```
#[must_use = "the listener stops when this is dropped"]
pub struct Listener {
    local_addr: SocketAddr,
    pages: Arc<Pages>,
    accept_task: AbortHandle,
}

impl Listener {
    /// Binds, and serves in the background. `/readyz` is 503 until it [watches](Self::watch) a host.
    ///
    /// This installs the process's `metrics` recorder, unless one is installed. Call it before a host
    /// starts or a producer connects, since each looks for the recorder only then.
    pub async fn bind(socket: impl ToSocketAddrs + fmt::Display) -> Result<Self> {
        let bind_error = |error: io::Error| {
            Error::new(ErrorKind::Other, format!("cannot listen on {socket}: {error}"))
        };
        let listener = TcpListener::bind(&socket).await.map_err(bind_error)?;
        let local_addr = listener.local_addr().map_err(bind_error)?;
        let pages = Arc::new(Pages::default());
        if let Some(prometheus) = recorder::install() {
            pages.render_metrics_with(Arc::new(|| prometheus.render()));
        }
        let accept_task = tokio::spawn(http::accept(listener, Arc::clone(&pages))).abort_handle();
        tracing::info!("listening on http://{local_addr}");
        Ok(Self { local_addr, pages, accept_task })
    }

    /// Answers `/metrics` with what `render` returns, for an application with a recorder of its
    /// own. Without this, such an application's `/metrics` is 404.
    pub fn render_metrics_with(self, render: impl Fn() -> String + Send + Sync + 'static) -> Self {
        self.pages.render_metrics_with(Arc::new(render));
        self
    }

    /// Reports on this host's endpoints, beside any that it watches already.
    pub fn watch(&self, host: HostHandle) {
        self.pages.watch(host);
    }

    /// The address that it listens on. After a bind to port 0, this has the port that was chosen.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.accept_task.abort();
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").field("local_addr", &self.local_addr).finish_non_exhaustive()
    }
}
