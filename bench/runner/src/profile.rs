//! Breaks a subject's CPU time down by category, from `perf`'s samples.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use report::{case::Case, markdown::three_digits};
use tokio::process::Command;

use crate::{brokers::Brokers, run};

/// A sample belongs to the first category that lists a substring of its library's or its function's
/// name. An inlined function counts towards its caller.
const CATEGORIES: [(&str, &[&str]); 8] = [
    ("Kernel", &["[kernel", "[vdso]"]),
    ("Allocator, copies", &["libc.so", "__rust_alloc", "__rust_dealloc", "__rdl_", "raw_vec"]),
    ("JSON, handler", JSON_AND_HANDLER),
    ("Core", &["wirecall_core", "uuid::"]),
    ("Transport", &["wirecall_"]),
    ("Client", CLIENTS),
    ("Runtime", &["tokio", "mio::", "parking_lot", "futures_", "std::sys"]),
    ("Other", &[""]),
];
/// The harness's modules are named one by one, because tokio has a module called `harness` too.
#[rustfmt::skip]
const JSON_AND_HANDLER: &[&str] = &[
    "serde", "from_utf8", "zmij", "itoa",
    "harness::handler", "harness::job", "harness::measurement", "harness::order", "harness::subject",
];
#[rustfmt::skip]
const CLIENTS: &[&str] = &[
    "lapin", "amq_", "flume", "nom::", "cookie_factory", "async_rs",
    "rd_", "rdkafka", "crc32",
    "aws_", "hyper", "http", "sha2", "md5", "tracing",
    "qlite", "btree", "Btree", "vdbe", "pcache", "wal", "pager",
];

/// Runs each of wirecall's and the bare client's entries once. The samples stay in `folder`.
pub async fn table(case: &Case, folder: &Path, brokers: &mut Brokers) -> Result<String> {
    let names = CATEGORIES.map(|(name, _)| name).join(" | ");
    let rule = "---|".repeat(CATEGORIES.len() + 2);
    let mut table = format!("### {}\n\n| µs each | All | {names} |\n|{rule}\n", case.title);
    run::warm_up(case, brokers).await?;
    for (index, entry) in case.entries.iter().enumerate().filter(|(_, it)| !it.subject.is_peer()) {
        let samples = folder.join(format!("{}-{index}.perf", case.name));
        let cpu = run::once(entry, Some(&samples), brokers).await?.cpu_us;
        let parts = shares(&samples).await?.map(|share| three_digits(share * cpu)).join(" | ");
        table += &format!("| {} | {} | {parts} |\n", entry.label, three_digits(cpu));
    }
    brokers.delete_backlogs().await?;
    Ok(table)
}

async fn shares(samples: &Path) -> Result<[f64; CATEGORIES.len()]> {
    let mut report = Command::new("perf");
    report.args(["report", "--stdio", "--quiet", "--fields=sample,dso,sym", "--input"]);
    let output = report.arg(samples).output().await.context("cannot run perf")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut counts = [0.0; CATEGORIES.len()];
    for line in String::from_utf8_lossy(&output.stdout).lines() {
        let Some((count, symbol)) = line.trim_start().split_once(' ') else { continue };
        let has = |(_, words): &(_, &[&str])| words.iter().any(|word| symbol.contains(word));
        counts[CATEGORIES.iter().position(has).unwrap_or_default()] += count.parse::<f64>()?;
    }
    let all: f64 = counts.iter().sum();
    Ok(counts.map(|count| count / all))
}
