//! What a run found.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::audit::{Totals, Violation};
use super::plan::{Disruption, Plan};

/// The result of a run. It displays as a table of recoveries, and then whatever went wrong.
#[derive(Clone, Debug)]
pub struct Report {
    /// What was run.
    pub plan: Plan,
    /// Every broken promise. The run has passed if there is none.
    pub violations: Vec<Violation>,
    /// The counts.
    pub totals: Totals,
    /// One for each fault, in order.
    pub recoveries: Vec<Recovery>,
    /// That of the worker that lived through the whole run.
    pub memory: Memory,
    /// From the first worker's start to the last one's end.
    pub elapsed: Duration,
    /// Where the ledger and the log of a failed run were kept.
    pub evidence: Option<PathBuf>,
}

/// How long after the end of a fault things were well again.
#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    /// The fault.
    pub kind: Disruption,
    /// Until a handler started on a message that was sent after it.
    pub resumed: Option<Duration>,
    /// Until all that was sent before had succeeded too. `None` if the run did not wait for that.
    pub caught_up: Option<Duration>,
}

/// One worker's resident memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// The highest sample in KiB during each quarter of the messages.
    pub peaks: [u64; 4],
    /// How many handlers the worker ran.
    pub runs: usize,
}

impl Memory {
    /// Whether the second half's peak is within a quarter of the first half's.
    pub fn is_flat(&self) -> bool {
        let [first, second, third, fourth] = self.peaks;
        third.max(fourth) * 4 <= first.max(second) * 5
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second, third, fourth] = self.peaks.map(|peak| peak / 1024);
        let trend = if self.is_flat() { "flat" } else { "grew" };
        write!(f, "{first}, {second}, {third}, {fourth} ({trend})")
    }
}

impl Report {
    /// The head of the Markdown table that has a [`row`](Self::row) for each run.
    pub const HEAD: &str = "\
        | Broker | Guarantee | Accepted | Faults | Lost | Out of order | Duplicates | Dead-lettered \
        | Sends in doubt | MiB by quarter | Time | Audit |\n\
        |---|---|---|---|---|---|---|---|---|---|---|---|";

    /// The run in one line.
    pub fn row(&self) -> String {
        let Self { plan: Plan { broker, guarantee, .. }, memory, .. } = self;
        let Totals { accepted, lost, out_of_order, duplicates, parked, in_doubt, .. } = self.totals;
        let (faults, seconds) = (self.recoveries.len(), self.elapsed.as_secs());
        let verdict = if self.violations.is_empty() { "passed" } else { "FAILED" };
        format!(
            "| {broker} | {guarantee} | {accepted} | {faults} | {lost} | {out_of_order} \
             | {duplicates} | {parked} | {in_doubt} | {memory} | {seconds} s | {verdict} |"
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Plan { broker, guarantee, seed, .. } = self.plan;
        let runs = self.memory.runs;
        writeln!(
            f,
            "{broker}, {guarantee}, seed {seed}. The oldest worker ran {runs} handlers.\n"
        )?;
        writeln!(f, "| Fault | Count | Resumed: median, worst | Caught up: median, worst |")?;
        writeln!(f, "|---|---|---|---|")?;
        for kind in self.recoveries.iter().map(|it| it.kind).collect::<BTreeSet<_>>() {
            let all = self.recoveries.iter().filter(|it| it.kind == kind);
            let resumed = spread(all.clone().map(|it| it.resumed));
            let caught_up = spread(all.clone().map(|it| it.caught_up));
            writeln!(f, "| {kind} | {} | {resumed} | {caught_up} |", all.count())?;
        }
        for violation in &self.violations {
            write!(f, "\nFAILED: {violation}")?;
        }
        match &self.evidence {
            Some(folder) => writeln!(f, "\nThe ledger and the log are in {}", folder.display()),
            None => Ok(()),
        }
    }
}

/// The median and the worst of the times that were taken.
fn spread(times: impl Iterator<Item = Option<Duration>>) -> String {
    let mut times: Vec<_> = times.flatten().map(|time| time.as_secs_f64()).collect();
    times.sort_by(f64::total_cmp);
    match times.last() {
        Some(worst) => format!("{:.1} s, {worst:.1} s", times[times.len() / 2]),
        None => "-".to_owned(),
    }
}
