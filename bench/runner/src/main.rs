//! Runs every subject in turn on the same brokers, and prints the results. `scripts/bench` starts
//! it.

mod brokers;
mod counts;
mod process;
mod profile;
mod run;

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use report::{case::Case, cases, chart, markdown, results::Results};

use crate::brokers::Brokers;

/// Measures wirecall against each broker's bare client, and against its peers
#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Options {
    /// Run only the cases whose names start with one of these
    cases: Vec<String>,
    /// How often each subject runs each case
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// Leave out ruststream, shove and Watermill
    #[arg(long)]
    no_peers: bool,
    /// Draw the drains and the sends into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Show where the processor's time goes instead, and keep `perf`'s samples in this folder
    #[arg(long, value_name = "FOLDER")]
    profile: Option<PathBuf>,
    /// Print the cases' names, and run nothing
    #[arg(long)]
    list: bool,
}

impl Options {
    fn wants(&self, name: &str) -> bool {
        self.cases.is_empty() || self.cases.iter().any(|start| name.starts_with(start))
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut cases = cases::all();
    let names: Vec<_> = cases.iter().map(|case| &*case.name).chain([counts::NAME]).collect();
    if options.list {
        println!("{}", names.join("\n"));
        return Ok(());
    }
    for start in &options.cases {
        let is_known = names.iter().any(|name| name.starts_with(start));
        ensure!(is_known, "no case starts with `{start}`; --list shows them");
    }
    cases.retain(|case| options.wants(&case.name));

    let (mut brokers, mut all) = (Brokers::new()?, Vec::new());
    for mut case in cases {
        case.entries.retain(|entry| !(options.no_peers && entry.subject.is_peer()));
        let name = case.name.clone();
        if let Some(folder) = &options.profile {
            fs::create_dir_all(folder)?;
            run::calibrate(&mut case, &mut brokers).await?;
            println!("{}", profile::table(&case, folder, &mut brokers).await.context(name)?);
            continue;
        }
        let results = run_case(case, options.rounds, &mut brokers).await.context(name)?;
        println!("{}", markdown::tables(&results));
        all.push(results);
    }
    if options.wants(counts::NAME) {
        println!("{}", counts::table().await?);
    }
    if let Some(path) = &options.chart {
        fs::write(path, chart::draw(&all)).context("cannot write the chart")?;
    }
    Ok(())
}

/// Runs all rounds of a case. Each round starts with a different entry, so that no entry always
/// follows the same one.
async fn run_case(mut case: Case, rounds: u8, brokers: &mut Brokers) -> Result<Results> {
    run::warm_up(&case, brokers).await?;
    run::calibrate(&mut case, brokers).await?;
    let mut results = Results::new(case);
    for round in 0..usize::from(rounds) {
        let count = results.rows.len();
        for index in (0..count).map(|turn| (turn + round) % count) {
            let (entry, row) = (&results.case.entries[index], &mut results.rows[index]);
            let Ok(measurements) = row else { continue };
            eprintln!("{}, round {}: {}", results.case.name, round + 1, entry.label);
            match run::once(entry, None, brokers).await {
                Ok(measurement) => measurements.push(measurement),
                Err(error) if entry.subject.is_peer() => *row = Err(format!("{error:#}")),
                Err(error) => return Err(error.context(entry.label.clone())),
            }
        }
    }
    brokers.delete_backlogs().await?;
    Ok(results)
}
