//! A raw session's send queue, and the registry of a server's open sessions.

use std::{collections::BTreeMap, fmt, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{
    OwnedSemaphorePermit, Semaphore,
    mpsc::{self, error::TrySendError},
};
use tokio_util::sync::CancellationToken;
use wirecall_core::{Error, ErrorKind, Peer, Result};

/// The most messages that can wait to be written to one session: from other senders, and from the
/// session itself.
const BACKLOG: usize = 1024;
const OWN_BACKLOG: usize = 64;

/// A queued message. A message that the session sent itself holds one of its `own_permits`.
pub(super) type Queued<M> = (M, Option<OwnedSemaphorePermit>);

/// One connection, to which messages of type `M` are sent.
pub struct Session<M> {
    id: u64,
    peer: Peer,
    pub(super) handle: SessionHandle<M>,
    /// Limits the session's own sends. If they filled the queue, other senders would disconnect the
    /// session as a slow reader.
    own_permits: Arc<Semaphore>,
    all: Sessions<M>,
}

/// The open sessions of one server, by id.
pub struct Sessions<M>(Arc<Mutex<Registry<M>>>);

struct Registry<M> {
    last_id: u64,
    by_id: BTreeMap<u64, SessionHandle<M>>,
}

/// What is needed to send to a session or to close it.
pub(super) struct SessionHandle<M> {
    messages: mpsc::Sender<Queued<M>>,
    pub(super) closing: CancellationToken,
    pub(super) evicted: CancellationToken,
}

fn session_ended() -> Error {
    Error::new(ErrorKind::Connection, "the session has ended")
}

impl<M> Session<M> {
    /// A number that no other session of this server has.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The identity of the peer.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Every open session of this server, including this one.
    pub fn sessions(&self) -> &Sessions<M> {
        &self.all
    }

    /// Queues a message. Waits while 64 messages that were queued by this method are unwritten.
    pub async fn send(&self, message: M) -> Result<()> {
        let permit = Arc::clone(&self.own_permits).acquire_owned().await.ok();
        self.handle.messages.send((message, permit)).await.map_err(|_| session_ended())
    }

    /// Stops reading. The connection closes once the handler has returned and the queued messages
    /// are written.
    pub fn close(&self) {
        self.handle.closing.cancel();
    }

    pub(super) fn unregister(&self) {
        self.all.0.lock().by_id.remove(&self.id);
    }
}

impl<M> Drop for Session<M> {
    fn drop(&mut self) {
        self.unregister();
    }
}

impl<M> Sessions<M> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Registry { last_id: 0, by_id: BTreeMap::new() })))
    }

    /// Adds a session, and returns it with the receiver of its send queue.
    pub(super) fn register(
        &self,
        peer: Peer,
        closing: CancellationToken,
        evicted: CancellationToken,
    ) -> (Session<M>, mpsc::Receiver<Queued<M>>) {
        let (messages, queued) = mpsc::channel(BACKLOG + OWN_BACKLOG);
        let own_permits = Arc::new(Semaphore::new(OWN_BACKLOG));
        let handle = || SessionHandle {
            messages: messages.clone(),
            closing: closing.clone(),
            evicted: evicted.clone(),
        };
        let mut registry = self.0.lock();
        registry.last_id += 1;
        let id = registry.last_id;
        registry.by_id.insert(id, handle());
        (Session { id, peer, handle: handle(), own_permits, all: self.clone() }, queued)
    }

    /// The ids of the open sessions, oldest first.
    pub fn ids(&self) -> Vec<u64> {
        self.0.lock().by_id.keys().copied().collect()
    }

    /// Queues a message for a session, and never waits. A session that has 1,024 unwritten messages
    /// is disconnected.
    pub fn send(&self, id: u64, message: M) -> Result<()> {
        let registry = self.0.lock();
        let missing = || Error::new(ErrorKind::NotFound, format!("there is no session {id}"));
        let handle =
            registry.by_id.get(&id).filter(|it| !it.evicted.is_cancelled()).ok_or_else(missing)?;
        handle.messages.try_send((message, None)).map_err(|error| {
            if let TrySendError::Full(_) = error {
                handle.evicted.cancel();
            }
            session_ended()
        })
    }

    /// [Closes](Session::close) a session, if it is open.
    pub fn close(&self, id: u64) {
        self.0.lock().by_id.get(&id).inspect(|handle| handle.closing.cancel());
    }
}

impl<M> Clone for Sessions<M> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<M> fmt::Debug for Sessions<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.ids()).finish()
    }
}

impl<M> fmt::Debug for Session<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("id", &self.id).finish_non_exhaustive()
    }
}
