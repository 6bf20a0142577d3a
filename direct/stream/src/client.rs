//! Connects to a service, and starts one session.

use std::future::pending;

use tokio::{sync::oneshot, time::timeout};
use wirecall_core::{
    __private::direct::{Service, SessionCodec},
    Error, ErrorKind, Result, Session,
};

use crate::{
    Carrier,
    address::Settings,
    connection::{Connection, Side},
    handshake, io_error, tls,
    wire::ReceiveLimits,
};

pub(crate) async fn connect(
    carrier: &dyn Carrier,
    callbacks: &Service,
    codec: &SessionCodec,
) -> Result<Session> {
    let address = callbacks.address();
    let settings = Settings::read(address)?;
    let tls = settings.tls.as_ref().map(|tls| tls::Client::new(tls, address)).transpose()?;
    let connecting = async {
        let stream = carrier.connect(address).await.map_err(io_error("cannot connect"))?;
        let limits = ReceiveLimits::of(callbacks.limits());
        handshake::client::connect(stream, &settings, tls.as_ref(), codec, limits).await
    };
    let limit = settings.socket.handshake_timeout;
    let negotiated = timeout(limit, connecting).await.map_err(|_| {
        Error::new(ErrorKind::Timeout, format!("the service did not answer within {limit:?}"))
    })??;

    let (ready_sender, ready) = oneshot::channel();
    let connection = Connection::new(negotiated, callbacks, &settings, Side::Client(ready_sender));
    let session = connection.session().clone();
    tokio::spawn(connection.run(pending(), pending()));
    ready.await.map(|()| session).map_err(|_| {
        Error::new(ErrorKind::Connection, "the client's `on_connect` panicked or timed out")
    })
}
