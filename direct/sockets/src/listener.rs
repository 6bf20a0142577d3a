//! A listening socket: accepts connections up to a limit, and drains them at shutdown.

use std::{sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, sink},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use wirecall_core::{__private::direct::Stop, Error, ErrorKind, Result, transport::Address};

use crate::{
    address::display_address,
    carrier::{Acceptor, ByteStream, Carrier, Io},
};

/// How many connections over the limit can be getting a "busy" response at one time. Further
/// connections are closed with no response.
const MAX_OVER_LIMIT: usize = 64;
/// The pause after an accept error, which is most often a lack of file descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// How long a connection that is closing may take.
const LINGER: Duration = Duration::from_secs(1);

/// A bound socket, with its connection limit.
pub struct Listener {
    acceptor: Box<dyn Acceptor>,
    max_connections: usize,
    /// The listener's address, with the port that the system assigned.
    pub local_address: String,
    pub port: Option<u16>,
}

/// Counts a connection against `max-connections` until the permit is dropped.
pub type ConnectionPermit = OwnedSemaphorePermit;

impl Listener {
    pub async fn bind(
        carrier: &dyn Carrier,
        address: &Address,
        max_connections: usize,
    ) -> Result<Self> {
        let acceptor = carrier.bind(address).await.map_err(|error| {
            Error::new(ErrorKind::Address, format!("cannot listen: {error}")).at(address)
        })?;
        let port = acceptor.port();
        Ok(Self { acceptor, max_connections, local_address: display_address(address, port), port })
    }

    /// Runs `serve` for each connection until the host stops, and then gives the connections
    /// `drain` to end.
    ///
    /// A connection that is over the limit gets no permit. Each connection's token is cancelled
    /// when the drain is over, and its task is dropped a second later.
    pub async fn run<F>(
        self,
        stop: &Stop,
        drain: Duration,
        mut serve: impl FnMut(ByteStream, Option<ConnectionPermit>, CancellationToken) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let Self { mut acceptor, max_connections, local_address: address, .. } = self;
        let (permits, mut connections) =
            (Arc::new(Semaphore::new(max_connections)), JoinSet::new());
        let (cutoff, mut is_failing) = (stop.handlers.child_token(), false);
        loop {
            let accepted = tokio::select! {
                biased;
                () = stop.intake.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = acceptor.accept() => accepted,
            };
            match accepted {
                Ok(stream) => {
                    is_failing = false;
                    let permit = Arc::clone(&permits).try_acquire_owned().ok();
                    if permit.is_some() || connections.len() < max_connections + MAX_OVER_LIMIT {
                        connections.spawn(serve(stream, permit, cutoff.child_token()));
                    }
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!(address, %error, "cannot accept a connection");
                    }
                    sleep(ACCEPT_BACKOFF).await;
                }
            }
        }

        drop(acceptor);
        cutoff.run_until_cancelled(timeout(drain, join_all(&mut connections))).await;
        cutoff.cancel();
        _ = timeout(LINGER, join_all(&mut connections)).await;
    }
}

async fn join_all(connections: &mut JoinSet<()>) {
    while connections.join_next().await.is_some() {}
}

/// Shuts down the write half and discards input for up to a second, so that the peer can read our
/// last bytes. Closing a socket that has unread input resets the connection, which can discard
/// them.
pub async fn linger(io: &mut Io) {
    let closing = async {
        io.shutdown().await?;
        copy(&mut io.take(1 << 20), &mut sink()).await
    };
    _ = timeout(LINGER, closing).await;
}
