//! Opening one session at a service.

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
    failed, handshake, tls,
    wire::Room,
};

pub(crate) async fn connect(
    carrier: &dyn Carrier,
    callbacks: &Service,
    codec: &SessionCodec,
) -> Result<Session> {
    let address = callbacks.address();
    let settings = Settings::read(address)?;
    let tls = settings.tls.as_ref().map(|tls| tls::Client::new(tls, address)).transpose()?;
    let opening = async {
        let stream = carrier.connect(address).await.map_err(failed("cannot connect"))?;
        let room = Room::of(callbacks.limits());
        handshake::client::open(stream, &settings, tls.as_ref(), codec, room).await
    };
    let limit = settings.socket.handshake_timeout;
    let agreed = timeout(limit, opening).await.map_err(|_| {
        Error::new(ErrorKind::Timeout, format!("the service did not answer within {limit:?}"))
    })??;

    let (tell_ready, ready) = oneshot::channel();
    let connection = Connection::new(agreed, callbacks, &settings, Side::Client(tell_ready));
    let session = connection.session().clone();
    tokio::spawn(connection.run(pending(), pending()));
    ready.await.map(|()| session).map_err(|_| {
        Error::new(ErrorKind::Connection, "the client's `on_connect` panicked or timed out")
    })
}
