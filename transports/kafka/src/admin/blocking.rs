//! Runs librdkafka's blocking calls on tokio's blocking threads.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use wirecall_core::Result;

use crate::error::stopped;

/// A value that is used only on blocking threads, by one call at a time.
pub(super) struct Blocking<T>(Arc<Mutex<T>>);

impl<T: Send + 'static> Blocking<T> {
    pub(super) async fn new(make: impl FnOnce() -> Result<T> + Send + 'static) -> Result<Self> {
        Ok(Self(Arc::new(Mutex::new(off_runtime(make).await?))))
    }

    pub(super) async fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let value = Arc::clone(&self.0);
        off_runtime(move || work(&mut value.lock())).await
    }
}

pub(super) async fn off_runtime<R: Send + 'static>(
    work: impl FnOnce() -> Result<R> + Send + 'static,
) -> Result<R> {
    spawn_blocking(work).await.map_err(|_| stopped("look into the topic"))?
}
