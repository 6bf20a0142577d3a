//! The trait that a direct transport implements.

use std::{any::Any, fmt, sync::Arc};

use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::Service;
use crate::{
    client::Session,
    codec::SessionCodec,
    error::{Error, Result},
    shutdown::Stop,
    transport::{self, Address, Capabilities, Extent, Intent, Receiver, Sender, Transport},
};

/// A transport for direct calls. It never reconnects, and never repeats a call.
#[async_trait]
pub trait Direct: Send + Sync + 'static {
    /// The schemes of the addresses that this transport serves, in lower case.
    fn schemes(&self) -> &[&str];

    /// Fails if a client's address is malformed. Does no I/O.
    fn check(&self, address: &Address) -> Result<()>;

    /// Opens a session to the address of `callbacks`, which is the service that answers the other
    /// end's calls. This returns once the session's `on_connect` functions have run.
    async fn connect(&self, callbacks: &Service, codec: &SessionCodec) -> Result<Session>;

    /// Binds the addresses of a host's services. All services of one transport come in one call,
    /// because they may share ports.
    async fn listen(&self, services: Vec<Service>, stop: Stop) -> Result<Listening>;
}

/// Serves until the host has stopped and the sessions have drained.
pub type Listening = BoxFuture<'static, ()>;

/// Lets a [`Direct`] transport be registered as a [`Transport`]. Every method that needs a queue
/// fails.
pub struct NoQueue(pub Arc<dyn Direct>);

/// The direct transport that serves `address`, or `None` if the address is a queue's.
pub fn find(address: &Address) -> Result<Option<Arc<dyn Direct>>> {
    let transport: Arc<dyn Any + Send + Sync> = transport::find(address)?;
    Ok(transport.downcast_ref().map(|NoQueue(direct)| Arc::clone(direct)))
}

fn no_queue(address: &Address) -> Error {
    address.error(format!(
        "`{}` carries direct calls, and has no queue; use a client, or `wirecall call`",
        address.scheme()
    ))
}

#[async_trait]
impl Transport for NoQueue {
    fn schemes(&self) -> &[&str] {
        self.0.schemes()
    }

    fn capabilities(&self, address: &Address) -> Result<Capabilities> {
        Err(no_queue(address))
    }

    async fn sender(&self, address: &Address) -> Result<Box<dyn Sender>> {
        Err(no_queue(address))
    }

    async fn receiver(&self, address: &Address, _: Intent) -> Result<Box<dyn Receiver>> {
        Err(no_queue(address))
    }

    async fn provision(&self, address: &Address, _: Extent) -> Result<()> {
        Err(no_queue(address))
    }
}

impl fmt::Debug for NoQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NoQueue").field(&self.0.schemes()).finish()
    }
}
