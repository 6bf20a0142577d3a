//! A `Carrier` of in-memory pipes, whose connections a test can cut or freeze.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Mutex, Once,
        atomic::{AtomicU32, Ordering},
    },
};

use tokio::{
    io::{DuplexStream, copy_bidirectional, duplex},
    sync::{mpsc, watch},
    time::Instant,
};
use wirecall::{
    Peer,
    stream::{self, Acceptor, ByteStream, Carrier},
    transport::{Address, async_trait},
};

const PIPE_BYTES: usize = 4096;

static HOSTS: Mutex<BTreeMap<String, HostState>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct HostState {
    listener: Option<mpsc::UnboundedSender<DuplexStream>>,
    /// For each connection so far, whether it is frozen. Dropping the flag cuts the connection.
    freeze_flags: Vec<watch::Sender<bool>>,
    attempts: Vec<Instant>,
}

/// One test's network. It is a host name that no other test uses.
pub(super) struct MemoryNetwork(String);

impl MemoryNetwork {
    pub(super) fn new() -> Self {
        static REGISTER: Once = Once::new();
        static COUNT: AtomicU32 = AtomicU32::new(0);
        REGISTER.call_once(|| stream::register(PipeCarrier));
        Self(format!("host{}", COUNT.fetch_add(1, Ordering::Relaxed)))
    }

    pub(super) fn address(&self, options: &str) -> String {
        format!("net.test-pipe://{}/demo?{options}", self.0)
    }

    /// Breaks every open connection.
    pub(super) fn cut(&self) {
        with_host(&self.0, |state| state.freeze_flags.clear());
    }

    /// Makes the latest connection stop carrying bytes, without telling either end.
    pub(super) fn freeze(&self) {
        with_host(&self.0, |state| state.freeze_flags.last().unwrap().send_replace(true));
    }

    /// The time of each attempt to connect.
    pub(super) fn attempts(&self) -> Vec<Instant> {
        with_host(&self.0, |state| state.attempts.clone())
    }

    /// Opens a connection on which the test writes the bytes itself.
    pub(super) fn connect(&self) -> DuplexStream {
        connect(&self.0).unwrap()
    }
}

fn with_host<T>(host: &str, change: impl FnOnce(&mut HostState) -> T) -> T {
    change(HOSTS.lock().unwrap().entry(host.to_owned()).or_default())
}

fn connect(host: &str) -> io::Result<DuplexStream> {
    let ((client_end, mut left), (mut right, server_end)) =
        (duplex(PIPE_BYTES), duplex(PIPE_BYTES));
    let (freeze_flag, mut frozen) = watch::channel(false);
    with_host(host, |state| {
        state.attempts.push(Instant::now());
        state.listener.as_ref()?.send(server_end).ok()?;
        state.freeze_flags.push(freeze_flag);
        Some(())
    })
    .ok_or(io::ErrorKind::ConnectionRefused)?;
    tokio::spawn(async move {
        tokio::select! {
            _ = copy_bidirectional(&mut left, &mut right) => return,
            _ = frozen.changed() => {}
        }
        _ = frozen.changed().await;
    });
    Ok(client_end)
}

struct PipeCarrier;
struct PipeAcceptor(mpsc::UnboundedReceiver<DuplexStream>);

fn host(address: &Address) -> &str {
    address.hosts().next().unwrap().0
}

#[async_trait]
impl Carrier for PipeCarrier {
    fn schemes(&self) -> &[&str] {
        &["net.test-pipe"]
    }

    async fn connect(&self, address: &Address) -> io::Result<ByteStream> {
        Ok(ByteStream::new(connect(host(address))?, Peer::default()))
    }

    async fn bind(&self, address: &Address) -> io::Result<Box<dyn Acceptor>> {
        let (listener, streams) = mpsc::unbounded_channel();
        with_host(host(address), |state| state.listener = Some(listener));
        Ok(Box::new(PipeAcceptor(streams)))
    }
}

#[async_trait]
impl Acceptor for PipeAcceptor {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        let stream = self.0.recv().await.ok_or(io::ErrorKind::NotConnected)?;
        Ok(ByteStream::new(stream, Peer::default()))
    }
}
