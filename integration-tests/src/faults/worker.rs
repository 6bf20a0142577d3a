//! The process that a run starts, signals and kills: an ordinary worker that writes to the history.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use wirecall::{BoxError, Context, Endpoint, Fault, Host};

use super::blocked_keys::{BlockedKeys, RETRY_WAIT};
use super::history::{EventKind, HistoryWriter};
use super::workload::{self, ExpectedOutcome, MessageSpec};

/// A worker's settings, which it gets as JSON on its command line.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct WorkerConfig {
    pub(super) number: u32,
    pub(super) address: String,
    pub(super) history: PathBuf,
    pub(super) log: PathBuf,
    pub(super) recovery_file: PathBuf,
    pub(super) seed: u64,
    pub(super) first_blocked_id: u32,
    pub(super) blocked_keys: Option<BlockedKeys>,
    pub(super) concurrency: usize,
    pub(super) at_most_once: bool,
    pub(super) settle_first: bool,
}

/// Runs a worker until SIGTERM. `config` is the argument that [`run`](super::run) passes after the
/// word `work`.
pub async fn work(config: &str) -> Result<(), BoxError> {
    let config: WorkerConfig = serde_json::from_str(config)?;
    let history = HistoryWriter::open(&config.history, config.number);
    history.record(EventKind::Launched, std::process::id(), None);
    let log = File::options().create(true).append(true).open(&config.log)?;
    tracing_subscriber::fmt().with_writer(log).with_ansi(false).init();

    // Starting fails while the broker is down, so this retries as a process supervisor would.
    let running = loop {
        match host(&config, history.clone()).start().await {
            Ok(running) => break running,
            Err(error) => tracing::warn!(worker = config.number, %error, "cannot start"),
        }
        sleep(Duration::from_millis(200)).await;
    };
    Ok(running.run().await?)
}

fn host(config: &WorkerConfig, history: HistoryWriter) -> Host {
    let mut endpoint = Endpoint::new(&config.address)
        .concurrency(config.concurrency)
        .backoff(Duration::from_millis(20), Duration::from_millis(200))
        .drain(Duration::from_secs(2));
    if config.at_most_once {
        endpoint = endpoint.at_most_once();
    }
    let config = Arc::new(config.clone());
    let handler = wirecall::raw(move |cx| handle(cx, history.clone(), Arc::clone(&config)));
    Host::new().serve(endpoint, handler)
}

async fn handle(
    cx: Context,
    history: HistoryWriter,
    config: Arc<WorkerConfig>,
) -> Result<(), Fault> {
    let WorkerConfig { seed, settle_first, first_blocked_id, blocked_keys, .. } = *config;
    let id = workload::id_of(cx.message().body());
    let id = id.ok_or_else(|| Fault::permanent("the body is damaged"))?;
    let (spec, key) = (MessageSpec::of(seed, id), cx.key().and_then(|key| key.parse().ok()));
    let blocked = blocked_keys.zip(id.checked_sub(first_blocked_id));
    let has_its_key = match blocked {
        Some((blocked, index)) => key == Some(blocked.key_of(index)),
        None => spec.keyed == key.is_some(),
    };
    if !has_its_key || cx.id() != id.to_string() {
        return Err(Fault::permanent("the key or the id is damaged"));
    }

    history.record(EventKind::Started, id, key);
    if let Some((blocked, index)) = blocked {
        // Only a key's first message fails, so the audit sees any message that overtakes it.
        if index < blocked.keys && !config.recovery_file.exists() {
            return Err(Fault::retry_after(RETRY_WAIT, "blocked as planned"));
        }
        history.record(EventKind::Succeeded, id, key);
        return Ok(());
    }
    sleep(spec.work).await;
    match spec.outcome {
        ExpectedOutcome::Rejected => return Err(Fault::permanent("as planned")),
        ExpectedOutcome::SucceedsAfter(failures) if cx.attempt() > failures => {}
        ExpectedOutcome::SucceedsAfter(_) | ExpectedOutcome::Exhausted => {
            return Err(Fault::new("as planned"));
        }
    }
    if settle_first {
        tokio::spawn(async move {
            sleep(Duration::from_secs(1)).await;
            history.record(EventKind::Succeeded, id, key);
        });
    } else {
        history.record(EventKind::Succeeded, id, key);
    }
    Ok(())
}
