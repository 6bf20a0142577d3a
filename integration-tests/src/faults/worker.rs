//! The program that a run starts, signals and kills: an ordinary worker that writes to the ledger.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use wirecall::{BoxError, Context, Endpoint, Fault, Host};

use super::ledger::{What, Writer};
use super::workload::{self, Fate, Job};

/// A worker's whole command line, as JSON.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Orders {
    pub(super) number: u32,
    pub(super) address: String,
    pub(super) ledger: PathBuf,
    pub(super) log: PathBuf,
    pub(super) seed: u64,
    pub(super) concurrency: usize,
    pub(super) at_most_once: bool,
    pub(super) settle_first: bool,
}

/// Is a worker until SIGTERM. A [`run`](super::run) passes its `orders` after the word `work`.
pub async fn work(orders: &str) -> Result<(), BoxError> {
    let orders: Orders = serde_json::from_str(orders)?;
    let ledger = Writer::open(&orders.ledger, orders.number);
    ledger.record(What::Launched, std::process::id(), None);
    let log = File::options().create(true).append(true).open(&orders.log)?;
    tracing_subscriber::fmt().with_writer(log).with_ansi(false).init();

    // A start fails while the broker is away, and a supervisor would try again.
    let running = loop {
        match host(&orders, ledger.clone()).start().await {
            Ok(running) => break running,
            Err(error) => tracing::warn!(worker = orders.number, %error, "cannot start"),
        }
        sleep(Duration::from_millis(200)).await;
    };
    Ok(running.run().await?)
}

fn host(orders: &Orders, ledger: Writer) -> Host {
    let mut endpoint = Endpoint::new(&orders.address)
        .concurrency(orders.concurrency)
        .backoff(Duration::from_millis(20), Duration::from_millis(200))
        .drain(Duration::from_secs(2));
    if orders.at_most_once {
        endpoint = endpoint.at_most_once();
    }
    let Orders { seed, settle_first, .. } = *orders;
    let handler = wirecall::raw(move |cx| handle(cx, ledger.clone(), seed, settle_first));
    Host::new().serve(endpoint, handler)
}

async fn handle(cx: Context, ledger: Writer, seed: u64, settle_first: bool) -> Result<(), Fault> {
    let id = workload::id_of(cx.message().body());
    let id = id.ok_or_else(|| Fault::permanent("the body is damaged"))?;
    let (job, key) = (Job::of(seed, id), cx.key().and_then(|key| key.parse().ok()));
    if job.keyed != key.is_some() || cx.id() != id.to_string() {
        return Err(Fault::permanent("the key or the id is damaged"));
    }

    ledger.record(What::Started, id, key);
    sleep(job.work).await;
    match job.fate {
        Fate::Rejected => return Err(Fault::permanent("as planned")),
        Fate::SucceedsAfter(failures) if cx.attempt() > failures => {}
        Fate::SucceedsAfter(_) | Fate::Exhausted => return Err(Fault::new("as planned")),
    }
    if settle_first {
        tokio::spawn(async move {
            sleep(Duration::from_secs(1)).await;
            ledger.record(What::Succeeded, id, key);
        });
    } else {
        ledger.record(What::Succeeded, id, key);
    }
    Ok(())
}
