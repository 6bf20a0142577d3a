//! Times wirecall and Mono decoding the same SOAP envelopes, each on one thread. Run it with
//! `scripts/bench soap`.

use std::time::Instant;

use anyhow::{Result, ensure};
use report::markdown::three_digits;
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use wirecall::{
    Bytes, Endpoint, Fault, Host, Message, Producer,
    testing::Harness,
    wcf::{DataContract, Soap},
};
use wirecall_integration_tests::Mono;

const ROUNDS: usize = 5;
/// Pairs of the number of order lines in an envelope and the number of envelopes in a run.
const SIZES: [(usize, usize); 3] = [(1, 10_000), (100, 500), (10_000, 5)];

#[derive(Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop.Orders")]
struct Line {
    sku: String,
    quantity: i32,
    unit_price: Decimal,
}

#[wirecall::contract(wcf, namespace = "http://shop.example/v1")]
trait Orders {
    #[one_way]
    async fn import(&self, lines: Vec<Line>) -> Result<(), Fault>;
}

/// Counts the order lines that it receives.
struct OrderHandler(watch::Sender<usize>);

impl Orders for OrderHandler {
    async fn import(&self, lines: Vec<Line>) -> Result<(), Fault> {
        self.0.send_modify(|count| *count += lines.len());
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    println!(
        "| Form | Lines | Bytes | wirecall, µs | Mono, µs | Mono ÷ wirecall |\n|---|---|---|---|---|---|"
    );
    for (form, soap, mono) in
        [("text", Soap::text(), Mono::TEXT), ("binary", Soap::binary(), Mono::BINARY)]
    {
        for (lines, count) in SIZES {
            let (envelope, mut rounds) = (encode_envelope(soap.clone(), lines).await?, Vec::new());
            for _ in 0..ROUNDS {
                let seconds =
                    [drain(&envelope, lines, count).await?, mono.time(&envelope, count).await];
                let [ours, theirs] = seconds.map(|seconds| seconds * 1e6 / count as f64);
                rounds.push([ours, theirs, theirs / ours]);
            }
            let [ours, theirs, ratio] = [0, 1, 2].map(|column| {
                rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
                [ROUNDS / 2, 0, ROUNDS - 1].map(|index| three_digits(rounds[index][column]))
            });
            let ([ours, ..], [theirs, ..], [ratio, low, high]) = (ours, theirs, ratio);
            println!(
                "| {form} | {lines} | {} | {ours} | {theirs} | {ratio} ({low} to {high}) |",
                envelope.len()
            );
        }
    }
    Ok(())
}

async fn encode_envelope(soap: Soap, lines: usize) -> Result<Bytes> {
    let harness = Harness::new();
    let producer = Producer::builder(harness.address("orders")).codec(soap).connect().await?;
    let line =
        |n| Line { sku: format!("tea-{n}"), quantity: 12, unit_price: Decimal::new(1250, 2) };
    OrdersClient::from(producer).import((0..lines).map(line).collect()).await?;
    Ok(harness.sent("orders")[0].body().clone())
}

/// Returns the seconds that a worker takes to handle `count` envelopes, sent without headers, from
/// the memory transport.
async fn drain(envelope: &Bytes, lines: usize, count: usize) -> Result<f64> {
    const ADDRESS: &str = "net.memory://orders";
    let producer = Producer::connect(ADDRESS).await?;
    for _ in 0..count {
        producer.send(Message::new(envelope.clone())).await?;
    }
    let ((counter, mut counted), start) = (watch::channel(0), Instant::now());
    let host = Host::new().serve(Endpoint::new(ADDRESS), OrdersService::new(OrderHandler(counter)));
    let worker = host.start().await?;
    let all = counted.wait_for(|&seen| seen == lines * count);
    let is_done = tokio::time::timeout(std::time::Duration::from_secs(60), all).await.is_ok();
    let seconds = start.elapsed().as_secs_f64();
    worker.shutdown().await?;
    ensure!(is_done, "some lines were not handled");
    Ok(seconds)
}
