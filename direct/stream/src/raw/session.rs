use std::{collections::BTreeMap, fmt, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::{
    OwnedSemaphorePermit, Semaphore,
    mpsc::{self, error::TrySendError},
};
use tokio_util::sync::CancellationToken;
use wirecall_core::{Error, ErrorKind, Peer, Result};

/// The most messages that wait to be written to one session, from others and from itself.
const BACKLOG: usize = 1024;
const OWN_BACKLOG: usize = 64;

/// A message, with its place among the session's own.
pub(super) type Queued<M> = (M, Option<OwnedSemaphorePermit>);

/// One connection, to which messages of type `M` are sent.
pub struct Session<M> {
    id: u64,
    peer: Peer,
    pub(super) outlet: Outlet<M>,
    /// Its own sends leave room for those of others, who would take it for a slow reader.
    own_places: Arc<Semaphore>,
    all: Sessions<M>,
}

/// The open sessions of one server, by id.
pub struct Sessions<M>(Arc<Mutex<Open<M>>>);

struct Open<M> {
    last_id: u64,
    by_id: BTreeMap<u64, Outlet<M>>,
}

pub(super) struct Outlet<M> {
    messages: mpsc::Sender<Queued<M>>,
    pub(super) closing: CancellationToken,
    pub(super) evicted: CancellationToken,
}

fn ended() -> Error {
    Error::new(ErrorKind::Connection, "the session has ended")
}

impl<M> Session<M> {
    /// A number that no other session of this server has.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Who is at the other end.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Every session of this server, this one too.
    pub fn sessions(&self) -> &Sessions<M> {
        &self.all
    }

    /// Queues a message, and waits if 64 of its own are unwritten.
    pub async fn send(&self, message: M) -> Result<()> {
        let place = Arc::clone(&self.own_places).acquire_owned().await.ok();
        self.outlet.messages.send((message, place)).await.map_err(|_| ended())
    }

    /// Reads no more, and closes the connection once the handler has returned and what is queued is
    /// written.
    pub fn close(&self) {
        self.outlet.closing.cancel();
    }

    pub(super) fn leave(&self) {
        self.all.0.lock().by_id.remove(&self.id);
    }
}

impl<M> Drop for Session<M> {
    fn drop(&mut self) {
        self.leave();
    }
}

impl<M> Sessions<M> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Open { last_id: 0, by_id: BTreeMap::new() })))
    }

    /// Adds a session, and returns it with what is sent to it.
    pub(super) fn join(
        &self,
        peer: Peer,
        closing: CancellationToken,
        evicted: CancellationToken,
    ) -> (Session<M>, mpsc::Receiver<Queued<M>>) {
        let (messages, queued) = mpsc::channel(BACKLOG + OWN_BACKLOG);
        let own_places = Arc::new(Semaphore::new(OWN_BACKLOG));
        let outlet = || Outlet {
            messages: messages.clone(),
            closing: closing.clone(),
            evicted: evicted.clone(),
        };
        let mut open = self.0.lock();
        open.last_id += 1;
        let id = open.last_id;
        open.by_id.insert(id, outlet());
        (Session { id, peer, outlet: outlet(), own_places, all: self.clone() }, queued)
    }

    /// Their ids, oldest first.
    pub fn ids(&self) -> Vec<u64> {
        self.0.lock().by_id.keys().copied().collect()
    }

    /// Queues a message for a session, and never waits. One that has 1,024 unwritten is disconnected.
    pub fn send(&self, id: u64, message: M) -> Result<()> {
        let open = self.0.lock();
        let missing = || Error::new(ErrorKind::NotFound, format!("there is no session {id}"));
        let outlet =
            open.by_id.get(&id).filter(|it| !it.evicted.is_cancelled()).ok_or_else(missing)?;
        outlet.messages.try_send((message, None)).map_err(|error| {
            if let TrySendError::Full(_) = error {
                outlet.evicted.cancel();
            }
            ended()
        })
    }

    /// [Closes](Session::close) a session, if it is open.
    pub fn close(&self, id: u64) {
        self.0.lock().by_id.get(&id).inspect(|outlet| outlet.closing.cancel());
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
