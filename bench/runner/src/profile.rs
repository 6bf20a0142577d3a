//! Where a contender's processor time goes, by `perf`'s samples.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use scoreboard::{case::Case, report::significant};
use tokio::process::Command;

use crate::{arena::Arena, heat};

/// A sample belongs to the first part that has a word of its library's or its function's name.
/// What the compiler has inlined counts for its caller.
const PARTS: [(&str, &[&str]); 8] = [
    ("Kernel", &["[kernel", "[vdso]"]),
    ("Allocator, copies", &["libc.so", "__rust_alloc", "__rust_dealloc", "__rdl_", "raw_vec"]),
    ("JSON, handler", &["serde", "contest::", "from_utf8", "zmij", "itoa"]),
    ("Core", &["wirecall_core", "uuid::"]),
    ("Transport", &["wirecall_"]),
    ("Client", CLIENTS),
    ("Runtime", &["tokio", "mio::", "parking_lot", "futures_", "std::sys"]),
    ("Other", &[""]),
];
#[rustfmt::skip]
const CLIENTS: &[&str] = &[
    "lapin", "amq_", "flume", "nom::", "cookie_factory", "async_rs",
    "rd_", "rdkafka", "crc32",
    "aws_", "hyper", "http", "sha2", "md5", "tracing",
    "qlite", "btree", "Btree", "vdbe", "pcache", "wal", "pager",
];

/// Runs each of wirecall's and the bare client's entries once. The samples stay in `folder`.
pub async fn table(case: &Case, folder: &Path, arena: &mut Arena) -> Result<String> {
    let names = PARTS.map(|(name, _)| name).join(" | ");
    let rule = "---|".repeat(PARTS.len() + 2);
    let mut table = format!("### {}\n\n| µs each | All | {names} |\n|{rule}\n", case.title);
    heat::warm_up(case, arena).await?;
    for (place, entry) in case.entries.iter().enumerate().filter(|(_, it)| !it.program.is_peer()) {
        let samples = folder.join(format!("{}-{place}.perf", case.name));
        let cpu = heat::run(entry, Some(&samples), arena).await?.cpu_us;
        let parts = shares(&samples).await?.map(|share| significant(share * cpu)).join(" | ");
        table += &format!("| {} | {} | {parts} |\n", entry.label, significant(cpu));
    }
    arena.clear().await?;
    Ok(table)
}

async fn shares(samples: &Path) -> Result<[f64; PARTS.len()]> {
    let mut report = Command::new("perf");
    report.args(["report", "--stdio", "--quiet", "--fields=sample,dso,sym", "--input"]);
    let output = report.arg(samples).output().await.context("cannot run perf")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut counts = [0.0; PARTS.len()];
    for line in String::from_utf8_lossy(&output.stdout).lines() {
        let Some((count, place)) = line.trim_start().split_once(' ') else { continue };
        let has = |(_, words): &(_, &[&str])| words.iter().any(|word| place.contains(word));
        counts[PARTS.iter().position(has).unwrap_or_default()] += count.parse::<f64>()?;
    }
    let all: f64 = counts.iter().sum();
    Ok(counts.map(|count| count / all))
}
