//! Sessions in a protocol of your own: a `tokio-util` codec, and a [`Handler`] for each connection.
//!
//! ```
//! # use wirecall_core::{self as wirecall, Fault};
//! # use wirecall_stream::raw;
//! use raw::codec::LinesCodec;
//!
//! struct Echo;
//!
//! impl raw::Handler for Echo {
//!     type In = String;
//!     type Out = String;
//!
//!     async fn message(&mut self, session: &raw::Session<String>, line: String) -> Result<(), Fault> {
//!         Ok(session.send(line).await?)
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> wirecall::Result<()> {
//! let server = raw::Server::bind("net.tcp://localhost:0", LinesCodec::new(), || Echo).await?;
//! println!("listening at {}", server.address());
//! server.shutdown().await;
//! # Ok(()) }
//! ```

mod connection;
mod server;
mod session;

pub use server::Server;
pub use session::{Session, Sessions};
pub use tokio_util::codec;
use wirecall_core::Fault;

/// Handles one connection. Its methods run one at a time, and a fault or a panic in a method closes
/// only this session. An implementation can write `async fn`.
pub trait Handler: Send + 'static {
    /// What the codec decodes.
    type In: Send;
    /// What the codec encodes.
    type Out: Send + 'static;

    /// Runs before the first message.
    fn start(&mut self, _: &Session<Self::Out>) -> impl Future<Output = Result<(), Fault>> + Send {
        async { Ok(()) }
    }

    /// Handles a message. Nothing more is read until this returns.
    fn message(
        &mut self,
        session: &Session<Self::Out>,
        message: Self::In,
    ) -> impl Future<Output = Result<(), Fault>> + Send;

    /// Runs each time that no whole message has arrived for the `idle-timeout`. By default it
    /// closes the session.
    fn timeout(
        &mut self,
        session: &Session<Self::Out>,
    ) -> impl Future<Output = Result<(), Fault>> + Send {
        session.close();
        async { Ok(()) }
    }

    /// Runs once the connection has ended, with the reason if the close was not orderly.
    fn close(
        &mut self,
        _: &Session<Self::Out>,
        _: Option<Fault>,
    ) -> impl Future<Output = ()> + Send {
        async {}
    }
}
