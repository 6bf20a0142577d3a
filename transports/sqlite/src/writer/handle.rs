//! Starts one writer thread for each file, and shares it among all of the senders and receivers of
//! that file in this process.

use std::{
    collections::BTreeMap,
    ops::Deref,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;
use wirecall_core::{Error, ErrorKind, Result, transport::Extent};

use super::{Request, Writer, write_queue::WriteQueue};
use crate::{
    address::Settings,
    database::{self, Database},
    topology::QueueId,
};

/// The writer thread of each file, by canonical path. Each entry has its own lock, so that a file
/// that is slow to open holds up no other file.
///
/// This lock is taken before an entry's lock, never after.
static WRITERS: Mutex<BTreeMap<PathBuf, Arc<Mutex<WriterEntry>>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct WriterEntry {
    handle: Weak<WriterHandle>,
    thread: Option<JoinHandle<()>>,
}

/// Gives access to a writer thread's queue. The thread ends when the handle is dropped.
pub(crate) struct WriterHandle(Arc<WriteQueue>);

impl Deref for WriterHandle {
    type Target = WriteQueue;

    fn deref(&self) -> &WriteQueue {
        &self.0
    }
}

impl Drop for WriterHandle {
    fn drop(&mut self) {
        self.0.stop_accepting();
    }
}

/// Returns the file's writer and the id of the queue. If the address allows provisioning, this
/// first creates the missing parts of `extent`.
pub(crate) async fn open_queue(
    settings: &Settings,
    extent: Extent,
) -> Result<(Arc<WriterHandle>, QueueId)> {
    let try_open = async || {
        let (path, create) = (settings.path.clone(), settings.provision);
        let handle = tokio::task::spawn_blocking(move || get_or_spawn(&path, create))
            .await
            .map_err(|error| Error::new(ErrorKind::Other, format!("cannot open: {error}")))??;
        let queue =
            handle.request(|reply| Request::Open(settings.clone(), extent, reply)).await??;
        Ok::<_, Error>((handle, queue))
    };
    match try_open().await {
        // The writer thread had not yet noticed that its file was gone. It has ended now, so the
        // second try starts a new thread.
        Err(error) if error.kind() == ErrorKind::Connection => try_open().await,
        result => result,
    }
}

/// Returns the file's writer, and starts its thread if none is running. This blocks.
fn get_or_spawn(path: &Path, create: bool) -> Result<Arc<WriterHandle>> {
    let path = database::resolve_path(path)?;
    let entry = {
        let mut writers = WRITERS.lock();
        writers.retain(|_, entry| Arc::strong_count(entry) > 1 || entry.lock().is_running());
        writers.entry(path.clone()).or_default().clone()
    };
    let mut entry = entry.lock();
    if let Some(handle) = entry.handle.upgrade().filter(|handle| !handle.is_closed()) {
        return Ok(handle);
    }
    // Wait for the old thread to close its connection. If the file was replaced, closing that
    // connection later would drop the new connection's locks.
    if let Some(thread) = entry.thread.take() {
        let _ = thread.join();
    }

    let write_queue = Arc::new(WriteQueue::default());
    let writer = Writer::new(Database::open(&path, create)?, write_queue.clone());
    let thread = thread::Builder::new().name("wirecall-sqlite".into()).spawn(|| writer.run());
    let thread = thread
        .map_err(|error| Error::new(ErrorKind::Other, format!("cannot start a thread: {error}")))?;
    let handle = Arc::new(WriterHandle(write_queue));
    *entry = WriterEntry { handle: Arc::downgrade(&handle), thread: Some(thread) };
    Ok(handle)
}

impl WriterEntry {
    fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}
