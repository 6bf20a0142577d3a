//! Times small direct calls over loopback. See `scripts/bench calls`, and `http`.

mod contender;
mod http;
mod measure;
#[cfg(feature = "peers")]
mod with_tarpc;
#[cfg(feature = "peers")]
mod with_tonic;
mod with_wirecall;

use std::pin::Pin;

use anyhow::{Context, Result};
use contender::Contender;
use measure::Service;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use scoreboard::{report::significant, results::Spread};

const ROUNDS: usize = 7;
const CALLERS: [usize; 2] = [1, 256];
const IDLE: usize = 15_000;

type Local<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + 'a>>;

struct Entry {
    name: &'static str,
    /// How many times its rate wirecall's should be.
    target: f64,
    serve: fn() -> Local<'static, ()>,
    calls: fn(&Service, usize) -> Local<'_, f64>,
}

const fn entry<C: Contender>(name: &'static str, target: f64) -> Entry {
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
            http::OURS => return http::serve_ours().await,
            _ => {}
        }
        let entry = ENTRIES.iter().find(|entry| entry.name == name).context("no such contender")?;
        return (entry.serve)().await;
    }

    println!("| Callers | | Calls a second | wirecall ÷ it | Target |\n|---|---|---|---|---|");
    for callers in CALLERS {
        compare(callers).await?;
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            rates.push(measure::nods(callers).await?);
        }
        println!("| | wirecall, one-way | {} | | |", spread(rates));
    }
    let (bytes, share) = measure::crowd(IDLE).await.context("it needs 15,100 open files")?;
    let verdict = verdict(bytes < 20_000.0);
    println!("\n{IDLE} idle connections: {:.1} KB each; target under 20: {verdict}.", bytes / 1e3);
    println!("Beside them, 256 callers reach {share:.2} of their rate.");
    Ok(())
}

/// Each round starts with another contender.
async fn compare(callers: usize) -> Result<()> {
    let mut rates = vec![Vec::new(); ENTRIES.len()];
    for round in 0..ROUNDS {
        for place in (0..ENTRIES.len()).map(|turn| (turn + round) % ENTRIES.len()) {
            let service = Service::start(ENTRIES[place].name).await?;
            rates[place].push((ENTRIES[place].calls)(&service, callers).await?);
        }
    }
    println!("| {callers} | wirecall | {} | | |", spread(rates[0].clone()));
    for (Entry { name, target, .. }, theirs) in ENTRIES.iter().zip(&rates).skip(1) {
        let ratios =
            Vec::from_iter(rates[0].iter().zip(theirs).map(|(ours, theirs)| ours / theirs));
        let verdict = verdict(Spread::new(ratios.iter().copied()).median >= *target);
        let (rate, ratio) = (spread(theirs.clone()), spread(ratios));
        println!("| | {name} | {rate} | {ratio} | {target}: {verdict} |");
    }
    Ok(())
}

fn spread(values: Vec<f64>) -> String {
    let Spread { low, median, high } = Spread::new(values.into_iter());
    format!("{} ({} to {})", significant(median), significant(low), significant(high))
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}
