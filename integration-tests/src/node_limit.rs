//! The limit on private nodes, of all brokers together.

use tokio::sync::{Semaphore, SemaphorePermit};

/// A booting node keeps a core busy for seconds. Many at once would starve the running tests into
/// missing their deadlines.
static SLOTS: Semaphore = Semaphore::const_new(2);

/// A permit to run one private node.
pub(crate) type Slot = SemaphorePermit<'static>;

/// Waits until another private node may run.
pub(crate) async fn take() -> Slot {
    SLOTS.acquire().await.expect("the semaphore is never closed")
}
