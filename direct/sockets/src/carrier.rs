//! The traits that a source of byte streams implements, and the stream that it yields.

use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite};
use wirecall_core::{
    Error, ErrorKind, Peer,
    transport::{Address, async_trait},
};

/// A kind of ordered, reliable byte stream, such as a tunnel or a pipe.
///
/// Once a carrier is registered, its addresses support everything that `net.tcp` does: the same
/// options, TLS, and a path for each endpoint. Endpoints with the same hosts share one
/// [`Acceptor`].
#[async_trait]
pub trait Carrier: Send + Sync + 'static {
    /// The schemes of this carrier's addresses, in lower case.
    fn schemes(&self) -> &[&str];

    /// Opens a stream to a service. The caller sets the time limit, and reconnects.
    async fn connect(&self, address: &Address) -> io::Result<ByteStream>;

    /// Starts listening, which ends when the acceptor is dropped.
    async fn bind(&self, address: &Address) -> io::Result<Box<dyn Acceptor>>;
}

/// A listening socket, or its equivalent for another [`Carrier`].
#[async_trait]
pub trait Acceptor: Send + 'static {
    /// Waits for the next stream. This method must be cancel-safe, and is called again after an
    /// error.
    async fn accept(&mut self) -> io::Result<ByteStream>;

    /// The port, if the system has chosen one.
    fn port(&self) -> Option<u16> {
        None
    }
}

/// One connection, and the identity of its peer.
pub struct ByteStream {
    #[doc(hidden)]
    pub io: Io,
    #[doc(hidden)]
    pub peer: Peer,
}

pub type Io = Box<dyn Duplex>;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

impl ByteStream {
    /// Wraps a stream. Handlers trust `peer`, so put in it only what the stream proves.
    pub fn new(io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, peer: Peer) -> Self {
        Self { io: Box::new(io), peer }
    }
}

impl fmt::Debug for ByteStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ByteStream").field("peer", &self.peer).finish_non_exhaustive()
    }
}

/// Returns a function that converts an I/O error. `what` names the action that failed, and starts
/// the error's text.
pub fn io_error(what: &str) -> impl Fn(io::Error) -> Error {
    move |error| {
        let is_tls = error.get_ref().is_some_and(|it| it.is::<tokio_rustls::rustls::Error>());
        match error.kind() {
            _ if is_tls => Error::new(ErrorKind::Denied, format!("TLS has failed: {error}")),
            io::ErrorKind::PermissionDenied => {
                Error::new(ErrorKind::Denied, format!("{what}: {error}"))
            }
            _ => Error::new(ErrorKind::Connection, format!("{what}: {error}")),
        }
    }
}
