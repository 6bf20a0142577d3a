//! The queues of this process, by name.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;
use wirecall_core::{Error, ErrorKind, Result};

use crate::{address::Place, queue::Queue};

static QUEUES: Mutex<BTreeMap<String, Arc<SharedQueue>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
pub(crate) struct SharedQueue {
    pub(crate) state: Mutex<Queue>,
    /// Wakes receivers, and a harness that waits for the queue to empty.
    pub(crate) changed: Notify,
}

pub(crate) fn open(place: &Place) -> Result<Arc<SharedQueue>> {
    if place.provision {
        return Ok(named(&place.name));
    }
    QUEUES.lock().get(&place.name).cloned().ok_or_else(|| {
        let text = "there is no such queue; drop `provision=false`, or call `wirecall::provision`";
        Error::new(ErrorKind::NotFound, text)
    })
}

pub(crate) fn named(name: &str) -> Arc<SharedQueue> {
    Arc::clone(QUEUES.lock().entry(name.to_owned()).or_default())
}

pub(crate) fn dead_letters(name: &str) -> Arc<SharedQueue> {
    named(&format!("{name}.dlq"))
}

pub(crate) fn remove_all(prefix: &str) {
    QUEUES.lock().retain(|name, _| !name.starts_with(prefix));
}
