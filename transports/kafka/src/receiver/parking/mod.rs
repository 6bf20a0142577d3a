//! The I/O for blocked keys. None of it starts until the receiver has a blocked key.
//!
//! A task connects the writer of the keys topic, and writes what no commit waits for. It also
//! starts two threads: the [`follower`] reads the keys topic, and [`catch_up`] reads the
//! parked records.

mod catch_up;
mod follower;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::SetOnce,
    task::JoinHandle,
    time::{Instant, timeout},
};
use wirecall_core::Result;

use super::{poll_loop::spawn_thread, shared::SharedState};
use crate::{
    address::Settings,
    error::stopped,
    keys_topic::{KeysRecord, KeysWriter},
};

/// How often errors and tombstones are written.
const WRITE_INTERVAL: Duration = Duration::from_millis(50);
/// How long to wait before connecting the writer again.
const RECONNECT_AFTER: Duration = Duration::from_secs(5);
/// How long closing the receiver waits for the last errors and tombstones.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// The writer of the keys topic, which the task shares with the threads that commit.
pub(super) struct SharedWriter {
    shared: Arc<SharedState>,
    writer: Mutex<Option<Arc<KeysWriter>>>,
    runtime: Handle,
    /// This is set when the last commits have been made.
    is_closed: SetOnce<()>,
}

impl SharedWriter {
    /// Stores `records`, or tells the state that the keys topic cannot be written.
    async fn write(&self, records: &[KeysRecord]) -> Result<()> {
        let writer = self.writer.lock().clone();
        let result = match writer {
            Some(writer) => writer.write(records).await,
            None => Err(stopped("write to the keys topic")),
        };
        if let Err(error) = &result {
            tracing::debug!(%error, "cannot write to the keys topic");
            self.shared.update(|state, now| state.set_writable(result.clone(), now));
        }
        result
    }

    pub(super) fn write_blocking(&self, records: &[KeysRecord]) -> Result<()> {
        self.runtime.block_on(self.write(records))
    }

    async fn run(self: Arc<Self>, settings: Arc<Settings>) {
        tokio::select! {
            biased;
            () = self.shared.wait_until_parking_needed() => {}
            () = async { *self.is_closed.wait().await } => return,
        }
        for run in [follower::run, catch_up::run] {
            let (shared, settings) = (Arc::clone(&self.shared), Arc::clone(&settings));
            if let Err(error) =
                spawn_thread(move || shared.fail_on_panic(|| run(&shared, &settings)))
            {
                return self.shared.fail(error);
            }
        }
        let mut may_connect_at = Instant::now();
        loop {
            let is_last = self.is_closed.initialized();
            if Instant::now() >= may_connect_at
                && self.shared.inspect(|state| state.needs_keys_writer())
            {
                let connected = KeysWriter::connect(&settings).await;
                let result = connected.map(|writer| *self.writer.lock() = Some(Arc::new(writer)));
                if result.is_err() {
                    may_connect_at = Instant::now() + RECONNECT_AFTER;
                }
                self.shared.update(|state, now| state.set_writable(result, now));
            }
            let records = self.shared.inspect(|state| state.take_keys_writes());
            if !records.is_empty() && self.write(&records).await.is_err() {
                may_connect_at = Instant::now() + RECONNECT_AFTER;
            }
            if is_last {
                return;
            }
            _ = timeout(WRITE_INTERVAL, self.is_closed.wait()).await;
        }
    }
}

/// The task, which ends when this is dropped. The threads end when the receiver closes.
pub(super) struct ParkingTask {
    pub(super) writer: Arc<SharedWriter>,
    task: Mutex<Option<JoinHandle<()>>>,
}

impl ParkingTask {
    pub(super) fn spawn(shared: Arc<SharedState>, settings: Arc<Settings>) -> Self {
        let (runtime, is_closed) = (Handle::current(), SetOnce::new());
        let writer =
            Arc::new(SharedWriter { shared, writer: Mutex::default(), runtime, is_closed });
        let task = tokio::spawn(Arc::clone(&writer).run(settings));
        Self { writer, task: Mutex::new(Some(task)) }
    }

    /// Writes what the last commits have left. If that takes too long, only some error texts and
    /// tombstones are missing.
    pub(super) async fn close(&self) {
        _ = self.writer.is_closed.set(());
        let Some(mut task) = self.task.lock().take() else { return };
        _ = timeout(CLOSE_TIMEOUT, &mut task).await;
        task.abort();
    }
}

impl Drop for ParkingTask {
    fn drop(&mut self) {
        self.task.get_mut().iter().for_each(JoinHandle::abort);
    }
}
