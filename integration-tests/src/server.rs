//! A running broker, in a container or not.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::containers::RunningContainer;
use crate::ports::listens;
use crate::process::Process;

/// A running broker. Dropping it kills the broker with SIGKILL.
#[derive(Debug)]
pub(crate) struct Server {
    container: Option<RunningContainer>,
    /// The broker, or the command that relays its container's output and ends with it.
    process: Process,
}

impl Server {
    pub(crate) fn local(process: Process) -> Self {
        Self { container: None, process }
    }

    pub(crate) fn in_container(run: RunningContainer, output: Process) -> Self {
        Self { container: Some(run), process: output }
    }

    pub(crate) fn output(&self) -> String {
        self.process.output()
    }

    /// See [`Process::wait_until_ready`].
    pub(crate) async fn wait_until_ready<F: Future<Output = bool>>(
        &mut self,
        is_ready: impl Fn() -> F,
    ) {
        self.process.wait_until_ready(is_ready).await;
    }

    /// Waits until the broker listens on each of `addresses`.
    pub(crate) async fn wait_for_listeners(&mut self, addresses: &[SocketAddr]) {
        let published = self.container.is_some();
        let is_open = |&address| async move {
            if published { stays_open(address).await } else { listens(address).await }
        };
        let are_open = || async { !join_all(addresses.iter().map(is_open)).await.contains(&false) };
        self.wait_until_ready(are_open).await;
    }

    /// Sends SIGTERM, and waits for the broker to exit.
    pub(crate) async fn terminate(&mut self) {
        if let Some(container) = &self.container {
            container.terminate();
            self.process.wait().await;
        } else {
            self.process.terminate().await;
        }
    }
}

/// Whether a connection stays open. The Docker engine accepts a connection to a published port
/// itself, and closes it if nothing listens in the container.
async fn stays_open(address: SocketAddr) -> bool {
    let Ok(mut stream) = TcpStream::connect(address).await else { return false };
    timeout(Duration::from_millis(500), stream.read_u8()).await.is_err()
}
