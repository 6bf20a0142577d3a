//! Times one small call over HTTP. Each connection sends its next request when it has the response
//! to the previous one.

use std::{
    env,
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use axum::{Json, routing::post, serve::ListenerExt};
use report::results::Spread;
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    process::Command,
    task::JoinSet,
};
use wirecall::{Endpoint, Fault, Host, wcf::DataContract};

use crate::{ROUNDS, format_spread, measure::Service, verdict};

pub const BARE: &str = "axum";
pub const WIRECALL: &str = "wirecall-http";
const CONNECTIONS: usize = 32;

/// The same data contract as in `integration-tests/csharp/Duplex.cs`.
#[derive(Serialize, Deserialize, DataContract)]
#[wcf(clr_namespace = "Shop.Stock")]
struct Item {
    sku: String,
    count: i32,
    #[serde(default)]
    tags: Vec<String>,
}

#[wirecall::contract(wcf, namespace = "urn:shop")]
trait Stock {
    async fn take(&self, sku: String, count: i32) -> Result<Item, Fault>;
}

fn take(sku: String, count: i32) -> Item {
    Item { sku, count, tags: vec!["new".into(), "é<&".into()] }
}

struct Store;

impl Stock for Store {
    async fn take(&self, sku: String, count: i32) -> Result<Item, Fault> {
        Ok(take(sku, count))
    }
}

pub async fn serve_wirecall() -> Result<()> {
    let host =
        Host::new().serve(Endpoint::new("http://127.0.0.1:0/store"), StockService::new(Store));
    let host = host.start().await?;
    println!("{}", host.status()[0].address.rsplit([':', '/']).nth(1).context("it has no port")?);
    Ok(host.run().await?)
}

pub async fn serve_bare() -> Result<()> {
    let handler = post(async |Json(it): Json<Item>| Json(take(it.sku, it.count)));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?.port());
    let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
    Ok(axum::serve(listener, axum::Router::new().route("/store/take", handler)).await?)
}

fn request(port: u16, is_soap: bool) -> String {
    const SOAP: &str = r#"<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body><Take xmlns="urn:shop"><sku>oolong</sku><count>2</count></Take></s:Body></s:Envelope>"#;
    let (path, headers, body) = match is_soap {
        true => ("", "text/xml; charset=utf-8\r\nSOAPAction: \"urn:shop/IStock/Take\"", SOAP),
        false => ("/take", "application/json", r#"{"sku":"oolong","count":2}"#),
    };
    let head =
        format!("POST /store{path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nContent-Type: {headers}");
    format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// Sends `request` repeatedly until `until`, checks each response, and returns the number of
/// requests.
async fn send_requests(port: u16, request: String, until: Instant) -> Result<u32> {
    let (mut socket, mut count, mut bytes) = (None, 0, Vec::with_capacity(4096));
    while Instant::now() < until {
        let stream = match &mut socket {
            Some(stream) => stream,
            None => socket.insert(TcpStream::connect(("127.0.0.1", port)).await?),
        };
        stream.write_all(request.as_bytes()).await?;
        bytes.clear();
        while !is_complete_response(&bytes) {
            ensure!(stream.read_buf(&mut bytes).await? > 0, "the service has hung up");
        }
        let response = str::from_utf8(&bytes)?;
        ensure!(response.starts_with("HTTP/1.1 200") && response.contains("oolong"), "{response}");
        // Mono closes a connection after a fixed number of requests.
        socket.take_if(|_| response.contains("Connection: close"));
        count += 1;
    }
    Ok(count)
}

fn is_complete_response(bytes: &[u8]) -> bool {
    let Some((head, body)) = str::from_utf8(bytes).ok().and_then(|it| it.split_once("\r\n\r\n"))
    else {
        return false;
    };
    let length = head.split_once("ength: ").and_then(|(_, it)| it.lines().next()?.parse().ok());
    length.map_or(body.ends_with("0\r\n\r\n"), |length: usize| body.len() >= length)
}

async fn rate(port: u16, is_soap: bool, connections: usize) -> Result<f64> {
    let began = Instant::now();
    let start = |_| send_requests(port, request(port, is_soap), began + Duration::from_secs(1));
    let counts = JoinSet::from_iter((0..connections).map(start)).join_all().await;
    Ok(f64::from(counts.into_iter().sum::<Result<u32>>()?) / began.elapsed().as_secs_f64())
}

/// Prints the request rate of each server. The path of the Mono program is this process's second
/// argument.
pub async fn compare() -> Result<()> {
    let (bare, ours) = (Service::start(BARE).await?, Service::start(WIRECALL).await?);
    let port = TcpListener::bind("127.0.0.1:0").await?.local_addr()?.port();
    let mut mono = Command::new("mono");
    mono.arg(env::args().nth(2).context("run scripts/bench http")?).stdout(Stdio::piped());
    mono.args(["serve", &format!("http://127.0.0.1:{port}/store"), "stock"]).kill_on_drop(true);
    let mut mono = mono.spawn()?;
    BufReader::new(mono.stdout.as_mut().context("no output")?).lines().next_line().await?;

    let entries = [
        ("a bare axum handler, JSON", bare.port, false, CONNECTIONS),
        ("wirecall, JSON", ours.port, false, CONNECTIONS),
        ("wirecall, SOAP 1.1", ours.port, true, CONNECTIONS),
        // More connections do not make Mono faster, and they make each round longer.
        ("Mono, SOAP 1.1, one connection", port, true, 1),
    ];
    let mut rates = vec![Vec::new(); entries.len()];
    // The first round is a warm-up, and is not counted.
    for round in 0..=ROUNDS {
        for index in (0..entries.len()).map(|turn| (turn + round) % entries.len()) {
            let (name, port, is_soap, connections) = entries[index];
            let rate = rate(port, is_soap, connections).await.context(name)?;
            rates[index].extend((round > 0).then_some(rate));
        }
    }
    println!("| | Requests a second | ÷ bare axum | Target |\n|---|---|---|---|");
    for ((name, port, ..), own) in entries.into_iter().zip(&rates) {
        let ratios = Vec::from_iter(own.iter().zip(&rates[0]).map(|(own, bare)| own / bare));
        let is_met = Spread::new(ratios.iter().copied()).median >= 0.5;
        let target =
            if port == ours.port { format!("0.5: {}", verdict(is_met)) } else { String::new() };
        println!(
            "| {name} | {} | {} | {target} |",
            format_spread(own.clone()),
            format_spread(ratios)
        );
    }
    Ok(())
}
