//! A TCP proxy whose connections a test can cut, refuse or black-hole.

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

/// How many bytes a black hole buffers from a sender before the sender's writes block.
const MAX_BUFFERED: usize = 1 << 20;

/// A TCP proxy from one loopback port to another.
///
/// It runs on the runtime that started it, and dropping it closes every connection.
#[derive(Debug)]
pub struct Proxy {
    port: Port,
    connections: Arc<Mutex<Connections>>,
    black_hole: watch::Sender<bool>,
    acceptor: AbortHandle,
}

#[derive(Debug, Default)]
struct Connections {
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
        let connections = Arc::default();
        let (black_hole, state) = watch::channel(false);
        let accepting =
            accept(listener, loopback(target), Arc::clone(&connections), BlackHoleState(state));
        Self { port, connections, black_hole, acceptor: tokio::spawn(accepting).abort_handle() }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Drops every live connection, with whatever it has not yet forwarded. New ones still work.
    pub fn cut(&self) {
        let mut connections = self.connections.lock();
        connections.tasks.abort_all();
        // The tasks end a little later, and must not be counted meanwhile.
        connections.clients = Arc::default();
    }

    /// While on, closes each new connection as it arrives. Live ones are left alone.
    pub fn refuse(&self, on: bool) {
        self.connections.lock().refusing = on;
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
        Arc::weak_count(&self.connections.lock().clients)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // The acceptor has the other handle on the connections, and dropping both handles aborts
        // their tasks.
        self.acceptor.abort();
    }
}

/// Tells a connection whether the proxy is a black hole.
#[derive(Clone)]
struct BlackHoleState(watch::Receiver<bool>);

impl BlackHoleState {
    async fn wait_until_off(&mut self) -> io::Result<()> {
        self.0.wait_for(|black_hole| !black_hole).await.map(drop).map_err(io::Error::other)
    }
}

async fn accept(
    listener: TcpListener,
    target: SocketAddr,
    connections: Arc<Mutex<Connections>>,
    state: BlackHoleState,
) {
    loop {
        let (client, _) = listener.accept().await.expect("the proxy cannot accept a connection");
        let mut connections = connections.lock();
        while connections.tasks.try_join_next().is_some() {}
        if !connections.refusing {
            let client_ref = Arc::downgrade(&connections.clients);
            connections.tasks.spawn(serve(client, client_ref, target, state.clone()));
        }
    }
}

async fn serve(
    mut client: TcpStream,
    client_ref: Weak<()>,
    target: SocketAddr,
    mut state: BlackHoleState,
) -> io::Result<()> {
    let Ok(mut server) = TcpStream::connect(target).await else {
        // A black hole also hides that the target is down.
        return state.wait_until_off().await;
    };
    // Nagle's algorithm would add tens of milliseconds to small frames.
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;

    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let (up, down) = tokio::join!(
        forward(from_client, to_server, state.clone(), Some(client_ref)),
        forward(from_server, to_client, state, None),
    );
    up.and(down)
}

/// Forwards one direction. It keeps reading during a black hole, so that `client_ref` is dropped as
/// soon as the sender disconnects.
async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut state: BlackHoleState,
    client_ref: Option<Weak<()>>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(64 * 1024);
    loop {
        tokio::select! {
            biased;
            result = state.wait_until_off(), if !buffer.is_empty() => {
                result?;
                to.write_all(&buffer).await?;
                buffer.clear();
            }
            read = from.read_buf(&mut buffer), if buffer.len() < MAX_BUFFERED => {
                if matches!(read, Ok(0) | Err(_)) {
                    break;
                }
            }
        }
    }
    drop(client_ref);

    state.wait_until_off().await?;
    to.write_all(&buffer).await?;
    to.shutdown().await
}
