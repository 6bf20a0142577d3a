use std::{
    future::poll_fn,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    task::Poll,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream, lookup_host},
    time::timeout,
};
use wirecall_core::{
    Peer,
    transport::{Address, async_trait},
};

use crate::carrier::{Acceptor, ByteStream, Carrier};

/// The system may cap it.
const BACKLOG: u32 = 4096;
/// How long each of a service's addresses has to itself, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
/// For peers that have no pings.
const PROBES: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));

pub struct Tcp;

struct Listeners {
    all: Vec<TcpListener>,
    /// So that a busy one cannot shut out the rest.
    first: usize,
}

#[async_trait]
impl Carrier for Tcp {
    fn schemes(&self) -> &[&str] {
        &["net.tcp", "ws", "wss"]
    }

    async fn connect(&self, address: &Address) -> io::Result<ByteStream> {
        let (mut places, mut failure) = (Vec::new(), None);
        for host in address.hosts() {
            match resolve(address, host).await {
                Ok(more) => places.extend(more),
                Err(error) => failure = Some(error),
            }
        }
        let mut tries = FuturesUnordered::new();
        for place in places {
            tries.push(TcpStream::connect(place));
            match timeout(HEAD_START, tries.next()).await {
                Ok(Some(Ok(stream))) => return wrap(stream),
                Ok(Some(Err(error))) => failure = failure.or(Some(error)),
                Ok(None) | Err(_) => {}
            }
        }
        while let Some(result) = tries.next().await {
            match result {
                Ok(stream) => return wrap(stream),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| io::Error::other("the host has no address")))
    }

    async fn bind(&self, address: &Address) -> io::Result<Box<dyn Acceptor>> {
        let mut all = Vec::<TcpListener>::new();
        for host in address.hosts() {
            for (index, mut place) in resolve(address, host).await?.into_iter().enumerate() {
                let is_any_port = place.port() == 0;
                if let Some(first) = all.first().filter(|_| is_any_port) {
                    place.set_port(first.local_addr()?.port());
                }
                match listen(place) {
                    Ok(listener) => all.push(listener),
                    // A machine need not have every kind of address that a name has.
                    Err(e)
                        if index > 0 && (is_any_port || e.kind() != io::ErrorKind::AddrInUse) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(Box::new(Listeners { all, first: 0 }))
    }
}

/// `localhost` is loopback, whatever a name server says.
async fn resolve(
    address: &Address,
    (host, port): (&str, Option<u16>),
) -> io::Result<Vec<SocketAddr>> {
    let port = port.unwrap_or(match address.scheme() {
        "ws" | "http" => 80,
        "wss" | "https" => 443,
        _ => 808,
    });
    if host.trim_end_matches('.').eq_ignore_ascii_case("localhost") {
        return Ok(vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]);
    }
    let mut places: Vec<_> = lookup_host((host, port)).await?.collect();
    places.dedup();
    Ok(places)
}

fn listen(place: SocketAddr) -> io::Result<TcpListener> {
    let socket = if place.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(place)?;
    socket.listen(BACKLOG)
}

fn wrap(stream: TcpStream) -> io::Result<ByteStream> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&PROBES)?;
    let mut peer = Peer::default();
    peer.address = Some(stream.peer_addr()?);
    Ok(ByteStream::new(stream, peer))
}

#[async_trait]
impl Acceptor for Listeners {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        loop {
            self.first = (self.first + 1) % self.all.len().max(1);
            let (earlier, later) = self.all.split_at(self.first);
            let (stream, _) = poll_fn(|cx| {
                let mut polled = later.iter().chain(earlier).map(|it| it.poll_accept(cx));
                polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
            })
            .await?;
            // One that was reset while it waited is no fault of the listener's.
            if let Ok(stream) = wrap(stream) {
                return Ok(stream);
            }
        }
    }

    fn port(&self) -> Option<u16> {
        Some(self.all.first()?.local_addr().ok()?.port())
    }
}
