//! A network that a test can break.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use crate::ports::{Port, loopback};

/// How much a black hole takes from a sender before the sender's writes block.
const MAX_HELD: usize = 1 << 20;

/// A TCP proxy from one loopback port to another.
///
/// It runs on the runtime that started it, and dropping it closes every connection.
#[derive(Debug)]
pub struct Proxy {
    port: Port,
    links: Arc<Mutex<Links>>,
    black_hole: watch::Sender<bool>,
    acceptor: AbortHandle,
}

#[derive(Debug, Default)]
struct Links {
    refusing: bool,
    tasks: JoinSet<io::Result<()>>,
    /// Has one weak reference for each client that is still connected.
    clients: Arc<()>,
}

impl Proxy {
    /// Starts forwarding a new port to `target` on 127.0.0.1.
    pub async fn start(target: u16) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).await.expect("the port is reserved");
        let links = Arc::default();
        let (black_hole, gate) = watch::channel(false);
        let accepting = accept(listener, loopback(target), Arc::clone(&links), Gate(gate));
        Self { port, links, black_hole, acceptor: tokio::spawn(accepting).abort_handle() }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Drops every live connection, with whatever it has not yet forwarded. New ones still work.
    pub fn cut(&self) {
        let mut links = self.links.lock();
        links.tasks.abort_all();
        // The tasks end a little later, and must not be counted meanwhile.
        links.clients = Arc::default();
    }

    /// While on, closes each new connection as it arrives. Live ones are left alone.
    pub fn refuse(&self, on: bool) {
        self.links.lock().refusing = on;
    }

    /// While on, accepts and keeps connections but forwards nothing, not even a close.
    ///
    /// As when a real partition heals, turning it off delivers what was sent meanwhile. To lose
    /// that instead, [`cut`](Self::cut) first.
    pub fn black_hole(&self, on: bool) {
        self.black_hole.send_replace(on);
    }

    /// How many clients are connected.
    pub fn connections(&self) -> usize {
        Arc::weak_count(&self.links.lock().clients)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // The acceptor has the other handle on the links, and their tasks end with them.
        self.acceptor.abort();
    }
}

/// Shut while the proxy is a black hole.
#[derive(Clone)]
struct Gate(watch::Receiver<bool>);

impl Gate {
    async fn opened(&mut self) -> io::Result<()> {
        self.0.wait_for(|black_hole| !black_hole).await.map(drop).map_err(io::Error::other)
    }
}

async fn accept(listener: TcpListener, target: SocketAddr, links: Arc<Mutex<Links>>, gate: Gate) {
    loop {
        let (client, _) = listener.accept().await.expect("the proxy cannot accept a connection");
        let mut links = links.lock();
        while links.tasks.try_join_next().is_some() {}
        if !links.refusing {
            let counted = Arc::downgrade(&links.clients);
            links.tasks.spawn(link(client, counted, target, gate.clone()));
        }
    }
}

async fn link(
    mut client: TcpStream,
    counted: Weak<()>,
    target: SocketAddr,
    mut gate: Gate,
) -> io::Result<()> {
    let Ok(mut server) = TcpStream::connect(target).await else {
        // A black hole also hides that nothing is behind it.
        return gate.opened().await;
    };
    // Nagle's algorithm would add tens of milliseconds to small frames.
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;

    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let (up, down) = tokio::join!(
        forward(from_client, to_server, gate.clone(), Some(counted)),
        forward(from_server, to_client, gate, None),
    );
    up.and(down)
}

/// Forwards one direction. It reads on behind a shut gate, so that `counted` is dropped as soon as
/// the sender leaves.
async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut gate: Gate,
    counted: Option<Weak<()>>,
) -> io::Result<()> {
    let mut held = Vec::with_capacity(64 * 1024);
    loop {
        tokio::select! {
            biased;
            opened = gate.opened(), if !held.is_empty() => {
                opened?;
                to.write_all(&held).await?;
                held.clear();
            }
            read = from.read_buf(&mut held), if held.len() < MAX_HELD => {
                if matches!(read, Ok(0) | Err(_)) {
                    break;
                }
            }
        }
    }
    drop(counted);

    gate.opened().await?;
    to.write_all(&held).await?;
    to.shutdown().await
}
