//! One connection between a direct client and an endpoint.

use std::{
    any::Any,
    fmt,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Channel, Producer};
use crate::codec::SessionCodec;

type Instance = Arc<dyn Any + Send + Sync>;

/// One connection of a direct endpoint or client. A handler finds it with [`Context::session`].
///
/// A session can be kept after the call. Holding it does not keep the connection open.
///
/// [`Context::session`]: crate::Context::session
#[derive(Clone)]
pub struct Session(Arc<Inner>);

struct Inner {
    id: u64,
    peer: Peer,
    channel: Arc<dyn Channel>,
    producer: Producer,
    /// The per-session instances, each with the memory address of the service that made it. This is
    /// `None` once the session has ended.
    instances: Mutex<Option<Vec<(usize, Instance)>>>,
}

/// Who is at the other end of a session, as far as the connection can prove.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Peer {
    /// The peer's address and port, over TCP.
    pub address: Option<SocketAddr>,
    /// The peer's user id, over a Unix socket.
    pub user: Option<u32>,
    /// The peer's group id, over a Unix socket.
    pub group: Option<u32>,
    /// The peer's process id, over a Unix socket.
    pub process: Option<u32>,
    /// The common name in the peer's certificate, which has been verified.
    pub name: Option<String>,
    /// That certificate, in DER.
    pub certificate: Option<Bytes>,
}

impl Session {
    pub(crate) fn new(peer: Peer, channel: Arc<dyn Channel>, producer: Producer) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (id, instances) = (NEXT_ID.fetch_add(1, Ordering::Relaxed), Some(Vec::new()).into());
        Self(Arc::new(Inner { id, peer, channel, producer, instances }))
    }

    /// A number that no other session in this process has. It is not a secret.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// Who is at the other end.
    pub fn peer(&self) -> &Peer {
        &self.0.peer
    }

    /// Returns a client for a contract that the other end serves. Its calls use only this session,
    /// and fail once the session has ended.
    pub fn client<C: From<Producer>>(&self) -> C {
        self.0.producer.clone().into()
    }

    /// Ends the session, once the calls in flight have finished.
    pub fn close(&self) {
        self.0.channel.close();
    }

    /// Whether the session has ended.
    pub fn is_closed(&self) -> bool {
        self.0.channel.is_closed()
    }

    /// Waits until the session has ended.
    pub async fn closed(&self) {
        _ = self.0.channel.closed().await;
    }

    pub(crate) fn channel(&self) -> Arc<dyn Channel> {
        Arc::clone(&self.0.channel)
    }

    #[doc(hidden)]
    pub fn codec(&self) -> &SessionCodec {
        self.0.producer.shared_codec()
    }

    /// Returns this session's instance of the service at the memory address `owner`, and makes it
    /// on first use.
    pub(crate) fn instance<T: Any + Send + Sync>(
        &self,
        owner: usize,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let mut instances = self.0.instances.lock();
        let found = instances.iter().flatten().find(|(other, _)| *other == owner);
        found.and_then(|(_, it)| Arc::clone(it).downcast().ok()).unwrap_or_else(|| {
            let made = Arc::new(make());
            if let Some(instances) = &mut *instances {
                instances.push((owner, Arc::clone(&made) as Instance));
            }
            made
        })
    }

    /// Drops the instances. An instance may hold its session, and that cycle would never be freed.
    pub(crate) fn drop_instances(&self) {
        let instances = self.0.instances.lock().take();
        drop(instances);
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut session = f.debug_struct("Session");
        session.field("id", &self.id()).field("address", &self.peer().address);
        session.finish_non_exhaustive()
    }
}
