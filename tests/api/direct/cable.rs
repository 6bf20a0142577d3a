//! A carrier of our own: pipes in memory, which a test can cut or freeze.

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

const PIPE: usize = 4096;

static PLACES: Mutex<BTreeMap<String, Place>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Place {
    listener: Option<mpsc::UnboundedSender<DuplexStream>>,
    /// For each connection so far, whether it is frozen. A drop cuts it.
    switches: Vec<watch::Sender<bool>>,
    attempts: Vec<Instant>,
}

/// A host name of one test's own.
pub(super) struct Cable(String);

impl Cable {
    pub(super) fn new() -> Self {
        static REGISTER: Once = Once::new();
        static COUNT: AtomicU32 = AtomicU32::new(0);
        REGISTER.call_once(|| stream::register(Pipes));
        Self(format!("cable{}", COUNT.fetch_add(1, Ordering::Relaxed)))
    }

    pub(super) fn address(&self, options: &str) -> String {
        format!("net.cable://{}/desk?{options}", self.0)
    }

    pub(super) fn cut(&self) {
        with(&self.0, |place| place.switches.clear());
    }

    /// The latest connection carries nothing more, and neither end is told.
    pub(super) fn freeze(&self) {
        with(&self.0, |place| place.switches.last().unwrap().send_replace(true));
    }

    /// When each connect was tried.
    pub(super) fn attempts(&self) -> Vec<Instant> {
        with(&self.0, |place| place.attempts.clone())
    }

    pub(super) fn plug(&self) -> DuplexStream {
        plug(&self.0).unwrap()
    }
}

fn with<T>(host: &str, change: impl FnOnce(&mut Place) -> T) -> T {
    change(PLACES.lock().unwrap().entry(host.to_owned()).or_default())
}

fn plug(host: &str) -> io::Result<DuplexStream> {
    let ((near, mut left), (mut right, far)) = (duplex(PIPE), duplex(PIPE));
    let (switch, mut frozen) = watch::channel(false);
    with(host, |place| {
        place.attempts.push(Instant::now());
        place.listener.as_ref()?.send(far).ok()?;
        place.switches.push(switch);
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
    Ok(near)
}

struct Pipes;
struct Listener(mpsc::UnboundedReceiver<DuplexStream>);

fn host(address: &Address) -> &str {
    address.hosts().next().unwrap().0
}

#[async_trait]
impl Carrier for Pipes {
    fn schemes(&self) -> &[&str] {
        &["net.cable"]
    }

    async fn connect(&self, address: &Address) -> io::Result<ByteStream> {
        Ok(ByteStream::new(plug(host(address))?, Peer::default()))
    }

    async fn bind(&self, address: &Address) -> io::Result<Box<dyn Acceptor>> {
        let (listener, streams) = mpsc::unbounded_channel();
        with(host(address), |place| place.listener = Some(listener));
        Ok(Box::new(Listener(streams)))
    }
}

#[async_trait]
impl Acceptor for Listener {
    async fn accept(&mut self) -> io::Result<ByteStream> {
        let stream = self.0.recv().await.ok_or(io::ErrorKind::NotConnected)?;
        Ok(ByteStream::new(stream, Peer::default()))
    }
}
