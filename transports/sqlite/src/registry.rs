//! One writer thread for each file, for as long as the process uses that file.

use std::{
    collections::BTreeMap,
    ops::Deref,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;
use wirecall_core::{Error, ErrorKind, Result, transport::Extent};

use crate::{
    address::Location,
    file::{self, File},
    inbox::{Inbox, Request},
    topology::QueueId,
    writer::Writer,
};

/// Each slot has a lock of its own, so that a file that is slow to open holds up no other.
static FILES: Mutex<BTreeMap<PathBuf, Arc<Mutex<Slot>>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Slot {
    handle: Weak<Handle>,
    thread: Option<JoinHandle<()>>,
}

/// Keeps a writer thread running, and leads to its inbox.
pub(crate) struct Handle(Arc<Inbox>);

impl Deref for Handle {
    type Target = Inbox;

    fn deref(&self) -> &Inbox {
        &self.0
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.0.shut();
    }
}

/// Finds the queue at `location`, and creates what is missing of `extent` if that is allowed.
pub(crate) async fn open(location: &Location, extent: Extent) -> Result<(Arc<Handle>, QueueId)> {
    let attempt = async || {
        let (path, create) = (location.path.clone(), location.provision);
        let handle = tokio::task::spawn_blocking(move || share(&path, create))
            .await
            .map_err(|error| Error::new(ErrorKind::Other, format!("cannot open: {error}")))??;
        let queue = handle.ask(|reply| Request::Open(location.clone(), extent, reply)).await??;
        Ok::<_, Error>((handle, queue))
    };
    match attempt().await {
        // The writer had yet to notice that its file was gone. Now there will be a new one.
        Err(error) if error.kind() == ErrorKind::Connection => attempt().await,
        result => result,
    }
}

fn share(path: &Path, create: bool) -> Result<Arc<Handle>> {
    let path = file::resolve(path)?;
    let slot = {
        let mut files = FILES.lock();
        files.retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().is_running());
        files.entry(path.clone()).or_default().clone()
    };
    let mut slot = slot.lock();
    if let Some(handle) = slot.handle.upgrade().filter(|handle| !handle.is_closed()) {
        return Ok(handle);
    }
    // If the file was replaced, closing the old connection would drop the new one's locks.
    if let Some(thread) = slot.thread.take() {
        let _ = thread.join();
    }

    let inbox = Arc::new(Inbox::default());
    let writer = Writer::new(File::open(&path, create)?, inbox.clone());
    let thread = thread::Builder::new().name("wirecall-sqlite".into()).spawn(|| writer.run());
    let thread = thread
        .map_err(|error| Error::new(ErrorKind::Other, format!("cannot start a thread: {error}")))?;
    let handle = Arc::new(Handle(inbox));
    *slot = Slot { handle: Arc::downgrade(&handle), thread: Some(thread) };
    Ok(handle)
}

impl Slot {
    fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}
