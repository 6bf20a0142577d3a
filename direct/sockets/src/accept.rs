//! Taking connections within a limit, and letting them go.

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
    address::shown,
    carrier::{Acceptor, ByteStream, Carrier, Io},
};

/// How many connections over the limit are told so at once. Any more are just closed.
const REFUSALS: usize = 64;
/// After an error, which is most often a lack of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);
const LINGER: Duration = Duration::from_secs(1);

/// A socket that is listened on.
pub struct Door {
    acceptor: Box<dyn Acceptor>,
    max_connections: usize,
    /// The address, with the port that it got.
    pub shown: String,
    pub port: Option<u16>,
}

/// A connection's place among those of a socket.
pub type Place = OwnedSemaphorePermit;

impl Door {
    pub async fn bind(
        carrier: &dyn Carrier,
        address: &Address,
        max_connections: usize,
    ) -> Result<Self> {
        let acceptor = carrier.bind(address).await.map_err(|error| {
            Error::new(ErrorKind::Address, format!("cannot listen: {error}")).at(address)
        })?;
        let port = acceptor.port();
        Ok(Self { acceptor, max_connections, shown: shown(address, port), port })
    }

    /// Runs `serve` for each connection until the host stops, and then gives them `drain` to end.
    /// A connection that is over the limit has no place. Its token is cancelled when the drain is
    /// over, a second before it is dropped.
    pub async fn run<F>(
        self,
        stop: &Stop,
        drain: Duration,
        mut serve: impl FnMut(ByteStream, Option<Place>, CancellationToken) -> F,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let Self { mut acceptor, max_connections, shown: address, .. } = self;
        let (places, mut connections) = (Arc::new(Semaphore::new(max_connections)), JoinSet::new());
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
                    let place = Arc::clone(&places).try_acquire_owned().ok();
                    if place.is_some() || connections.len() < max_connections + REFUSALS {
                        connections.spawn(serve(stream, place, cutoff.child_token()));
                    }
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!(address, %error, "cannot accept a connection");
                    }
                    sleep(PAUSE).await;
                }
            }
        }

        drop(acceptor);
        cutoff.run_until_cancelled(timeout(drain, all_ended(&mut connections))).await;
        cutoff.cancel();
        _ = timeout(LINGER, all_ended(&mut connections)).await;
    }
}

async fn all_ended(connections: &mut JoinSet<()>) {
    while connections.join_next().await.is_some() {}
}

/// Lets the other end read our last words. To close with its bytes unread would reset the
/// connection, and might take them away.
pub async fn linger(io: &mut Io) {
    let closing = async {
        io.shutdown().await?;
        copy(&mut io.take(1 << 20), &mut sink()).await
    };
    _ = timeout(LINGER, closing).await;
}
