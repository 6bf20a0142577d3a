//! The service's side of the handshake.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wirecall_core::{
    __private::direct::{Service, SessionCodec},
    Error, Result,
};

use super::{
    BINARY_SESSION, Negotiated, POSIX_IDENTITY, RecordStream, TLS, WINDOWS,
    fault::{self, FramingFault},
    unexpected_record,
};
use crate::{
    ByteStream,
    address::{self, Settings},
    listener::linger,
    protocol::{self, Protocol, Soap},
    tls, websocket,
    wire::{
        DUPLEX, ReceiveLimits, Record,
        compact::{self, Compact},
    },
};

/// One of the endpoints on a socket.
pub(crate) struct Route {
    pub(crate) service: Service,
    pub(crate) settings: Settings,
    name: String,
    tls: Option<tls::Server>,
    sessions: Arc<Semaphore>,
}

impl Route {
    pub(crate) fn new(service: Service) -> Result<Self> {
        let settings = Settings::read(service.address())?;
        let tls = settings.tls.as_ref().map(tls::Server::new).transpose();
        Ok(Self {
            tls: tls.map_err(|error| error.at(service.address()))?,
            name: address::route(service.address()),
            sessions: Arc::new(Semaphore::new(settings.max_sessions)),
            service,
            settings,
        })
    }

    pub(crate) fn has_same_name(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

/// Runs the handshake on an accepted stream, and returns the chosen route with a session permit.
/// `routes` are the endpoints of one socket. If `has_permit` is false, the connection is over the
/// limit, and the client gets a "too busy" fault.
pub(crate) async fn accept(
    mut stream: ByteStream,
    routes: &[Route],
    has_permit: bool,
) -> Result<(Negotiated, &Route, OwnedSemaphorePermit)> {
    let (mut is_secure, mut url) = (false, None);
    if let Some(origins) = &routes[0].settings.socket.origins {
        if let Some(tls) = &routes[0].tls {
            (stream, is_secure) = (tls.accept(stream).await?, true);
        }
        stream = websocket::accept(stream, origins, &mut url).await?;
    }
    let mut records = RecordStream::new(stream);
    let (route, (protocol, codec, peer_limits)) =
        match read_preamble(&mut records, routes, url).await? {
            Ok(_) if !has_permit => return Err(send_fault(records, fault::BUSY).await),
            Ok(accepted) => accepted,
            Err(fault) => return Err(send_fault(records, fault).await),
        };

    let mut may_identify = records.stream.peer.user.is_some();
    loop {
        let tls = route.tls.as_ref().filter(|_| !is_secure);
        match (records.read().await?, tls) {
            (Record::PreambleEnd, None) => break,
            (Record::Upgrade(name), Some(tls)) if name == TLS => {
                records.write(&[Record::UpgradeResponse]).await?;
                (records, is_secure) =
                    (RecordStream::new(tls.accept(records.into_stream()?).await?), true);
            }
            // The kernel has already given the peer's identity, so this upgrade needs no exchange.
            (Record::Upgrade(name), _) if name == POSIX_IDENTITY && may_identify => {
                may_identify = false;
                records.write(&[Record::UpgradeResponse]).await?;
            }
            (Record::Upgrade(name), _) if name == WINDOWS => {
                return Err(send_fault(
                    records,
                    fault::SECURITY.with_text(fault::WINDOWS_AUTH_HINT),
                )
                .await);
            }
            (Record::Upgrade(_) | Record::PreambleEnd, _) => {
                return Err(send_fault(records, fault::SECURITY).await);
            }
            _ => return Err(unexpected_record()),
        }
    }

    let Ok(permit) = Arc::clone(&route.sessions).try_acquire_owned() else {
        return Err(send_fault(records, fault::BUSY).await);
    };
    let limits =
        Record::Envelope(compact::limits_frame(ReceiveLimits::of(route.service.limits())).into());
    let reply = [Record::PreambleAck, limits];
    records.write(&reply[..if protocol.has_control_frames() { 2 } else { 1 }]).await?;
    Ok((records.negotiated(protocol, codec, peer_limits), route, permit))
}

/// The protocol, the codec and the receive limits that a client has asked for.
type Encoding = (Protocol, SessionCodec, ReceiveLimits);

/// Reads the start of the preamble, and chooses the endpoint and the encoding. A WebSocket's `url`
/// overrides the preamble's address, since the URL is what a proxy has checked.
async fn read_preamble<'a>(
    records: &mut RecordStream,
    routes: &'a [Route],
    url: Option<String>,
) -> Result<Result<(&'a Route, Encoding), FramingFault>> {
    match records.read().await? {
        Record::Version(1, _) => {}
        Record::Version(..) => return Ok(Err(fault::VERSION)),
        _ => return Err(unexpected_record()),
    }
    let Record::Mode(mode) = records.read().await? else { return Err(unexpected_record()) };
    let Record::Via(via) = records.read().await? else { return Err(unexpected_record()) };
    let encoding = records.read().await?;

    let name = url.unwrap_or(via).parse().map(|address| address::route(&address));
    let Some(route) = routes.iter().find(|it| name.as_ref().is_ok_and(|name| *name == it.name))
    else {
        return Ok(Err(fault::NO_ENDPOINT));
    };
    Ok(match mode {
        DUPLEX => choose_encoding(&encoding, &route.service).map(|encoding| (route, encoding)),
        _ => Err(fault::MODE),
    })
}

fn choose_encoding(encoding: &Record, service: &Service) -> Result<Encoding, FramingFault> {
    match encoding {
        Record::KnownEncoding(BINARY_SESSION) => {
            let (soap, codec) = Soap::for_service(service).ok_or(fault::CODEC)?;
            Ok((Protocol::Soap(soap), codec, ReceiveLimits::UNKNOWN))
        }
        Record::ContentType(offer) if compact::is_offer(offer) => {
            let (limits, content_type) = compact::read_offer(offer).ok_or(fault::VERSION)?;
            let codec = service.codec(content_type).ok_or(fault::CODEC)?;
            Ok((Protocol::Compact(Compact(protocol::content_type(&codec))), codec, limits))
        }
        _ => Err(fault::CODEC),
    }
}

async fn send_fault(mut records: RecordStream, fault: FramingFault) -> Error {
    if records.write(&[fault.record()]).await.is_ok() {
        linger(&mut records.stream.io).await;
    }
    fault.error()
}
