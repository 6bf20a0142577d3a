//! The listener for raw sessions.

use std::{fmt, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};
use tokio_util::codec::{Decoder, Encoder};
use wirecall_core::{__private::direct::Stop, BoxError, Result, transport::Address};

use super::{Handler, Sessions, connection::serve_connection};
use crate::{
    Carrier, Tcp,
    address::{Settings, UNIX},
    listener::Listener,
    tls,
};

/// How long handlers have to return at shutdown.
const DRAIN: Duration = Duration::from_secs(30);

/// Listens for raw sessions, to which messages of type `M` are sent. Dropping the server ends its
/// sessions at once.
#[must_use = "the server stops when this is dropped"]
pub struct Server<M> {
    address: String,
    sessions: Sessions<M>,
    stop: Stop,
    task: JoinSet<()>,
}

impl<M: Send + 'static> Server<M> {
    /// Listens at a `net.tcp` or `net.uds` address. Each connection gets a clone of `codec`, and a
    /// handler from `make`.
    ///
    /// The address can have `idle-timeout` (5 minutes), `max-frame` (1,048,576 bytes that the codec
    /// has not decoded) and `max-connections`. With `cert` and `key`, connections begin with TLS.
    pub async fn bind<C, H>(
        address: impl AsRef<str>,
        codec: C,
        make: impl Fn() -> H + Send + Sync + 'static,
    ) -> Result<Self>
    where
        H: Handler<Out = M>,
        C: Decoder<Item = H::In, Error: Into<BoxError> + Send> + Clone + Send + 'static,
        C: Encoder<M, Error: Into<BoxError> + Send>,
    {
        let address: Address = address.as_ref().parse()?;
        let carrier: &dyn Carrier = match address.scheme() {
            "net.tcp" => &Tcp,
            UNIX => &crate::unix::Unix,
            _ => return Err(address.error("raw sessions need `net.tcp` or `net.uds`")),
        };
        let settings = Settings::read_raw(&address)?;
        let tls = settings.tls.as_ref().map(tls::Server::new).transpose();
        let tls = tls.map_err(|error| error.at(&address))?;
        let listener = Listener::bind(carrier, &address, settings.socket.max_connections).await?;

        let (address, sessions, stop) =
            (listener.local_address.clone(), Sessions::new(), Stop::default());
        let shared = Arc::new((settings, tls, make, sessions.clone()));
        let (own_stop, intake) = (stop.clone(), stop.intake.clone());
        let serve = move |mut stream, permit: Option<_>, cutoff| {
            let (shared, codec, closing) =
                (Arc::clone(&shared), codec.clone(), intake.child_token());
            let deadline = Instant::now() + shared.0.socket.handshake_timeout;
            async move {
                let ((settings, tls, make, sessions), Some(_permit)) = (&*shared, permit) else {
                    return;
                };
                if let Some(tls) = tls {
                    let handshake = Box::pin(timeout_at(deadline, tls.accept(stream)));
                    let Some(Ok(Ok(secured))) = closing.run_until_cancelled(handshake).await else {
                        return;
                    };
                    stream = secured;
                }
                let (session, queued) = sessions.register(stream.peer, closing, cutoff);
                serve_connection(stream.io, codec, make(), session, queued, settings).await;
            }
        };
        let task = JoinSet::from_iter([async move { listener.run(&own_stop, DRAIN, serve).await }]);
        Ok(Self { address, sessions, stop, task })
    }

    /// The address that the server listens at, with the port that the system assigned.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The sessions that are open.
    pub fn sessions(&self) -> &Sessions<M> {
        &self.sessions
    }

    /// Stops listening, and closes each session. Handlers that still run after 30 seconds are dropped.
    pub async fn shutdown(self) {
        self.stop.intake.cancel();
        self.task.join_all().await;
    }
}

impl<M> fmt::Debug for Server<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.address).finish()
    }
}
