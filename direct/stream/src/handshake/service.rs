use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wirecall_core::{
    __private::direct::{Service, SessionCodec},
    Error, Result,
};

use super::{
    Agreed, BINARY_SESSION, POSIX_IDENTITY, Records, TLS, WINDOWS, out_of_turn,
    refusal::{self, Refusal},
};
use crate::{
    ByteStream,
    accept::linger,
    address::{self, Settings},
    dialect::{self, Dialect, Soap},
    tls, websocket,
    wire::{
        DUPLEX, Record, Room,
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

    pub(crate) fn is_named_like(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

/// `routes` are those of one socket. Without `has_room`, the client is told so.
pub(crate) async fn accept(
    mut stream: ByteStream,
    routes: &[Route],
    has_room: bool,
) -> Result<(Agreed, &Route, OwnedSemaphorePermit)> {
    let (mut is_secure, mut url) = (false, None);
    if let Some(origins) = &routes[0].settings.socket.origins {
        if let Some(tls) = &routes[0].tls {
            (stream, is_secure) = (tls.secure(stream).await?, true);
        }
        stream = websocket::accept(stream, origins, &mut url).await?;
    }
    let mut records = Records::new(stream);
    let (route, (dialect, codec, peers_room)) = match read_wishes(&mut records, routes, url).await?
    {
        Ok(_) if !has_room => return Err(refuse(records, refusal::BUSY).await),
        Ok(granted) => granted,
        Err(refusal) => return Err(refuse(records, refusal).await),
    };

    let mut may_identify = records.stream.peer.user.is_some();
    loop {
        let tls = route.tls.as_ref().filter(|_| !is_secure);
        match (records.read().await?, tls) {
            (Record::PreambleEnd, None) => break,
            (Record::Upgrade(name), Some(tls)) if name == TLS => {
                records.write(&[Record::UpgradeResponse]).await?;
                (records, is_secure) =
                    (Records::new(tls.secure(records.into_stream()?).await?), true);
            }
            // The system has told us all that this would.
            (Record::Upgrade(name), _) if name == POSIX_IDENTITY && may_identify => {
                may_identify = false;
                records.write(&[Record::UpgradeResponse]).await?;
            }
            (Record::Upgrade(name), _) if name == WINDOWS => {
                return Err(refuse(records, refusal::SECURITY.because(refusal::BINDINGS)).await);
            }
            (Record::Upgrade(_) | Record::PreambleEnd, _) => {
                return Err(refuse(records, refusal::SECURITY).await);
            }
            _ => return Err(out_of_turn()),
        }
    }

    let Ok(place) = Arc::clone(&route.sessions).try_acquire_owned() else {
        return Err(refuse(records, refusal::BUSY).await);
    };
    let room = Record::Envelope(compact::welcome(Room::of(route.service.limits())).into());
    let welcome = [Record::PreambleAck, room];
    records.write(&welcome[..if dialect.has_signals() { 2 } else { 1 }]).await?;
    Ok((records.agreed(dialect, codec, peers_room), route, place))
}

/// A dialect, its codec, and what the client takes.
type Speech = (Dialect, SessionCodec, Room);

/// A WebSocket's `url` outranks the preamble's, since that is the one that a proxy has checked.
async fn read_wishes<'a>(
    records: &mut Records,
    routes: &'a [Route],
    url: Option<String>,
) -> Result<Result<(&'a Route, Speech), Refusal>> {
    match records.read().await? {
        Record::Version(1, _) => {}
        Record::Version(..) => return Ok(Err(refusal::VERSION)),
        _ => return Err(out_of_turn()),
    }
    let Record::Mode(mode) = records.read().await? else { return Err(out_of_turn()) };
    let Record::Via(via) = records.read().await? else { return Err(out_of_turn()) };
    let encoding = records.read().await?;

    let name = url.unwrap_or(via).parse().map(|address| address::route(&address));
    let Some(route) = routes.iter().find(|it| name.as_ref().is_ok_and(|name| *name == it.name))
    else {
        return Ok(Err(refusal::NO_ENDPOINT));
    };
    Ok(match mode {
        DUPLEX => choose(&encoding, &route.service).map(|speech| (route, speech)),
        _ => Err(refusal::MODE),
    })
}

fn choose(encoding: &Record, service: &Service) -> Result<Speech, Refusal> {
    match encoding {
        Record::KnownEncoding(BINARY_SESSION) => {
            let (soap, codec) = Soap::for_service(service).ok_or(refusal::CODEC)?;
            Ok((Dialect::Soap(soap), codec, Room::UNKNOWN))
        }
        Record::ContentType(offer) if compact::is_offer(offer) => {
            let (room, content_type) = compact::read_offer(offer).ok_or(refusal::VERSION)?;
            let codec = service.codec(content_type).ok_or(refusal::CODEC)?;
            Ok((Dialect::Compact(Compact(dialect::content_type(&codec))), codec, room))
        }
        _ => Err(refusal::CODEC),
    }
}

async fn refuse(mut records: Records, refusal: Refusal) -> Error {
    if records.write(&[refusal.record()]).await.is_ok() {
        linger(&mut records.stream.io).await;
    }
    refusal.error()
}
