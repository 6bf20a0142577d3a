//! The TCP carrier, which connects to and listens on every IP address of a host name.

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

/// The length of the listen queue. The system may cap it.
const BACKLOG: u32 = 4096;
/// How long a connection attempt runs alone before the next IP address is tried in parallel.
const CONNECT_ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// TCP keepalive detects a dead peer whose protocol has no pings.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));

pub struct Tcp;

struct TcpAcceptor {
    listeners: Vec<TcpListener>,
    /// The index of the listener to poll first. It rotates, so that a busy listener cannot starve
    /// the rest.
    poll_first: usize,
}

#[async_trait]
impl Carrier for Tcp {
    fn schemes(&self) -> &[&str] {
        &["net.tcp", "ws", "wss"]
    }

    async fn connect(&self, address: &Address) -> io::Result<ByteStream> {
        let (mut socket_addresses, mut failure) = (Vec::new(), None);
        for host in address.hosts() {
            match resolve(address, host).await {
                Ok(more) => socket_addresses.extend(more),
                Err(error) => failure = Some(error),
            }
        }
        let mut attempts = FuturesUnordered::new();
        for socket_address in socket_addresses {
            attempts.push(TcpStream::connect(socket_address));
            match timeout(CONNECT_ATTEMPT_DELAY, attempts.next()).await {
                Ok(Some(Ok(stream))) => return into_byte_stream(stream),
                Ok(Some(Err(error))) => failure = failure.or(Some(error)),
                Ok(None) | Err(_) => {}
            }
        }
        while let Some(result) = attempts.next().await {
            match result {
                Ok(stream) => return into_byte_stream(stream),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| io::Error::other("the host has no address")))
    }

    async fn bind(&self, address: &Address) -> io::Result<Box<dyn Acceptor>> {
        let mut listeners = Vec::<TcpListener>::new();
        for host in address.hosts() {
            for (index, mut socket_address) in resolve(address, host).await?.into_iter().enumerate()
            {
                let is_any_port = socket_address.port() == 0;
                if let Some(first) = listeners.first().filter(|_| is_any_port) {
                    socket_address.set_port(first.local_addr()?.port());
                }
                match listen(socket_address) {
                    Ok(listener) => listeners.push(listener),
                    // A name can resolve to an address family that this machine lacks.
                    Err(e)
                        if index > 0 && (is_any_port || e.kind() != io::ErrorKind::AddrInUse) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(Box::new(TcpAcceptor { listeners, poll_first: 0 }))
    }
}

/// Resolves a host and port. `localhost` is always loopback, whatever a name server says.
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
    let mut socket_addresses: Vec<_> = lookup_host((host, port)).await?.collect();
    socket_addresses.dedup();
    Ok(socket_addresses)
}

fn listen(socket_address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if socket_address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(socket_address)?;
    socket.listen(BACKLOG)
}

fn into_byte_stream(stream: TcpStream) -> io::Result<ByteStream> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    let mut peer = Peer::default();
    peer.address = Some(stream.peer_addr()?);
    Ok(ByteStream::new(stream, peer))
}

#[async_trait]
impl Acceptor for TcpAcceptor {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        loop {
            self.poll_first = (self.poll_first + 1) % self.listeners.len().max(1);
            let (earlier, later) = self.listeners.split_at(self.poll_first);
            let (stream, _) = poll_fn(|cx| {
                let mut polled = later.iter().chain(earlier).map(|it| it.poll_accept(cx));
                polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
            })
            .await?;
            // A connection that was reset in the listen queue is not an error of the listener.
            if let Ok(stream) = into_byte_stream(stream) {
                return Ok(stream);
            }
        }
    }

    fn port(&self) -> Option<u16> {
        Some(self.listeners.first()?.local_addr().ok()?.port())
    }
}
