//! `orders [ADDRESS]` runs a worker and a producer, and sums up what became of the orders.
//!
//! With no address, the queue is a SQLite file in a temporary folder.

use std::collections::HashSet;

use tokio::sync::mpsc;
use uuid::Uuid;
use wirecall::{BoxError, Host, Outcome, Report};
use wirecall_examples::{OrdersClient, OrdersService, Shop, endpoint, sample_orders};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    if let Some(address) = std::env::args().nth(1) {
        return run(&address).await;
    }
    let folder = tempfile::tempdir()?;
    run(&format!("net.sqlite:{}#orders", folder.path().join("queues.db").display())).await
}

async fn run(address: &str) -> Result<(), BoxError> {
    // Callbacks run once an attempt is settled with the queue.
    let (sender, reports) = mpsc::unbounded_channel();
    let report = move |report| {
        sender.send(report).ok();
        async {}
    };
    let endpoint = endpoint(address).on_success(report.clone()).on_failure(report);
    // The worker starts first, because on a broker it is the one that creates the queue.
    let worker = Host::new().serve(endpoint, OrdersService::new(Shop)).start().await?;

    let orders = OrdersClient::connect(address).await?;
    let mut ids = HashSet::new();
    for order in sample_orders() {
        // Ids of its own let this run tell its orders from any that were in the queue before.
        let (id, customer) = (Uuid::now_v7().to_string(), order.customer.clone());
        orders.place(order).key(customer).id(id.clone()).await?;
        ids.insert(id);
    }

    let summary = summarize(ids, reports).await;
    worker.shutdown().await?;
    println!("\n{summary}");
    Ok(())
}

/// Waits until each of the `pending` messages is handled or dead-lettered.
async fn summarize(
    mut pending: HashSet<String>,
    mut reports: mpsc::UnboundedReceiver<Report>,
) -> String {
    let (sent, mut handled, mut retried, mut dead) = (pending.len(), 0, 0, 0);
    while !pending.is_empty()
        && let Some(report) = reports.recv().await
    {
        let Some(id) = report.message().id().filter(|id| pending.contains(*id)) else { continue };
        match (report.outcome(), report.fault()) {
            (Outcome::Retrying(_), Some(fault)) => {
                println!("will retry {fault}");
                continue;
            }
            (_, Some(fault)) => {
                println!("dead-lettered {fault}");
                dead += 1;
            }
            (_, None) => {
                handled += 1;
                retried += usize::from(report.attempt() > 1);
            }
        }
        pending.remove(id);
    }
    format!("{sent} sent, {handled} handled ({retried} after a retry), {dead} dead-lettered")
}
