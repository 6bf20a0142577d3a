//! An address together with its transport, through which the core opens every connection to a
//! queue.

use std::{sync::Arc, time::Duration};

use super::{
    Address, Admin, Capabilities, Extent, Intent, ListedQueue, Receiver, Sender, Transport, find,
};
use crate::error::{Error, ErrorKind, Result};

/// The last resort. Transports give up on a silent host much sooner.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// Creates the queue at `address`, and everything else that a worker on it could need. What already
/// exists is left unchanged.
pub async fn provision(address: impl AsRef<str>) -> Result<()> {
    Target::resolve(address.as_ref())?.provision(Extent::Worker).await
}

/// Lists the queues beside `address`. This makes no [`Target`], because a transport may accept an
/// address here that names no queue.
pub(crate) async fn queues(address: &str) -> Result<Vec<ListedQueue>> {
    let address = address.parse()?;
    with_timeout(&address, find(&address)?.queues(&address)).await
}

/// An address with the transport that serves it.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) address: Address,
    pub(crate) capabilities: Capabilities,
    transport: Arc<dyn Transport>,
}

impl Target {
    pub(crate) fn resolve(address: &str) -> Result<Self> {
        let address = address.parse()?;
        let transport = find(&address)?;
        let capabilities = transport.capabilities(&address).map_err(|e| e.at(&address))?;
        Ok(Self { address, capabilities, transport })
    }

    pub(crate) async fn sender(&self) -> Result<Arc<dyn Sender>> {
        with_timeout(&self.address, self.transport.sender(&self.address)).await.map(Arc::from)
    }

    pub(crate) async fn receiver(&self, intent: Intent) -> Result<Arc<dyn Receiver>> {
        with_timeout(&self.address, self.transport.receiver(&self.address, intent))
            .await
            .map(Arc::from)
    }

    /// Whether the two targets certainly name the same queue.
    pub(crate) fn is_same_queue(&self, other: &Self) -> bool {
        let identity = |it: &Self| it.transport.identity(&it.address).ok();
        self.address.is_same_queue(&other.address)
            || (self.transport.schemes() == other.transport.schemes()
                && identity(self).is_some_and(|own| Some(own) == identity(other)))
    }

    pub(crate) async fn admin(&self) -> Result<Box<dyn Admin>> {
        with_timeout(&self.address, self.transport.admin(&self.address)).await
    }

    pub(crate) async fn provision(&self, extent: Extent) -> Result<()> {
        with_timeout(&self.address, self.transport.provision(&self.address, extent)).await
    }
}

async fn with_timeout<T>(
    address: &Address,
    connecting: impl Future<Output = Result<T>>,
) -> Result<T> {
    let result = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.unwrap_or_else(|_| {
        let text = format!("could not connect within {CONNECT_TIMEOUT:?}");
        Err(Error::new(ErrorKind::Timeout, text))
    });
    result.map_err(|error| error.at(address))
}
