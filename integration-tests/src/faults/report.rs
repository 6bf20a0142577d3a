//! The result of a run, and its Markdown tables.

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
    /// Every violation that the audit found. The run has passed if there is none.
    pub violations: Vec<Violation>,
    /// The message counts.
    pub totals: Totals,
    /// The recovery from each fault, in order.
    pub recoveries: Vec<Recovery>,
    /// The memory use of the first worker, which lives through the whole run.
    pub memory: Memory,
    /// The time from the first worker's start to the last worker's exit.
    pub elapsed: Duration,
    /// The folder that has the history and the log of a failed run.
    pub artifacts: Option<PathBuf>,
}

/// How long the workers took to recover after a fault ended.
#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    /// The fault.
    pub kind: Disruption,
    /// The time until a handler started on a message that was sent after the fault.
    pub resumed: Option<Duration>,
    /// The time until every earlier message had succeeded too. `None` if the run did not wait for
    /// that.
    pub caught_up: Option<Duration>,
}

/// One worker's resident memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// The highest sample in KiB during each quarter of the messages.
    pub peaks: [u64; 4],
    /// How many handlers the worker ran.
    pub handler_runs: usize,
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
    /// The header of the Markdown table that has a [`row`](Self::row) for each run.
    pub const TABLE_HEADER: &str = "\
        | Broker | Guarantee | Accepted | Faults | Lost | Out of order | Duplicates | Dead-lettered \
        | Sends in doubt | MiB by quarter | Time | Audit |\n\
        |---|---|---|---|---|---|---|---|---|---|---|---|";

    /// The run in one line.
    pub fn row(&self) -> String {
        let Self { plan: Plan { broker, guarantee, .. }, memory, .. } = self;
        let Totals { accepted, lost, out_of_order, duplicates, dead_lettered, in_doubt, .. } =
            self.totals;
        let (faults, seconds) = (self.recoveries.len(), self.elapsed.as_secs());
        let verdict = if self.violations.is_empty() { "passed" } else { "FAILED" };
        format!(
            "| {broker} | {guarantee} | {accepted} | {faults} | {lost} | {out_of_order} \
             | {duplicates} | {dead_lettered} | {in_doubt} | {memory} | {seconds} s | {verdict} |"
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Plan { broker, guarantee, seed, .. } = self.plan;
        let handler_runs = self.memory.handler_runs;
        writeln!(
            f,
            "{broker}, {guarantee}, seed {seed}. The oldest worker ran {handler_runs} handlers.\n"
        )?;
        writeln!(f, "| Fault | Count | Resumed: median, worst | Caught up: median, worst |")?;
        writeln!(f, "|---|---|---|---|")?;
        for kind in self.recoveries.iter().map(|it| it.kind).collect::<BTreeSet<_>>() {
            let all = self.recoveries.iter().filter(|it| it.kind == kind);
            let resumed = median_and_worst(all.clone().map(|it| it.resumed));
            let caught_up = median_and_worst(all.clone().map(|it| it.caught_up));
            writeln!(f, "| {kind} | {} | {resumed} | {caught_up} |", all.count())?;
        }
        for violation in &self.violations {
            write!(f, "\nFAILED: {violation}")?;
        }
        match &self.artifacts {
            Some(folder) => writeln!(f, "\nThe history and the log are in {}", folder.display()),
            None => Ok(()),
        }
    }
}

/// The median and the worst of the times that were taken.
fn median_and_worst(times: impl Iterator<Item = Option<Duration>>) -> String {
    let mut times: Vec<_> = times.flatten().map(|time| time.as_secs_f64()).collect();
    times.sort_by(f64::total_cmp);
    match times.last() {
        Some(worst) => format!("{:.1} s, {worst:.1} s", times[times.len() / 2]),
        None => "-".to_owned(),
    }
}
