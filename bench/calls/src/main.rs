//! Times small direct calls over loopback, for `scripts/bench calls` and `scripts/bench http`.

mod http;
mod measure;
mod subject;
#[cfg(feature = "peers")]
mod with_tarpc;
#[cfg(feature = "peers")]
mod with_tonic;
mod with_wirecall;

use std::pin::Pin;

use anyhow::{Context, Result};
use measure::Service;
use report::{markdown::three_digits, results::Spread};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use subject::Subject;

const ROUNDS: usize = 7;
const CALLERS: [usize; 2] = [1, 256];
const IDLE_CONNECTIONS: usize = 15_000;

type LocalBoxFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

struct Entry {
    name: &'static str,
    /// The target for wirecall's rate, as a multiple of this subject's rate.
    target: f64,
    serve: fn() -> LocalBoxFuture<'static, ()>,
    calls: fn(&Service, usize) -> LocalBoxFuture<'_, f64>,
}

const fn entry<C: Subject>(name: &'static str, target: f64) -> Entry {
    Entry {
        name,
        target,
        serve: || Box::pin(C::serve()),
        calls: |service, callers| Box::pin(measure::calls::<C>(service, callers)),
    }
}

const ENTRIES: &[Entry] = &[
    entry::<with_wirecall::GreeterClient>("wirecall", 1.0),
    #[cfg(feature = "peers")]
    entry::<with_tarpc::GreeterClient>("tarpc", 1.2),
    #[cfg(feature = "peers")]
    entry::<with_tonic::Client>("tonic", 2.0),
];

#[tokio::main]
async fn main() -> Result<()> {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    if let Some(name) = std::env::args().nth(1) {
        match &*name {
            "http" => return http::compare().await,
            http::BARE => return http::serve_bare().await,
            http::WIRECALL => return http::serve_wirecall().await,
            _ => {}
        }
        let entry = ENTRIES.iter().find(|entry| entry.name == name).context("no such subject")?;
        return (entry.serve)().await;
    }

    println!("| Callers | | Calls a second | wirecall ÷ it | Target |\n|---|---|---|---|---|");
    for callers in CALLERS {
        compare(callers).await?;
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            rates.push(measure::one_way_calls(callers).await?);
        }
        println!("| | wirecall, one-way | {} | | |", format_spread(rates));
    }
    let (bytes, share) =
        measure::idle_connections(IDLE_CONNECTIONS).await.context("it needs 15,100 open files")?;
    let verdict = verdict(bytes < 20_000.0);
    println!(
        "\n{IDLE_CONNECTIONS} idle connections: {:.1} KB each; target under 20: {verdict}.",
        bytes / 1e3
    );
    println!("Beside them, 256 callers reach {share:.2} of their rate.");
    Ok(())
}

/// Prints each subject's call rate. Each round starts with a different subject.
async fn compare(callers: usize) -> Result<()> {
    let mut rates = vec![Vec::new(); ENTRIES.len()];
    for round in 0..ROUNDS {
        for index in (0..ENTRIES.len()).map(|turn| (turn + round) % ENTRIES.len()) {
            let service = Service::start(ENTRIES[index].name).await?;
            rates[index].push((ENTRIES[index].calls)(&service, callers).await?);
        }
    }
    println!("| {callers} | wirecall | {} | | |", format_spread(rates[0].clone()));
    for (Entry { name, target, .. }, theirs) in ENTRIES.iter().zip(&rates).skip(1) {
        let ratios =
            Vec::from_iter(rates[0].iter().zip(theirs).map(|(ours, theirs)| ours / theirs));
        let verdict = verdict(Spread::new(ratios.iter().copied()).median >= *target);
        let (rate, ratio) = (format_spread(theirs.clone()), format_spread(ratios));
        println!("| | {name} | {rate} | {ratio} | {target}: {verdict} |");
    }
    Ok(())
}

fn format_spread(values: Vec<f64>) -> String {
    let Spread { low, median, high } = Spread::new(values.into_iter());
    format!("{} ({} to {})", three_digits(median), three_digits(low), three_digits(high))
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}
