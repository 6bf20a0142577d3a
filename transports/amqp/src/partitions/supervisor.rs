//! The task that closes one partition's receiver, and opens the next.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use wirecall_core::{
    Error, ErrorKind, Result,
    transport::{Intent, Receiver, pause_after},
};

use super::receiver::Shared;
use crate::{address::Settings, receiver::AmqpReceiver};

/// The shortest pause before a lost receiver is reopened. If the whole broker is gone, every
/// partition is found lost within this time, and the core reconnects them together.
const MIN_PAUSE: Duration = Duration::from_secs(1);
/// The longest that closing or opening a receiver may take.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Runs until the worker stops. Returns the result of the last close.
pub(super) async fn run(
    shared: Arc<Shared>,
    index: usize,
    settings: Arc<Settings>,
    intent: Intent,
) -> Result<()> {
    loop {
        let ended = shared.until(|state| {
            let has_ended = state.partitions[index].receiver.is_none() || state.should_close(index);
            has_ended.then(|| state.take_receiver(index))
        });
        let receiver = ended.await;
        // The core's calls hold the receiver too, until they are woken.
        shared.changed.notify_waiters();
        let closed = match receiver {
            Some(receiver) => with_timeout(receiver.close()).await,
            None => Ok(()),
        };
        if !shared.state.lock().should_reopen() {
            return closed;
        }
        if let Err(error) = closed {
            let queue = &settings.queue;
            tracing::warn!(queue, %error, "the close failed; messages may run again");
        }
        let receiver = tokio::select! {
            receiver = reopen(&shared, index, &settings, &intent) => receiver,
            () = shared.until(|state| (!state.should_reopen()).then_some(())) => return Ok(()),
        };
        shared.update(|state| {
            let partition = &mut state.partitions[index];
            partition.receiver = Some(Arc::new(receiver));
            partition.error = None;
        });
    }
}

async fn reopen(
    shared: &Shared,
    index: usize,
    settings: &Arc<Settings>,
    intent: &Intent,
) -> AmqpReceiver {
    let mut failures = 0u32;
    loop {
        let error = shared.state.lock().partitions[index].error.clone();
        if let Some(error) = error {
            failures = failures.saturating_add(1);
            let (queue, pause) = (&settings.queue, pause_after(failures).max(MIN_PAUSE));
            tracing::warn!(queue, %error, ?pause, "not consuming a partition; will reconnect");
            sleep(pause).await;
        }
        match with_timeout(AmqpReceiver::connect(Arc::clone(settings), intent.clone())).await {
            Ok(receiver) => return receiver,
            Err(error) => shared.update(|state| state.partitions[index].error = Some(error)),
        }
    }
}

async fn with_timeout<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    let late =
        |_| Err(Error::new(ErrorKind::Timeout, format!("no answer came within {TIMEOUT:?}")));
    timeout(TIMEOUT, call).await.unwrap_or_else(late)
}
