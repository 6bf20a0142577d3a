//! The queues of this process, by name.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;
use wirecall_core::Result;

use crate::{address::Settings, error, queue::QueueState};

static QUEUES: Mutex<BTreeMap<String, Arc<SharedQueue>>> = Mutex::new(BTreeMap::new());

/// A queue, as its senders, receivers and admins share it.
#[derive(Default)]
pub(crate) struct SharedQueue {
    pub(crate) state: Mutex<QueueState>,
    /// Wakes receivers, and a harness that waits for the queue to empty.
    pub(crate) changed: Notify,
}

/// Finds the queue, or creates it if the address allows provisioning.
pub(crate) fn open(settings: &Settings) -> Result<Arc<SharedQueue>> {
    if settings.provision {
        return Ok(get_or_create(&settings.name));
    }
    QUEUES.lock().get(&settings.name).cloned().ok_or_else(error::missing_queue)
}

pub(crate) fn get_or_create(name: &str) -> Arc<SharedQueue> {
    Arc::clone(QUEUES.lock().entry(name.to_owned()).or_default())
}

/// The dead-letter queue of the queue `name`, which is created if it is missing.
pub(crate) fn dead_letters(name: &str) -> Arc<SharedQueue> {
    get_or_create(&format!("{name}.dlq"))
}

/// The names of all queues, except those that hold another queue's dead letters.
pub(crate) fn names() -> Vec<String> {
    let queues = QUEUES.lock();
    let is_helper =
        |name: &str| name.strip_suffix(".dlq").is_some_and(|it| queues.contains_key(it));
    queues.keys().filter(|name| !is_helper(name)).cloned().collect()
}

/// Removes every queue whose name starts with `prefix`.
pub(crate) fn remove_all(prefix: &str) {
    QUEUES.lock().retain(|name, _| !name.starts_with(prefix));
}
